"""How far a point is from where a recorded density is positive.

A density of zero gives a search nothing to follow. But the tape shows which comparisons decide it
and which way each must go, and the amounts by which they fail can be minimised.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..tape import COPIES, Node, Tape, op_name, substitute

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ANDS = {"bitwise_and", "logical_and", "__and__", "mul"}
_ORS = {"bitwise_or", "logical_or", "__or__"}
_NOTS = {"bitwise_not", "logical_not"}
Condition = tuple[Node, bool]  # and the value that it must have


def _is_impossible(item: Any) -> bool:
    return not isinstance(item, Node) and bool((torch.as_tensor(item) == -math.inf).all())


def _condition(node: Node) -> Condition | None:
    """What must hold for `node` not to be minus infinity, if it is of a known form."""
    name, args = op_name(node.op), node.args
    if name == "where" and (_is_impossible(args[1]) or _is_impossible(args[2])):
        return args[0], _is_impossible(args[2])
    if name == "masked_fill" and _is_impossible(args[2]):
        return args[1], False
    if name == "log":  # of an indicator
        while op_name(node.op) in ("log", "_to_copy") and isinstance(node.args[0], Node):
            node = node.args[0]
        return (node, True) if node.dtype == torch.bool else None
    return None


class _Costs:
    """For one point: by element, zero if a boolean node has the wanted value with room to spare."""

    def __init__(self, values: dict[Node, Tensor], room: float) -> None:
        self._values, self._room = values, room
        self._known: dict[Condition, Tensor] = {}

    def _value(self, item: Any) -> Any:
        return self._values[item] if isinstance(item, Node) else item

    def of(self, item: Any, wanted: bool) -> Any:
        if not isinstance(item, Node):
            return (torch.as_tensor(item).bool() != wanted).double()
        if (item, wanted) not in self._known:
            self._known[item, wanted] = self._worked_out(item, wanted)
        return self._known[item, wanted]

    def _worked_out(self, node: Node, wanted: bool) -> Tensor:
        name, args = op_name(node.op), node.args
        is_wrong = self._values[node] != wanted
        if name in _SIGNS or name == ("eq" if wanted else "ne"):
            gap = (self._value(args[0]) * 1.0 - self._value(args[1]) * 1.0).double()
            gap = gap.nan_to_num(0.0, 0.0, 0.0)
            if name not in _SIGNS:
                return gap.square()
            margin = gap * _SIGNS[name] if wanted else -gap * _SIGNS[name]
            return (self._room - margin).relu().square().where(is_wrong | (margin != 0), 0.0)
        if name in _NOTS:
            return self.of(args[0], not wanted)
        if name in _ANDS | _ORS:
            first, second = (self.of(argument, wanted) for argument in args)
            return first + second if (name in _ANDS) == wanted else first.minimum(second)
        if name in ("all", "any") and args[0].dtype == torch.bool and math.prod(args[0].shape):
            reduce = torch.sum if (name == "all") == wanted else torch.amin
            dims = args[1] if len(args) > 1 else tuple(range(len(args[0].shape)))
            return reduce(self.of(args[0], wanted), dims).reshape(node.shape)
        if name in COPIES and name not in ("select_scatter", "slice_scatter"):
            return node.op(
                substitute(args[0], lambda a: self.of(a, wanted)), *args[1:], **node.kwargs
            )
        return is_wrong.double()


def violation(tape: Tape) -> Callable[[Tensor, Tensor, float], Tensor] | None:
    """A function of a log density's inputs and some room, which is zero where it is finite.

    None if the tape has no condition of a known form.
    """
    found = (_condition(node) for node in tape.nodes)
    conditions = [c for c in found if c is not None and isinstance(c[0], Node)]
    if not conditions:
        return None
    needed = tape.pruned([node for node, _ in conditions])
    nodes = [*needed.inputs, *(node for node in needed.nodes if node.dtype is not None)]
    run = Tape(needed.inputs, needed.nodes, [*nodes]).function()

    def total(continuous: Tensor, discrete: Tensor, room: float) -> Tensor:
        costs = _Costs(dict(zip(nodes, run(continuous, discrete), strict=True)), room)
        return torch.stack([costs.of(*condition).sum() for condition in conditions]).sum()

    return total
