"""A tape as native kernels, with torch between them for the operations that have no rule."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..trace.batching.batch import batch
from ..trace.batching.cost import Cost, tape_cost
from ..trace.tape import Node, Tape, substitute
from .code.writer import Source
from .fusion import Nest, schedule
from .graph import Graph
from .kernel import Kernel, Launcher, Table
from .lowering import lower
from .prices import CALL_SECONDS, chain_cost, cycles, transfer_cost
from .rows import Row, values_of
from .steps import rows_of
from .values import Array, InTorch, Routine, Shared, Subprogram, Task, Value

Columns = dict[Value, Tensor]  # [chains, elements], with the chains adjacent where we made it


def _batched(task: InTorch) -> Tape:
    inputs = [Node(None, shape=array.shape, dtype=array.dtype) for array in task.operands]
    supply, node = iter(inputs), task.node
    args, kwargs = substitute(
        (node.args, node.kwargs), lambda item: next(supply) if isinstance(item, Node) else item
    )
    alone = Node(node.op, args, kwargs, node.shape, node.dtype)
    parts = [Node(operator.getitem, (alone, p.args[1]), {}, p.shape, p.dtype) for p in task.parts]
    return batch(Tape(inputs, [alone, *parts], [*parts] or [alone]))


def _numbers(parts: Sequence[Array | Value]) -> int:
    return sum(part.size for part in parts)


def _chains_last(array: Array, columns: Columns) -> Tensor:
    whole = columns[array.value].T.contiguous()
    count, start = whole.shape[1], whole.storage_offset()
    strides = (*(stride * count for stride in array.strides), 1)
    if array.size == 0:
        return whole.new_empty((*array.shape, count))
    return whole.as_strided((*array.shape, count), strides, start + array.offset * count)


@dataclass
class _TorchStage:
    task: InTorch
    function: Callable[..., Sequence[Tensor]]

    def run(self, columns: Columns, count: int) -> None:
        results = self.function(*(_chains_last(array, columns) for array in self.task.operands))
        for value, result in zip(self.task.results, results, strict=True):
            if result.shape != (*value.shape, count):  # native code would read beyond it
                raise RuntimeError(f"{self.task.node.op} gave a result of another shape")
            result = result.resolve_neg().to(value.dtype)
            columns[value] = result.reshape(value.size, count).T


class _NativeStage:
    def __init__(
        self, rows: list[Row], given: list[Value], taken: list[Value], is_random: bool
    ) -> None:
        self.kernel, self._given, self._taken = Kernel(rows, given, taken), given, taken
        self._is_random = is_random

    @cached_property
    def launcher(self) -> Launcher:
        return Launcher(self._given, self._taken, self._is_random)

    def run(self, table: Table, columns: Columns, count: int) -> None:
        places = self.kernel.places
        given = [(columns[value], places[value]) for value in self._given]
        for value in self._taken:
            shape, strides = (count, value.size), (1, count)
            columns[value] = torch.empty_strided(shape, strides, dtype=value.dtype, device="cpu")
        self.launcher(table, count, given, [(columns[v], places[v]) for v in self._taken])


class Program:
    """All chains share the last `parameters` inputs of `tape`. See `Graph` for the options."""

    def __init__(
        self, tape: Tape, parameters: int = 0, fast: bool = False, keeps_signs: bool = False
    ) -> None:
        split, self._fast = len(tape.inputs) - parameters, fast
        kinds: list[Any] = [(node.shape, node.dtype) for node in tape.inputs]
        self.inputs = [Value(*kind) for kind in kinds[:split]]
        self.parameters = [
            Shared(shape, dtype, parameter=i) for i, (shape, dtype) in enumerate(kinds[split:])
        ]
        self.outputs = lower(Graph(fast, keeps_signs), tape, [*self.inputs, *self.parameters])
        self._plan = plan = schedule([output for output in self.outputs if output.size])
        every = [*plan.units, *(unit for body in plan.bodies.values() for unit in body.units)]
        self._in_torch = {unit: _batched(unit) for unit in every if isinstance(unit, InTorch)}
        self.is_random = any(map(_is_random, every))

    @property
    def is_one_kernel(self) -> bool:
        return not self._in_torch

    @property
    def sources(self) -> list[Source]:
        """The functions of its native parts."""
        kernels = [stage.kernel for stage in self._stages if isinstance(stage, _NativeStage)]
        return [source for kernel in kernels for source in kernel.sources]

    @cached_property
    def cost(self) -> Cost:
        total = Cost(CALL_SECONDS, 0.0) + chain_cost(cycles(self._plan, self._fast))
        total += transfer_cost(_numbers([*self.inputs, *self.outputs]))
        crossing = 1
        for task, tape in self._in_torch.items():
            numbers = _numbers([*task.operands, *task.results])
            total += tape_cost(tape) + Cost(CALL_SECONDS, 0.0) + transfer_cost(numbers)
            crossing += numbers
        return Cost(total.per_call, total.per_chain, max(total.width, crossing))

    @cached_property
    def _stages(self) -> list[_TorchStage | _NativeStage]:
        runs: list[Any] = [[]]
        for unit in self._plan.units:
            if isinstance(unit, InTorch):
                runs += [unit, []]
            else:
                runs[-1].append(unit)
        begun: set[Value] = set()
        parts = [
            run if isinstance(run, InTorch) else rows_of(run, self._plan, self._fast, begun)
            for run in runs
        ]
        used = [
            {x.value: None for x in part.operands} if isinstance(part, InTorch) else values_of(part)
            for part in parts
        ]
        last = {value: number for number, values in enumerate(used) for value in values}
        last |= {output.value: len(parts) for output in self.outputs}
        made, stages = {*self.inputs}, list[_TorchStage | _NativeStage]()
        for number, (part, values) in enumerate(zip(parts, used, strict=True)):
            if isinstance(part, InTorch):
                stages.append(_TorchStage(part, self._in_torch[part].function()))
                made.update(part.results)
            elif part or self.is_one_kernel:
                if self.is_one_kernel:  # a caller finds every output in the workspace
                    values = values | {output.value: None for output in self.outputs if output.size}
                given = [value for value in values if value in made]
                growing = {
                    s.value for u in runs[number] if isinstance(u, Nest) for s in u.statements
                }
                changed = (v for v in values if v not in made or v in growing or self.is_one_kernel)
                taken = [value for value in changed if last[value] > number]
                stages.append(_NativeStage(part, given, taken, self.is_random))
                made.update(taken)
        return stages

    def compiled(self, parameters: Sequence[Tensor] = ()) -> "Compiled":
        for value, tensor in zip(self.parameters, parameters, strict=True):
            if (value.shape, value.dtype) != (tensor.shape, tensor.dtype) or not tensor.is_cpu:
                raise ValueError("a parameter is not of the kind that was recorded")
        return Compiled(self, self._stages, [tensor.contiguous() for tensor in parameters])


def _is_random(unit: Nest | Task) -> bool:
    if isinstance(unit, Subprogram):
        return unit.callee.program.is_random
    return isinstance(unit, Routine) and unit.is_random


class Compiled:
    """A program with its parameters. It maps tensors to tensors, each with a row for each chain."""

    def __init__(self, program: Program, stages: list[Any], parameters: Sequence[Tensor]) -> None:
        self.program, self._stages = program, stages
        self.tables = [s.kernel.table(parameters) for s in stages if isinstance(s, _NativeStage)]

    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        count, columns, tables = len(tensors[0]), {}, iter(self.tables)
        for value, tensor in zip(self.program.inputs, tensors, strict=True):
            if tensor.shape != (count, *value.shape) or tensor.dtype != value.dtype:
                raise ValueError("an input is not of the kind that was recorded")
            if not tensor.is_cpu:
                raise ValueError("an input is not on the CPU")
            columns[value] = tensor if tensor.dim() == 2 else tensor.reshape(count, value.size)
        for stage in self._stages:
            if isinstance(stage, _TorchStage):
                stage.run(columns, count)
            else:
                stage.run(next(tables), columns, count)
        return [_output(array, columns, count) for array in self.program.outputs]


def _output(array: Array, columns: Columns, count: int) -> Tensor:
    if array.size == 0:
        return torch.empty((count, *array.shape), dtype=array.dtype, device="cpu")
    found = columns[array.value]
    if array.size < array.value.size:
        found = found[:, array.offset : array.offset + array.size]
    return found if len(array.shape) == 1 else found.reshape(count, *array.shape)
