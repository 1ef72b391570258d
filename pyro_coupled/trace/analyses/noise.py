"""A bound on what rounding adds to a log density, whatever its formula (Linnainmaa 1976).

Each intermediate value v may be off by a last place. That moves the result by the last place times
the derivative with respect to v, and one backward pass gives all of those derivatives.

A difference of huge terms is such noise, onto which an optimiser or a chain would climb and stay.
So a guarded density is lowered, wherever the bound exceeds one nat, by more than noise can add.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..epsilons import CLAMPS
from ..rewrite import Emit, rewrite
from ..tape import COPIES, Node, Tape, op_name

ALLOWED_NOISE = 1.0  # nats
FELT_NOISE = 0.3 * ALLOWED_NOISE  # a bound, of which the noise itself is about a tenth
_MARGIN = 8.0  # for functions that are off by several last places, and for the linearisation
_CANCELLED = 16  # last places of 1; a probability below that may be a difference that is all noise
_FEW_VALUES = 16  # of one shape; more come from a loop, and are treated as one tensor
# These round nothing, by their names on a tape or in Python. Nor does a clamp, but one at the least
# float stands in for a value that is lost, and hides the noise before it.
_EXACT = COPIES | set(
    """clone index index_select gather where masked_fill neg abs relu minimum maximum amax amin
    constant_pad_nd __getitem__ __get__ __neg__ view flatten expand_as contiguous
    broadcast_tensors pad""".split()
)


def rounds(name: str) -> bool:
    return name not in _EXACT


def _bound(value: Tensor, slope: Tensor) -> Tensor:
    info, size, slope = torch.finfo(value.dtype), value.abs(), slope.abs()
    # Near either end of the range the error grows to the whole value. So a wall that comes from
    # underflow or overflow has noise in front of it, as any other loss of digits has.
    error = size * (info.eps + size / info.max) + info.tiny
    # An infinite slope is a pole, which is masked out or rejects anyway; unless the value is so
    # small that its slope has merely overflowed.
    is_counted = (size <= info.max) & ((slope <= info.max) | (size > 0) & (size <= info.tiny))
    return torch.where(is_counted, error * slope, 0.0).nan_to_num(0.0, math.inf).sum()


def noise_in(total: Tensor, values: Sequence[Tensor]) -> Tensor:
    """Of the scalar `total`, which autograd has seen being worked out through those `values`."""
    values = [value for value in values if value.requires_grad and value.is_floating_point()]
    noise = total.new_zeros(())
    if not values or not total.requires_grad:
        return noise
    alike = defaultdict(list)
    slopes = torch.autograd.grad(total, values, retain_graph=True, allow_unused=True)
    for value, slope in zip(values, slopes, strict=True):
        if slope is not None:
            alike[value.shape, value.dtype, value.device].append((value.detach(), slope))
    for pairs in alike.values():
        if len(pairs) > _FEW_VALUES:
            pairs = [(torch.stack([v for v, _ in pairs]), torch.stack([s for _, s in pairs]))]
        noise = sum((_bound(*pair).to(noise) for pair in pairs), noise)
    return noise


def discount(noise: Tensor) -> Tensor:
    return (noise - ALLOWED_NOISE).relu() * _MARGIN


def seen_through(clamp: Any, x: Tensor, *bounds: Any, **options: Any) -> Tensor:
    """A clamp, but one that passes the derivative on where it lifts a value that may be noise."""
    result = clamp(x, *bounds, **options)
    if not x.requires_grad:
        return result
    is_lifted = (result > x) & (x.abs() < _CANCELLED * torch.finfo(x.dtype).eps)
    return result + torch.where(is_lifted, x - x.detach(), 0.0)


def watching(tape: Tape, total: Node | Tensor) -> Tape:
    """With more outputs: the values on the way to `total` that are rounded. Changes no value."""

    def rule(_: Node, node: Node, emit: Emit) -> Node | None:
        if op_name(node.op) not in CLAMPS or not isinstance(node.args[0], Node):
            return None
        return emit(replace(node, op=partial(seen_through, node.op)))

    watched = _rounding_nodes(tape.pruned([total]))
    return rewrite(Tape(tape.inputs, tape.nodes, [*tape.outputs, *watched]), rule)


def _rounding_nodes(tape: Tape) -> list[Node]:
    def source(node: Node) -> Node:
        return node.args[0] if node.op is operator.getitem else node

    floating = (node for node in tape.nodes if node.dtype and node.dtype.is_floating_point)
    return [node for node in floating if rounds(op_name(source(node).op))]
