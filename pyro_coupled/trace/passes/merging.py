"""Merging the like operations of an unrolled loop into one.

A model with a site for every time step repeats a few dozen tiny operations hundreds of times, and
the calls then cost far more than the arithmetic. Operations at one depth cannot depend on each
other, so those of one kind can run together on stacked operands.
"""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batching.chainwise import Mapped
from ..recording.recorder import record
from ..tape import Node, Tape, flatten, op_name, substitute, tensor_form

_FEWEST_NODES, _FEWEST_MEMBERS = 300, 6
_LARGEST_OPERAND = 2048  # above this, stacking costs more than the calls it saves


def _is_operand(item: Any) -> bool:
    return isinstance(item, Node | Tensor)


def _kind(node: Node) -> Any:
    """What like operations share; the node itself if it must stand alone."""
    if node.op is operator.getitem and op_name(node.args[0].op) == "split_with_sizes":
        return (node.args[0], node.shape) if len(node.shape) == 1 else node
    if (
        node.dtype is None
        or node.op is operator.getitem
        or any(map(_is_operand, node.kwargs.values()))
    ):
        return node
    if math.prod(node.shape) > _LARGEST_OPERAND:
        return node

    def outline(item: Any) -> Any:
        if not _is_operand(item):
            return item
        small = math.prod(item.shape) <= _LARGEST_OPERAND and item.dtype is not None
        return (tuple(item.shape), item.dtype, isinstance(item, Node)) if small else id(item)

    args = (node.args[0], *node.args[2:]) if tensor_form(node) else node.args
    return node.op, repr(substitute(args, outline)), repr(node.kwargs)


def _groups(tape: Tape) -> list[list[Node]]:
    depth = dict.fromkeys(tape.inputs, 0)
    groups: dict[Any, list[Node]] = defaultdict(list)
    for node in tape.nodes:
        depth[node] = 1 + max((depth[parent] for parent in node.parents()), default=0)
        groups[depth[node], _kind(node)].append(node)
    return sorted(groups.values(), key=lambda group: depth[group[0]])


class _Replay:
    """Runs a tape group by group. A merged node's value is a row of its group's result."""

    def __init__(self, tape: Tape, inputs: Sequence[Tensor]) -> None:
        self._values: dict[Node, Any] = dict(zip(tape.inputs, inputs, strict=True))
        self._device = inputs[0].device
        self._rows: dict[Node, tuple[Tensor, int]] = {}

    def value(self, item: Any) -> Any:
        if not isinstance(item, Node):
            return item
        if item not in self._values:
            whole, row = self._rows[item]
            self._values[item] = whole[row]
        return self._values[item]

    def _stacked(self, items: Sequence[Any]) -> Tensor:
        constants = [item for item in items if isinstance(item, Tensor)]
        loose = [item for item in items if isinstance(item, Node) and item not in self._rows]
        places: dict[Any, tuple[Tensor, int]] = {i: self._rows[i] for i in items if i in self._rows}
        kinds: list[list[Any]] = [constants, loose]
        for kind in filter(None, kinds):
            whole = torch.stack([self.value(item) for item in kind])
            places |= {item: (whole, row) for row, item in enumerate(kind)}
        starts: dict[Tensor, int] = {}
        for whole, _ in places.values():
            starts.setdefault(whole, sum(map(len, starts)))
        rows = [starts[places[item][0]] + places[item][1] for item in items]
        table = torch.cat([*starts]) if len(starts) > 1 else next(iter(starts))
        if rows == [*range(rows[0], rows[0] + len(rows))]:
            return table if len(rows) == len(table) else table[rows[0] : rows[0] + len(rows)]
        return table[torch.tensor(rows, device=table.device)]

    def _cut(self, pieces: list[Node]) -> None:
        """The equal pieces of a split vector, as rows of one table."""
        vector, sizes = pieces[0].args[0].args[:2]
        starts = [0, *itertools.accumulate(sizes)]
        cells = torch.tensor([starts[piece.args[1]] for piece in pieces])[:, None]
        whole = self.value(vector)[(cells + torch.arange(*pieces[0].shape)).to(self._device)]
        self._rows.update({piece: (whole, row) for row, piece in enumerate(pieces)})

    def _alone(self, node: Node) -> Any:
        """A stack of many rows is gathered from their groups, not row by row."""
        parts = node.args[0] if op_name(node.op) in ("stack", "cat") and 0 not in node.shape else ()
        if len(parts) >= _FEWEST_MEMBERS and not any(d % len(node.shape) for d in node.args[1:]):
            runs: list[list[Any]] = []
            for part in parts:
                if not runs or (part.shape, part.dtype) != (runs[-1][0].shape, runs[-1][0].dtype):
                    runs.append([])
                runs[-1].append(part)
            pieces = [self._stacked(run).reshape(-1, *node.shape[1:]) for run in runs]
            return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
        args, kwargs = substitute((node.args, node.kwargs), self.value)
        return node.op(*args, **kwargs)

    def run(self, group: list[Node]) -> None:
        if len(group) < _FEWEST_MEMBERS:
            self._values.update({node: self._alone(node) for node in group})
            return
        if group[0].op is operator.getitem:
            self._cut(group)
            return
        columns = list(zip(*(flatten(node.args) for node in group), strict=True))
        op = group[0].op
        if tensor_form(group[0]) and len(set(columns[1])) > 1:
            numbers = torch.tensor(columns[1], dtype=columns[0][0].dtype, device=self._device)
            op, columns[1] = tensor_form(group[0]), numbers.unbind()
        varying = [_is_operand(c[0]) and any(item is not c[0] for item in c) for c in columns]
        if not any(varying):
            self._values.update(dict.fromkeys(group, self._alone(group[0])))
            return
        operands = (
            self._stacked(c) if v else self.value(c[0])
            for c, v in zip(columns, varying, strict=True)
        )
        args = substitute(group[0].args, lambda _: next(operands))
        whole = Mapped(op, tuple(varying), 0)(*args, **group[0].kwargs)
        self._rows.update({node: (whole, row) for row, node in enumerate(group)})


def merged(tape: Tape, inputs: Sequence[Tensor]) -> Tape:
    """An equivalent tape with fewer operations, where that is possible."""
    if len(tape.nodes) < _FEWEST_NODES:
        return tape
    groups = _groups(tape)
    if sum(len(group) for group in groups if len(group) >= _FEWEST_MEMBERS) < len(tape.nodes) / 4:
        return tape

    def replay(*tensors: Tensor) -> list[Tensor]:
        state = _Replay(tape, tensors)
        for group in groups:
            state.run(group)
        return [state.value(output) for output in tape.outputs]

    try:
        with torch.no_grad():
            shorter = record(replay, inputs)
    except RuntimeError:  # an operation that `vmap` cannot take
        return tape
    return shorter.pruned(shorter.outputs[:-1])
