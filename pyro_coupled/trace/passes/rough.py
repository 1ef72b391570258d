"""The single-precision form of a gradient, which only steers and so may leave out rare cases."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..epsilons import translated
from ..rewrite import Emit, rewrite
from ..tape import Node, Scan, Tape, op_name

aten = torch.ops.aten
# Below this, differences of `lgamma` keep eight decimals. Formulas take more care where
# `x > HUGE`, and the rough form takes that to be false, so it pays nothing for them.
HUGE = 2.0**20 + 0.5
_KEEP_ZERO = set("neg sum expand reshape unsqueeze squeeze select slice permute index".split())


class _Folding:
    """Leaves out what is then unused: a branch, and the zeros that are its gradient."""

    def __init__(self) -> None:
        self._zeros: set[Node] = set()  # or false; of the old nodes

    def _is_zero(self, item: Any) -> bool:
        if isinstance(item, Tensor):
            return item.dim() == 0 and not item.is_meta and not item
        return isinstance(item, Node) and item in self._zeros

    def _survivor(self, node: Node) -> int | None:
        """The place of the operand that `node` comes to, if there is one."""
        name, args = op_name(node.op), node.args
        if name == "where" and self._is_zero(args[0]):
            return 2
        if name == "add" and len(args) == 2 and not node.kwargs and self._zeros & {*node.parents()}:
            return 1 if self._is_zero(args[0]) else 0
        return None

    def _vanishes(self, node: Node) -> bool:
        name, args = op_name(node.op), node.args
        if name == "gt":
            return isinstance(args[1], float) and args[1] == HUGE
        if not self._zeros.intersection(node.parents()):
            return False
        if name == "where":
            return self._is_zero(args[2]) and any(map(self._is_zero, args[:2]))
        if name == "add":
            return all(map(self._is_zero, args))
        if name in ("mul", "bitwise_and"):
            return True
        return (name == "div" or name in _KEEP_ZERO) and self._is_zero(args[0])

    def __call__(self, old: Node, new: Node, emit: Emit) -> Node | Tensor:
        if isinstance(old.op, Scan):
            return emit(replace(new, op=replace(old.op, body=rewrite(old.op.body, _Folding()))))
        if self._vanishes(old):
            self._zeros.add(old)
            dtype = torch.float32 if old.dtype == torch.float64 else old.dtype
            return torch.zeros((), dtype=dtype, device="cpu").expand(old.shape)
        place = self._survivor(old)
        kept = None if place is None else old.args[place]
        if place is None or not isinstance(kept, Node) or kept.dtype != old.dtype:
            arguments = translated((new.args, new.kwargs), torch.float64, torch.float32)
            return emit(new.with_arguments(*arguments))
        if kept.shape == old.shape:
            return new.args[place]
        arguments = new.args[place], [*old.shape]
        return emit(Node(aten.expand.default, arguments, {}, old.shape, old.dtype))


def rough(tape: Tape, device: torch.device) -> Tape:
    return rewrite(tape, _Folding()).to(torch.float32, device).pruned()
