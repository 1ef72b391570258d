"""Deciding which values are worked out in one loop, and in what order the loops run.

A statement may share a loop with one that feeds it only if it reads that value element by element
over the same shape. Any other reading must wait a level, until the value is whole. Each statement
has an earliest level, and going backwards it joins a later loop wherever its readers allow.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from .code.primitives import PRIMITIVES
from .values import (
    Array,
    Assembly,
    Gather,
    InTorch,
    Map,
    Piece,
    Repetition,
    Result,
    Shape,
    Shared,
    Task,
    Value,
    contiguous_strides,
)

_STAGE = 2**32  # levels from one task in torch to the next, so that all else fits between
_LARGE = 2**12  # elements; a value of more is better worked out twice than stored, if it is cheap
_MOST_REPEATED_CYCLES = 6.0
_LONGEST_NEST = 160  # statements; compiling takes more than linear time beyond
_CUT_LENGTHS = range(24, 97)


@dataclass(eq=False)
class Statement:
    """A `Map` or `Gather`, or one `piece` of an assembly. With `is_base` that piece is its base."""

    value: Value
    piece: Piece | None = None
    is_base: bool = False

    @property
    def shape(self) -> Shape:
        return self.value.shape if self.piece is None else self.piece.source.shape

    def operands(self) -> Sequence[Array]:
        """What is read element by element. The source of a gather is not."""
        if self.piece is not None:
            return [array for array in (self.piece.source, self.piece.shift) if array is not None]
        if isinstance(self.value, Gather):
            return [self.value.shift]
        assert isinstance(self.value, Map)
        return self.value.operands


@dataclass(eq=False)
class Nest:
    """Statements in one nest of loops."""

    shape: Shape
    level: int
    statements: list[Statement] = field(default_factory=list)


@dataclass
class Schedule:
    units: list[Nest | Task]
    stored: set[Value]  # the maps and gathers that are read outside a nest that makes them
    outside: list[Value]  # what it reads and does not make
    bodies: dict[Repetition, "Schedule"]


def is_elementwise_read(array: Array) -> bool:
    value = array.value
    return (
        isinstance(value, Map | Gather)
        and (array.shape, array.offset) == (value.shape, 0)
        and array.strides == contiguous_strides(value.shape)
    )


def _statements(value: Value) -> list[Statement]:
    if not isinstance(value, Assembly):
        return [Statement(value)]
    statements = [Statement(value, piece) for piece in value.pieces]
    if value.base is not None and value.base.number is None:
        piece = Piece(value.base.squeezed(), value.whole().squeezed().strides)
        statements.insert(0, Statement(value, piece, is_base=True))
    return statements


Item = Statement | Task


class _Scheduler:
    def __init__(self, roots: Sequence[Array], within: Task | None) -> None:
        self._roots, self._within = {root.value: None for root in roots}, within
        self._makers: dict[Value, Sequence[Item]] = {}
        self._reads: dict[Item, list[tuple[Value, bool]]] = {}  # each with whether it may be fused
        self._outside: list[Value] = []
        self._bodies: dict[Repetition, Schedule] = {}
        waiting = [*self._roots]
        while waiting:
            if (value := waiting.pop()) not in self._makers:
                self._makers[value] = self._makers_of(value)
                for item in (item for item in self._makers[value] if item not in self._reads):
                    self._reads[item] = [*self._read_by(item)]
                    waiting += [read for read, _ in self._reads[item]]

    def _makers_of(self, value: Value) -> Sequence[Item]:
        if isinstance(value, Shared):
            return []
        maker = value.task if isinstance(value, Result) else value
        if type(value) is Value or self._within and maker.born <= self._within.born:
            self._outside.append(value)
            return []
        return [maker] if isinstance(maker, Task) else _statements(value)

    def _read_by(self, item: Item) -> Iterator[tuple[Value, bool]]:
        if isinstance(item, Statement):
            yield from ((array.value, is_elementwise_read(array)) for array in item.operands())
            if isinstance(item.value, Gather):
                yield item.value.source.value, False
            return
        yield from ((array.value, False) for array in item.operands)
        if isinstance(item, Repetition):
            self._bodies[item] = schedule(item.nexts + item.rows, item)
            yield from ((v, False) for v in self._bodies[item].outside if v not in item.results)

    def _feeders(self, item: Item) -> Iterator[tuple[Item, bool]]:
        for value, fusable in self._reads[item]:
            yield from ((maker, fusable) for maker in self._makers[value])
        if isinstance(item, Statement) and item.piece is not None and not item.is_base:
            first = self._makers[item.value][0]
            if isinstance(first, Statement) and first.is_base:
                yield first, False

    def _repeatable(self, items: Sequence[Item]) -> set[Value]:
        """Large values that a few cheap operations make from small or shared ones."""
        cycles: dict[Value, float] = {}
        for item in items:
            if isinstance(item, Statement) and item.piece is None and item.value.size > _LARGE:
                op = item.value.op if isinstance(item.value, Map) else ""
                total = PRIMITIVES[op].cycles if op in PRIMITIVES else 1.0
                for value, fusable in self._reads[item]:
                    if value.size > _LARGE and not isinstance(value, Shared):
                        total += cycles.get(value, np.inf) if fusable else np.inf
                cycles[item.value] = total
        return {value for value, total in cycles.items() if total <= _MOST_REPEATED_CYCLES}

    def _units(self) -> list[Nest | Task]:
        items = sorted(self._reads, key=_birth)
        earliest: dict[Item, int] = {}
        readers: dict[Item, list[tuple[Item, bool]]] = defaultdict(list)
        for item in items:
            level = 0
            for feeder, fusable in self._feeders(item):
                level = max(level, earliest[feeder] + (0 if fusable else 1))
                readers[feeder].append((item, fusable))
            earliest[item] = (level // _STAGE + 1) * _STAGE if isinstance(item, InTorch) else level
        repeatable = self._repeatable(items)
        homes: dict[Item, list[Nest]] = {}
        nests: dict[Shape, list[Nest]] = defaultdict(list)  # the latest first
        for item in reversed(sorted(items, key=earliest.__getitem__)):
            if isinstance(item, Task):
                homes[item] = [Nest((), earliest[item])]
                continue
            fused = {
                nest: None for reader, fusable in readers[item] if fusable for nest in homes[reader]
            }
            limits = (
                nest.level - (0 if fusable else 1)
                for reader, fusable in readers[item]
                for nest in homes[reader]
            )
            latest, own = min(limits, default=np.inf), nests[item.shape]
            home = next((nest for nest in fused if nest.level == latest), None)
            if home is None:
                stage = earliest[item] // _STAGE
                if not own or own[-1].level > latest or own[-1].level // _STAGE != stage:
                    own.append(Nest(item.shape, earliest[item]))
                home = own[-1]
            homes[item] = [*{home: None} | fused] if item.value in repeatable else [home]
            for nest in homes[item]:
                nest.statements.append(item)
        units: list[tuple[int, int, Nest | Task]] = [
            (earliest[item], _birth(item)[0], item) for item in items if isinstance(item, Task)
        ]
        for nest in (nest for own in nests.values() for nest in own):
            nest.statements.sort(key=_place_in_nest)
            units += [(nest.level, _birth(nest.statements[0])[0], part) for part in _cut(nest)]
        return [unit for *_, unit in sorted(units, key=lambda entry: entry[:2])]

    def run(self) -> Schedule:
        units, stored = self._units(), {*self._roots}
        for unit in units:
            items: Sequence[Item] = unit.statements if isinstance(unit, Nest) else [unit]
            own = {item.value for item in items if isinstance(item, Statement)}
            for item in items:
                stored.update(v for v, fusable in self._reads[item] if not fusable or v not in own)
        return Schedule(units, stored, self._outside, self._bodies)


def _birth(item: Item) -> tuple[int, bool]:
    if isinstance(item, Task):
        return item.born, False
    return item.value.born, not item.is_base


def _place_in_nest(statement: Statement) -> tuple[int, bool]:
    """A piece is written as soon as it is known, and not when its assembly was asked for."""
    if statement.piece is None:
        return statement.value.born, False
    fused = [array.value.born for array in statement.operands() if is_elementwise_read(array)]
    return max(fused, default=statement.value.born), True


def _cut(nest: Nest) -> list[Nest]:
    """An unrolled recursion, in parts of a length that repeats. Like parts are compiled once."""
    statements = nest.statements
    if len(statements) <= _LONGEST_NEST:
        return [nest]
    ops = np.array([getattr(statement.value, "op", "") or "" for statement in statements])
    length = max(_CUT_LENGTHS, key=lambda n: round(float(np.mean(ops[n:] == ops[:-n])), 1))
    starts = range(0, len(statements), length)
    return [Nest(nest.shape, nest.level, statements[start : start + length]) for start in starts]


def schedule(roots: Sequence[Array], within: Task | None = None) -> Schedule:
    """All that `roots` need; or, `within` a repetition, what they need of each round."""
    return _Scheduler(roots, within).run()
