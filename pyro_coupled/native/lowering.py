"""From a tape to values: by the rule of each operation, or else as a task for torch."""

import operator
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..trace.recording.control import Call, Repeat
from ..trace.tape import Node, Scan, Tape, flatten, op_name, substitute
from .algebra import merged_sum
from .code import noise
from .graph import Graph
from .rules import arranging, indexing, matrices, pointwise, reducing
from .rules.arranging import piece_at
from .values import KINDS, Array, InTorch, Repetition, Round, Routine, Subprogram, Value

RULES = pointwise.RULES | arranging.RULES | indexing.RULES | reducing.RULES | matrices.RULES
_NORMAL_CYCLES, _UNIFORM_CYCLES = 30.0, 20.0


def _is_native(item: Any) -> bool:
    if isinstance(item, Tensor):
        return item.dtype in KINDS and item.layout == torch.strided
    if isinstance(item, Node):
        return item.dtype is None or item.dtype in KINDS
    return not isinstance(item, complex)


class _Lowering:
    def __init__(self, graph: Graph, tape: Tape, inputs: Sequence[Value]) -> None:
        self._graph = graph
        self._arrays: dict[Node, Any] = {
            node: value.whole() for node, value in zip(tape.inputs, inputs, strict=True)
        }
        self._readers: Counter[Node] = Counter()
        self._parts: dict[Node, list[Node]] = defaultdict(list)
        self._torch_tasks = 0

    def _array(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            return self._graph.constant(item)
        return self._arrays[item] if isinstance(item, Node) else item

    def run(self, tape: Tape) -> list[Array]:
        for node in tape.nodes:
            self._readers.update(node.parents())
            if node.op is operator.getitem:
                self._parts[node.args[0]].append(node)
        self._readers.update(output for output in tape.outputs if isinstance(output, Node))
        for node in tape.nodes:
            self._arrays[node] = self._lower(node)
        return [self._array(output) for output in tape.outputs]

    def _lower(self, node: Node) -> Any:
        if node.op is operator.getitem:
            return self._fitted(node, self._arrays[node.args[0]][node.args[1]])
        if isinstance(node.op, Call):
            return self._call(node)
        if isinstance(node.op, Repeat):
            return self._repeat(node)
        if isinstance(node.op, Scan):
            return self._scan(node) or self._in_torch(node)
        if node.dtype in KINDS and 0 in node.shape:
            return self._graph.number(0, node.dtype, node.shape)
        if op_name(node.op) in ("rand", "randn"):
            return self._noise(node)
        result = self._by_rule(node)
        if result is None:
            return self._in_torch(node)
        return result if node.dtype is None else self._fitted(node, result)

    @staticmethod
    def _fitted(node: Node, array: Array) -> Array:
        array = array.expand(node.shape) if len(array.shape) <= len(node.shape) else array
        if (array.shape, array.dtype) != (node.shape, node.dtype) or not array.is_inside():
            raise RuntimeError(f"the rule for {node.op} gave a result of the wrong kind")
        return array

    def _by_rule(self, node: Node) -> Any:
        name = op_name(node.op)
        items = flatten((node, node.args, tuple(node.kwargs.values()), self._parts.get(node, ())))
        if name not in RULES or not all(map(_is_native, items)):
            return None
        args, kwargs = substitute((node.args, node.kwargs), self._array)
        unshared = name == "add" and all(self._readers[parent] == 1 for parent in node.parents())
        if unshared and node.shape and not kwargs and len([*node.parents()]) == len(args) == 2:
            if (merged := merged_sum(self._graph, *args)) is not None:
                return merged
        return RULES[name](self._graph, node, *args, **kwargs)

    def _noise(self, node: Node) -> Array:
        assert node.dtype is not None
        if op_name(node.op) == "rand":
            dtype, source, cycles = node.dtype, noise.uniform(KINDS[node.dtype]), _UNIFORM_CYCLES
        else:
            dtype, source, cycles = torch.float32, noise.normal(), _NORMAL_CYCLES
        task = Routine([], source, [], 0.0, is_random=True)
        drawn = task.result(node.shape, dtype)
        task.words, task.cycles = [drawn.axes(()), drawn.size], drawn.size * cycles
        return self._graph.cast(drawn, node.dtype)

    def _call(self, node: Node) -> list[Array]:
        operands = [self._graph.contiguous(self._array(item)) for item in node.args]
        task = Subprogram(operands, node.op.callee)
        return [task.result(array.shape, array.dtype) for array in task.callee.program.outputs]

    def _repeat(self, node: Node) -> list[Array]:
        graph, body = self._graph, node.op.body
        count, firsts = self._array(node.args[0]), map(self._array, node.args[1])
        if not isinstance(count, Array):
            count = graph.number(count, torch.int64)
        task = Repetition([graph.contiguous(first) for first in firsts], count)
        carried = [task.result(first.shape, first.dtype) for first in task.operands]
        with graph.repeating():
            self._arrays.update(zip(body.inputs, carried, strict=True))
            # Copies, so that one round's results are whole before any of them is handed on.
            task.nexts = [graph.copy(array) for array in self.run(body)]
        return carried

    def _scan(self, node: Node) -> list[Array] | None:
        """None if a part of its body needs torch."""
        graph, scan, before = self._graph, node.op, self._torch_tasks
        firsts, tables, others = scan.split([*map(self._array, node.args)])
        task = Repetition([*map(graph.contiguous, firsts)], graph.number(scan.rounds, torch.int64))
        results = [task.result(*kind) for kind in scan.results()]

        def row_of(table: Array) -> tuple[Array, Array]:
            """The first round's, and how far on this round's lies."""
            table = table.flipped(0) if scan.is_adjoint else table
            shift = Round((), torch.int64, step=table.strides[0]).whole()
            return table.selected(0, 0), shift.expand(table.shape[1:])

        with graph.repeating():
            rows = [graph.gather(*row_of(table)) for table in tables]
            inputs = [*results[: scan.carried], *rows, *others]
            self._arrays.update(zip(scan.body.inputs, inputs, strict=True))
            outputs = self.run(scan.body)
            task.nexts = [graph.copy(array) for array in outputs[: scan.carried]]
            for result, output in [*zip(results, outputs, strict=True)][scan.carried :]:
                place, shift = row_of(result)
                task.rows.append(
                    graph.assemble(result, None, None, [piece_at(place, output, shift)])
                )
        return results if self._torch_tasks == before else None

    def _in_torch(self, node: Node) -> Any:
        self._torch_tasks += 1
        operands = [self._arrays[parent] for parent in node.parents()]
        for place, x in enumerate(operands):
            if x.is_shared or min(x.strides, default=0) < 0:
                operands[place] = self._graph.copy(x)
        task = InTorch(operands, node, self._parts.get(node, []))
        if node.dtype is not None:
            return task.result(node.shape, node.dtype)
        return {part.args[1]: task.result(part.shape, part.dtype) for part in task.parts}


def lower(graph: Graph, tape: Tape, inputs: Sequence[Value]) -> list[Array]:
    """The tape's outputs, each contiguous."""
    return [graph.contiguous(output) for output in _Lowering(graph, tape, inputs).run(tape)]
