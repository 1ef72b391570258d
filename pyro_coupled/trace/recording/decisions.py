"""The points at which Python reads a value that depends on the inputs, to decide what runs next."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..tape import Node, op_name

MOST_DECISIONS = 256  # on one path; joining paths takes a Python frame for each
_MOST_VALUES = 1024


class Decider:
    """Gives the `forced` values first, whatever the tensors hold, and then their own."""

    def __init__(self, forced: Sequence[Any] = ()) -> None:
        self._forced = forced
        self.decisions: dict[Node, Any] = {}

    def decide(self, node: Node, own: Any) -> Any:
        if node not in self.decisions:
            count = len(self.decisions)
            self.decisions[node] = self._forced[count] if count < len(self._forced) else own
        return self.decisions[node]


def depends_on(node: Node, source: Node) -> bool:
    seen, waiting = {node}, [node]
    while waiting:
        parents = set(waiting.pop().parents()) - seen
        seen |= parents
        waiting += parents
    return source in seen


def possible_values(node: Node) -> list[Any] | None:
    """All that a decision can be, if that is known: a truth value, or a clamped whole number."""
    assert node.dtype is not None
    if node.dtype == torch.bool:
        return [False, True]
    kind = float if node.dtype.is_floating_point else int
    while op_name(node.op) in ("_to_copy", "clone", "reshape", "select", "squeeze", "expand"):
        node = node.args[0]
    if op_name(node.op) != "maximum" or op_name(getattr(node.args[0], "op", None)) != "minimum":
        return None
    lower, upper = node.args[1], node.args[0].args[1]
    if not isinstance(lower, Tensor) or not isinstance(upper, Tensor):
        return None
    least, most = float(lower.min()), float(upper.max())
    if not most - least < _MOST_VALUES or not (least.is_integer() and most.is_integer()):
        return None
    return [kind(value) for value in range(int(least), int(most) + 1)]
