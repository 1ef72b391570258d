"""Recording a transition: it may draw random numbers, loop, and call compiled programs."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..tape import Node, Tape, op_name
from .control import KEEPER, Call, Repeat
from .recorder import Recorder
from .untraceable import Untraceable

Kind = tuple[tuple[int, ...], torch.dtype]


class _Keeper:
    """Stands zeros in for what is not run. A transition reads no value, so any will do."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._read = recorder, recorder.memory.read

    def stand_in(self, node: Node) -> Tensor:
        tensor = torch.zeros(node.shape, dtype=node.dtype, device="cpu")
        self._recorder.memory.bind(tensor, node)
        return tensor

    def _results(self, whole: Node, kinds: Sequence[Kind]) -> list[Tensor]:
        parts = [Node(operator.getitem, (whole, i), {}, *kind) for i, kind in enumerate(kinds)]
        self._recorder.nodes += [whole, *parts]
        return [self.stand_in(part) for part in parts]

    def call(self, callee: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
        """As `callee(tensors)`: once for each row."""
        kinds = [(array.shape, array.dtype) for array in callee.program.outputs]
        rows = [
            self._results(Node(Call(callee), tuple(self._read(t[row]) for t in tensors)), kinds)
            for row in range(len(tensors[0]))
        ]
        return [torch.stack(column) for column in zip(*rows, strict=True)]

    def repeat(
        self, count: Any, body: Callable[..., list[Tensor]], tensors: Sequence[Tensor]
    ) -> list[Tensor]:
        recorder, firsts = self._recorder, [*map(self._read, tensors)]
        kinds = [(tuple(tensor.shape), tensor.dtype) for tensor in tensors]
        carried, start = [Node(None, (), {}, *kind) for kind in kinds], len(recorder.nodes)
        results = body(*map(self.stand_in, carried))
        if [(tuple(tensor.shape), tensor.dtype) for tensor in results] != kinds:
            raise Untraceable("a loop changes the shape or dtype of what it carries")
        nexts, inner = [*map(self._read, results)], dict.fromkeys(carried)
        recorded, recorder.nodes = recorder.nodes[start:], recorder.nodes[:start]
        for node in recorded:
            may_differ = node in recorder.noise or isinstance(node.op, Call | Repeat)
            if may_differ or any(parent in inner for parent in node.parents()):
                inner[node] = None
            else:
                recorder.nodes.append(node)
        tape = Tape(carried, [*inner][len(carried) :], nexts).pruned()
        read = (*(parent for node in tape.nodes for parent in node.parents()), *nexts)
        outer = [*{node: None for node in read if isinstance(node, Node) and node not in inner}]
        rounds = self._read(count) if isinstance(count, Tensor) else int(count)
        return self._results(Node(Repeat(tape), (rounds, firsts, outer)), kinds)


def record_transition(function: Callable[..., Sequence[Tensor]], kinds: Sequence[Kind]) -> Tape:
    """Record `function` on inputs of those shapes and dtypes."""
    recorder = Recorder(literal=False)
    keeper, inputs = _Keeper(recorder), [Node(None, (), {}, *kind) for kind in kinds]
    tensors, token = [*map(keeper.stand_in, inputs)], KEEPER.set(keeper)
    try:
        with recorder:
            outputs = function(*tensors)
    finally:
        KEEPER.reset(token)
    for node, fault in recorder.noise.items():
        if op_name(node.op) not in ("rand", "randn"):
            raise fault
    if recorder.guards:
        raise Untraceable("arguments are validated")
    results = [recorder.memory.read(output) for output in outputs]
    return Tape(inputs, recorder.nodes, results).pruned()
