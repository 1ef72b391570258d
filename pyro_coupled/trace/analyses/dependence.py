"""Which elements of a tape's outputs each element of its inputs can influence.

The answer comes from the operations alone, so it holds at every point. It may name an influence
that never shows, but it misses none.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tape import COPIES, Node, Tape, flatten, is_elementwise, op_name, substitute
from . import influence
from .influence import Marks
from .sets import Numbers, Sets

# Of finite operands, these give finite results, overflow aside.
_KEEP_FINITE = COPIES | set(
    "_to_copy clone add sub rsub mul neg abs minimum maximum clamp clamp_min clamp_max relu where "
    "masked_fill index index_select gather sum cumsum mm mv bmm sigmoid tanh".split()
)
_CONJUNCTIONS = {"all", "stack", "bitwise_and", "reshape"}


@dataclass(frozen=True)
class Dependence:
    """Outputs that depend on the same sources mostly share a set, which keeps this small."""

    sets: Numbers  # [outputs] the number of each output's set
    pairs: Numbers  # [p, 2] a set and a source in it, in order
    everywhere: np.ndarray  # [sources] those that are in no pair, but may influence any output


def _is_finite(node: Node, operands: Sequence[Any]) -> bool:
    if node.dtype is not None and not node.dtype.is_floating_point and not node.dtype.is_complex:
        return True
    if node.op is not operator.getitem and op_name(node.op) not in _KEEP_FINITE:
        return False
    return all(
        x.is_finite if isinstance(x, Marks) else bool(torch.as_tensor(x).isfinite().all())
        for x in operands
        if isinstance(x, Marks | Tensor | float)
    )


class _Flow:
    def __init__(self, tape: Tape, sources: Sequence[Node], sets_of: Callable[[int], Sets]) -> None:
        sizes = [math.prod(source.shape) for source in sources]
        self.sets = sets_of(sum(sizes))
        numbers = torch.arange(1, sum(sizes) + 1, device="cpu").split(sizes)
        self._marks = {node: Marks(influence.nothing(node.shape), True) for node in tape.inputs}
        for source, part in zip(sources, numbers, strict=True):
            self._marks[source] = Marks(part.view(source.shape), True)
        self._reached = set(sources)
        last_reader = {parent: node for node in tape.nodes for parent in node.parents()}
        kept = {output for output in tape.outputs if isinstance(output, Node)}
        for node in tape.nodes:
            self._follow(node)
            for parent in set(node.parents()) - kept:
                if last_reader[parent] is node:
                    del self._marks[parent]

    def operand(self, item: Any) -> Any:
        if isinstance(item, Node):
            return self._marks[item]
        return item.cpu() if isinstance(item, Tensor) else item

    def _follow(self, node: Node) -> None:
        args, kwargs = substitute((node.args, node.kwargs), self.operand)
        operands = [*flatten((args, tuple(kwargs.values())))]
        found: Any = influence.nothing(())
        if any(parent in self._reached for parent in node.parents()):
            self._reached.add(node)
            found = self._influence(node, args, kwargs)
            found = influence.everything(self.sets, operands) if found is None else found
        if node.dtype is not None:
            found = found.expand(node.shape)
        self._marks[node] = Marks(found, _is_finite(node, operands))

    def _influence(self, node: Node, args: Any, kwargs: Any) -> Any:
        if node.op is operator.getitem:  # of several results, which may share their numbers
            whole = args[0].sets
            return whole if isinstance(whole, Tensor) else whole[args[1]]
        if node.dtype is not None and 0 in node.shape:
            return influence.nothing(())
        rule = influence.RULES.get(op_name(node.op))
        if rule is None and is_elementwise(node):
            rule = influence.elementwise
        try:
            return rule and rule(self.sets, node, *args, **kwargs)
        except (RuntimeError, IndexError, TypeError):  # a form of it that the rule does not know
            return None


def dependence(
    tape: Tape, sources: Sequence[Node], sets_of: Callable[[int], Sets] = Sets
) -> Dependence:
    """Both the outputs and the `sources`, which are inputs, are flattened and laid end to end."""
    flow = _Flow(tape.pruned(), sources, sets_of)
    marks = [
        flow.operand(output).sets if isinstance(output, Node) else influence.nothing(output.shape)
        for output in tape.outputs
    ]
    numbers = torch.cat([part.reshape(-1) for part in marks]).numpy()
    distinct, sets = np.unique(numbers, return_inverse=True)
    return Dependence(sets, np.stack(flow.sets.members(distinct), 1), flow.sets.everywhere)


def conjuncts(flag: Node | Tensor) -> list[Node]:
    """The separate conditions that must all hold for `flag` to."""
    found, pending = [], [flag]
    while pending:
        item = pending.pop()
        if not isinstance(item, Node):
            continue
        parents = [*item.parents()]
        if op_name(item.op) in _CONJUNCTIONS and all(p.dtype == torch.bool for p in parents):
            pending += parents
        else:
            found.append(item)
    return found
