"""Bounds on the values of a tape, by interval arithmetic. They may be wide, but are never wrong."""

import math
from itertools import product
from typing import Any

from torch import Tensor

from ..tape import Node, op_name, picked_operands

Range = tuple[float, float]
_ANY, _POSITIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
_OF_FUNCTION = (
    dict.fromkeys("softplus abs sqrt rsqrt".split(), _POSITIVE)
    | dict.fromkeys("sigmoid special_ndtr igamma igammac".split(), _UNIT)
    | {"erf": (-1.0, 1.0), "tanh": (-1.0, 1.0), "erfc": (0.0, 2.0), "expm1": (-1.0, math.inf)}
)
_KEEP_POSITIVE = {"div", "reciprocal", "sum", "mean", "prod", "pow"}
_DEEPEST = 40  # operations back from the one asked about


class Ranges:
    def __init__(self) -> None:
        self._known: dict[Node, Range] = {}

    def is_nonnegative(self, item: Any) -> bool:
        return self.of(item)[0] >= 0

    def of(self, item: Any, depth: int = 0) -> Range:
        if isinstance(item, Tensor):
            is_known = item.numel() and not item.is_meta and not item.is_complex()
            if not is_known or item.isnan().any():
                return _ANY
            return float(item.min()), float(item.max())
        if not isinstance(item, Node):
            return (item, item) if isinstance(item, int | float) else _ANY
        if item not in self._known:
            self._known[item] = self._of_node(item, depth + 1) if depth < _DEEPEST else _ANY
        return self._known[item]

    def _of_node(self, node: Node, depth: int) -> Range:
        name = op_name(node.op)
        if name == "exp":
            return 0.0, 1.0 if self.of(node.args[0], depth)[1] <= 0 else math.inf
        if node.kwargs or name in _OF_FUNCTION:
            return _OF_FUNCTION.get(name, _ANY)
        if operands := picked_operands(node):
            lows, highs = zip(*(self.of(item, depth) for item in operands), strict=True)
            return min(lows), max(highs)
        if name == "constant_pad_nd":
            (low, high), filler = self.of(node.args[0], depth), (*node.args, 0)[2]
            return min(low, filler), max(high, filler)
        if name in _KEEP_POSITIVE:
            signed = node.args[: 2 if name == "div" else 1]
            return _POSITIVE if all(self.of(x, depth)[0] >= 0 for x in signed) else _ANY
        if name == "neg":
            low, high = self.of(node.args[0], depth)
            return -high, -low
        if name not in ("add", "sub", "rsub", "mul") or len(node.args) != 2:
            return _ANY
        first, second = (self.of(x, depth) for x in node.args[:: -1 if name == "rsub" else 1])
        if name == "mul":
            ends = [x * y if x and y else 0.0 for x, y in product(first, second)]
            return min(ends), max(ends)
        if name == "add":
            return first[0] + second[0], first[1] + second[1]
        return first[0] - second[1], first[1] - second[0]
