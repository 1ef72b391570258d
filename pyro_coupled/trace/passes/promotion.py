"""Replaying a tape with more digits than it was recorded with."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..analyses.noise import rounds
from ..analyses.ties import (
    FILLS,
    Law,
    Ties,
    as_stored,
    computing_dtype,
    converts_operands,
    is_fractional,
    selects,
)
from ..epsilons import CLAMPS, translated
from ..recording.shadows import shadow_of
from ..tape import Conversion, Node, Tape, flatten, is_elementwise, op_name, substitute

_NUDGE = 1e-4  # relative; it moves what is smooth, and seldom moves what is stepwise


def widest_dtype(tape: Tape) -> torch.dtype:
    """Double precision if anything on the tape has it, and otherwise that of the inputs."""
    items = (item for node in tape.nodes for item in flatten((node, node.args)))
    double = any(isinstance(i, Node | Tensor) and i.dtype == torch.float64 for i in items)
    return torch.float64 if double else tape.inputs[0].dtype or torch.float64


def needs_promotion(tape: Tape, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether anything on it has fewer digits, lies elsewhere, or could be worked out now."""

    def is_in_place(item: Any) -> bool:
        if isinstance(item, Tensor) and item.device != device:
            return False
        kind = item.dtype if isinstance(item, Node | Tensor) else None
        return kind is None or kind == dtype or not (kind.is_floating_point or kind.is_complex)

    def is_ready(node: Node) -> bool:
        items = flatten((node.args, [*node.kwargs.values()]))
        return bool(node.parents()) and is_in_place(node) and all(map(is_in_place, items))

    ends = (*tape.inputs, *tape.outputs)
    return not (all(map(is_in_place, ends)) and all(map(is_ready, tape.nodes)))


class Promotion:
    """`native` in `dtype`, but for what `ties` keeps, and without its own dtype's epsilons."""

    def __init__(self, native: Tape, ties: Ties, dtype: torch.dtype, device: torch.device) -> None:
        self._native, self._ties, self._dtype = native, ties, dtype
        self._wide = Conversion(native.inputs, dtype, device)
        self._moved = Conversion([], None, device)
        self._narrow: dict[Node, Node] = {}
        recomputed = self._recomputed()
        for node in native.nodes:
            if node in recomputed:
                self._narrow[node] = self._as_recorded(node)
            if node in ties.kept:
                self._wide.copies[node] = self._widened(self._narrow[node])
            elif node in ties.rounded:
                source = node.args[0]
                stored = self._cast(self._wide.copies[source], source.dtype)
                self._wide.copies[node] = self._cast(stored, dtype)
            else:
                self._wide.add(node, *self._arguments(node))
        self._whole = self._wide.tape(native.outputs)
        self.tape = self._whole.pruned()

    def _recomputed(self) -> set[Node]:
        """The kept nodes, and what they need that rounding a promoted value would not give."""
        ties, found = self._ties, set(self._ties.kept)
        for node in reversed(self._native.nodes):
            if node not in found:
                continue
            for parent in node.parents():
                law = ties.laws[parent]
                keeps_atoms = law is Law.MIXED and (is_elementwise(parent) or selects(parent))
                differs = parent not in ties.exact and (law is Law.STEPWISE or keeps_atoms)
                if differs and any(parent.parents()) or parent.dtype is None:
                    found.add(parent)
        return found

    def _emit(self, node: Node) -> Node:
        self._wide.nodes.append(node)
        return node

    def _cast(self, item: Any, dtype: torch.dtype | None) -> Any:
        if not isinstance(item, Node | Tensor) or dtype is None or item.dtype == dtype:
            return item
        return item.to(dtype) if isinstance(item, Tensor) else self._emit(item.cast(dtype))

    def _widened(self, node: Node) -> Node:
        return self._cast(node, self._wide.convert(node.dtype))

    def _as_recorded(self, node: Node) -> Any:
        common = computing_dtype(node) if converts_operands(node) else None

        def as_it_was(item: Any) -> Any:
            if not isinstance(item, Node):
                return self._moved.convert(item)
            if item in self._narrow:
                return self._narrow[item]
            return self._cast(self._wide.copies[item], item.dtype)

        def operand(item: Any) -> Any:
            # A vector of chains would not be promoted as the recorded scalar was.
            is_condition = op_name(node.op) in ("where", "masked_fill") and not is_fractional(item)
            return self._cast(as_it_was(item), None if is_condition else common)

        args, kwargs = substitute(node.args, operand), substitute(node.kwargs, as_it_was)
        if not any(isinstance(item, Node) for item in flatten(args)):
            return node.op(*args, **kwargs)
        return self._emit(Node(node.op, args, kwargs, node.shape, node.dtype))

    def _arguments(self, node: Node) -> Any:
        arguments, name = (node.args, node.kwargs), op_name(node.op)
        if node.dtype in (None, self._dtype) or not node.dtype.is_floating_point:
            return arguments
        if node.author and rounds(name):
            arguments = substitute(arguments, shadow_of)
        if node.author and name in (*CLAMPS, "mul"):
            return translated(arguments, node.dtype, self._dtype)
        if name in FILLS:  # the number itself may be the result, so it is rounded as that would be
            return substitute(
                arguments, lambda x: as_stored(x, node.dtype) if isinstance(x, float) else x
            )
        return arguments

    @cached_property
    def _verdicts(self) -> tuple[list[Node], Callable[..., Any], Callable[..., Any]]:
        copies = self._wide.copies
        decisions = [node for node in self._ties.decisions if isinstance(copies[node], Node)]
        promoted = self._whole.pruned([copies[node] for node in decisions])
        return decisions, self._native.pruned(decisions).function(), promoted.function()

    def breaks_a_tie(self, continuous: Tensor, discrete: Tensor) -> bool:
        """Whether the first decision that promotion changes here is between values that stay put.

        Between moving values it is an accident of rounding, or an underflow that promotion mends.
        """
        decisions, as_recorded, as_promoted = self._verdicts
        inputs = continuous.to(self._dtype), discrete.to(self._dtype)
        found, known = as_promoted(*inputs), as_recorded(continuous, discrete)
        for node, mine, theirs in zip(decisions, found, known, strict=True):
            differs = (mine != theirs.to(mine)) & (mine == mine)
            if differs.any():
                return self._stays_put(node, differs, *inputs)
        return False

    def _stays_put(self, node: Node, where: Tensor, continuous: Tensor, discrete: Tensor) -> bool:
        parents = [parent for parent in node.parents() if parent.dtype is not None]
        if node.author and any(self._ties.laws[p] is not Law.STEPWISE for p in parents):
            return False
        values = self._whole.pruned([self._wide.copies[parent] for parent in parents]).function()
        wave = torch.arange(1, len(continuous) + 1).to(continuous).square().cos()
        nudged = continuous + _NUDGE * wave * (1 + continuous.abs())
        for here, there in zip(values(continuous, discrete), values(nudged, discrete), strict=True):
            where = where & (here == there if is_elementwise(node) else here.equal(there))
        return bool(where.any())
