"""Logs of tail probabilities that keep their digits, written as new nodes of a tape.

Where one is -inf or NaN, its gradient is still finite, so that masking it out does no harm.
"""

import math
from typing import Any, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from ..rewrite import Emit
from ..tape import Node, flatten, op_name

aten = torch.ops.aten
Value = Node | Tensor
_LINEAR_SOFTPLUS = 37.0  # beyond this it equals its argument in double precision


class LogForms:
    def __init__(self, emit: Emit, dtype: torch.dtype) -> None:
        self._add, self._dtype, self._info = emit, dtype, torch.finfo(dtype)

    def like(self, node: Node, op: Any, *args: Any) -> Any:
        """An operation whose result has the shape and dtype of `node`."""
        return self._emit(op, args, node.shape, node.dtype)

    def _emit(self, op: Any, args: tuple[Any, ...], shape: Any, dtype: torch.dtype | None) -> Any:
        if not any(isinstance(item, Node) for item in flatten(args)):
            return op(*args)
        return self._add(Node(op, args, {}, tuple(shape), dtype))

    def each(self, op: Any, *args: Any, dtype: torch.dtype | None = None) -> Any:
        """An elementwise operation."""
        shape = np.broadcast_shapes(*(x.shape for x in args if isinstance(x, Value)))
        return self._emit(op, args, shape, dtype or self._dtype)

    def test(self, op: Any, *args: Any) -> Value:
        return self.each(op, *args, dtype=torch.bool)

    def where(self, condition: Value, chosen: Value | float, otherwise: Value | float) -> Value:
        values = (
            x if isinstance(x, Value) else torch.tensor(x, dtype=self._dtype, device="cpu")
            for x in (chosen, otherwise)
        )
        return self.each(aten.where.self, condition, *values)

    def expanded(self, x: Value, shape: tuple[int, ...]) -> Value:
        if tuple(x.shape) == shape:
            return x
        return self._emit(aten.expand.default, (x, [*shape]), shape, self._dtype)

    def cast(self, x: Value) -> Value:
        return x.to(self._dtype) if isinstance(x, Tensor) else self._add(x.cast(self._dtype))

    def reduced(self, node: Node, logs: Value) -> Value:
        """The log of the sum, mean or product `node`, from the `logs` of its operand."""
        dims = [*flatten(node.args[1])] if len(node.args) > 1 and node.args[1] is not None else []
        op = aten.sum.dim_IntList if op_name(node.op) == "prod" else aten.logsumexp.default
        total = self.like(node, op, logs, dims or [*range(len(logs.shape))], *node.args[2:])
        if op_name(node.op) != "mean" or not math.prod(logs.shape):
            return total
        return self.affine(total, math.log(math.prod(node.shape) / math.prod(logs.shape)), 1)

    def affine(self, x: Value, a: SupportsFloat, b: SupportsFloat) -> Value:
        """a + b x"""
        x = x if b == 1 else self.each(aten.mul.Tensor, x, float(b))
        return x if a == 0 else self.each(aten.add.Tensor, x, float(a))

    def log_of_zero(self, is_clamped: bool) -> float:
        return math.log(self._info.tiny) if is_clamped else -math.inf

    def log(self, x: Value, is_clamped: bool) -> Value:
        """A probability that `is_clamped` has a finite log, which a count of zero then cancels."""
        is_zero = self.test(aten.le.Scalar if is_clamped else aten.eq.Scalar, x, 0.0)
        logs = self.each(aten.log.default, self.where(is_zero, 1.0, x))
        return self.where(is_zero, self.log_of_zero(is_clamped), logs)

    def finite(self, x: Value) -> Value:
        return self.each(aten.clamp.default, x, self._info.min, self._info.max)

    def softplus(self, z: Value) -> Value:
        return self.each(aten.softplus.default, z, 1.0, _LINEAR_SOFTPLUS)

    def log_sigmoid(self, z: Value, factor: float) -> Value:
        return self.affine(self.softplus(self.affine(z, 0, -factor)), 0, -1)

    def log_normal_cdf(self, z: Value, factor: float) -> Value:
        return self.each(aten.special_log_ndtr.default, self.finite(self.affine(z, 0, factor)))

    def log_one_minus_exp(self, z: Value, is_clamped: bool) -> Value:
        # Above zero there is no log, and an overflow would only spoil the gradient.
        z = self.each(aten.clamp.default, z, None, 1.0)
        return self.log(self.affine(self.each(aten.expm1.default, z), 0, -1), is_clamped)

    def log_difference(self, larger: Value, smaller: Value, is_clamped: bool) -> Value:
        """log(exp(larger) - exp(smaller))"""
        larger = self.finite(larger)
        gap = self.each(aten.sub.Tensor, self.finite(smaller), larger)
        return self.each(aten.add.Tensor, larger, self.log_one_minus_exp(gap, is_clamped))
