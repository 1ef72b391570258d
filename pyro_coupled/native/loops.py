"""Writing a nest of fused statements as one step."""

from typing import Any

from .code.primitives import PRIMITIVES
from .code.runtime import FAULT, ROUND
from .code.writer import BYTES, Register, Step
from .fusion import Nest, Statement, is_elementwise_read
from .graph import neutral
from .rows import Row, element_bytes, number_word, place_of
from .values import KINDS, Array, Assembly, Gather, Map, Round, Value

# Other numbers are words of the table, so that steps which differ only in them are one.
_WRITTEN_NUMBERS = (0, 1, -1, 2, 0.5, float("inf"), -float("inf"))
_SHORT_LOOP, _MUCH_LONGER = 8, 4  # rounds; a loop so many times as long is moved inside it


def _target(statement: Statement) -> Array:
    piece = statement.piece
    if piece is None:
        return statement.value.whole()
    return Array(statement.value, piece.source.shape, piece.strides, piece.offset)


def _combiner(statement: Statement) -> str | None:
    value = statement.value
    return value.op if isinstance(value, Assembly) and not statement.is_base else None


def _loops(shape: tuple[int, ...], arrays: list[Array]) -> list[tuple[int, int]]:
    """From the outermost, each loop's rounds and the dimension whose strides it takes."""
    loops: list[tuple[int, int]] = []
    for dim, size in enumerate(shape):
        if loops and all(x.strides[dim - 1] == x.strides[dim] * size for x in arrays):
            size *= loops.pop()[0]
        loops.append((size, dim))
    return loops


def _long_one_inside(loops: list[tuple[int, int]]) -> list[tuple[int, int]]:
    if not loops or loops[-1][0] >= _SHORT_LOOP or max(loops)[0] < _MUCH_LONGER * loops[-1][0]:
        return loops
    return [*(loop for loop in loops if loop != max(loops)), max(loops)]


def _is_indexed(statement: Statement) -> bool:
    if statement.piece is None:
        return isinstance(statement.value, Gather)
    return statement.piece.shift is not None


class _NestWriter:
    def __init__(self, nest: Nest, stored: set[Value], fast: bool) -> None:
        self._statements, self._stored = nest.statements, stored
        self._step, self._words = Step(fast), list[Any]()
        self._own = {statement.value for statement in nest.statements}
        operands = (array for statement in nest.statements for array in statement.operands())
        self._loaded = [*{array: None for array in operands if not self._is_fused(array)}]
        sources = [s.value.source for s in nest.statements if isinstance(s.value, Gather)]
        targets = [_target(s) for s in nest.statements if s.piece or s.value in stored]
        walked = (x for x in (*self._loaded, *sources, *targets) if x.number is None)
        self._arrays = [x for x in dict.fromkeys(walked) if not isinstance(x.value, Round)]
        self._loops = _loops(nest.shape, self._arrays)
        # A row that an index picks is taken whole, or additions to it would wait for each other.
        if not any(map(_is_indexed, nest.statements)):
            self._loops = _long_one_inside(self._loops)
        self._pointers: dict[Array, Register] = {}
        self._registers: dict[Any, Register] = {}
        self._totals: dict[Statement, Register] = {}
        self._complete: set[Value] = set()

    def _is_fused(self, array: Array) -> bool:
        return array.value in self._own and is_elementwise_read(array)

    def _word(self, word: int, kind: str = "i64") -> Register:
        self._words.append(word)
        return self._step.word(kind)

    def _pointer(self, array: Array) -> Register:
        if array not in self._pointers:
            self._words.append(place_of(array))
            self._pointers[array] = self._step.address(array.is_shared)
        return self._pointers[array]

    def _stride(self, array: Array, dim: int) -> Register | int:
        stride, size = array.strides[dim], element_bytes(array.value)
        return stride * size if stride in (0, 1) else self._word(stride * size)

    def _depth(self, array: Array) -> int:
        """Inside how many loops its place is settled."""
        moving = [depth for depth, (_, dim) in enumerate(self._loops, 1) if array.strides[dim]]
        return max(moving, default=0)

    def _load(self, array: Array) -> Register:
        kind, number = KINDS[array.dtype], array.number
        if isinstance(array.value, Round):
            return self._step.context.at(ROUND).load(kind, False) * self._word(array.value.step)
        if number is None:
            return self._pointer(array).load(kind, vector=not array.is_shared)
        if number in _WRITTEN_NUMBERS:
            return self._step.constant(number, kind)
        return self._word(number_word(number, kind), kind)

    def _read(self, array: Array, vector: bool = True) -> Register:
        key = array.value if self._is_fused(array) else array
        if key not in self._registers:
            self._registers[key] = self._load(array)
        register = self._registers[key]
        return register.spread() if vector and not register.vector else register

    def _shifted(self, array: Array, shift: Array | None) -> Register:
        pointer = self._pointer(array)
        if shift is None:
            return pointer
        offset = self._read(shift, vector=False) * element_bytes(array.value)
        if offset.vector and not array.is_shared:
            offset = offset + self._step.lane_numbers() * BYTES[KINDS[array.dtype]]
        return pointer.at(offset)

    def _checked(self, index: Register, extent: Register) -> Register:
        """An index that is safe to use. A fast step only steers, and so reports nothing."""
        outside, step = (index < 0) | (index >= extent), self._step
        if not step.fast:
            with step.only_if(outside.any()):
                step.context.at(FAULT).store(step.constant(1, "i64", vector=False))
        return outside.select(0, index)

    def _compute(self, value: Value) -> Register:
        kind = KINDS[value.dtype]
        if isinstance(value, Gather):
            place = self._shifted(value.source, value.shift)
            if value.source.is_shared and not place.vector:
                return place.load(kind, vector=False).spread()
            return place.load(kind)
        assert isinstance(value, Map)
        operands = [self._read(operand) for operand in value.operands]
        if value.op == "cast":
            return operands[0].to(kind)
        return (self._checked if value.op == "checked" else PRIMITIVES[value.op].write)(*operands)

    def _is_whole_reduction(self, statement: Statement) -> bool:
        """Whether each place of the assembly is written just once, and by this piece alone."""
        value, target = statement.value, _target(statement)
        assert isinstance(value, Assembly) and value.op and statement.piece
        outer = self._loops[: self._depth(target)]
        places = 1
        for size, dim in outer:
            places *= size if target.strides[dim] else 0
        starts_neutral = value.base and value.base.number == neutral(value.op, value.dtype)
        alone = len(value.pieces) == 1 and statement.piece.shift is None
        return bool(starts_neutral) and alone and places == value.size

    def _write(self, statement: Statement, register: Register) -> None:
        place = self._shifted(_target(statement), statement.piece and statement.piece.shift)
        if op := _combiner(statement):
            if self._is_whole_reduction(statement):
                self._complete.add(statement.value)
            else:
                register = PRIMITIVES[op].write(place.load(register.kind), register)
        place.store(register)

    def _body(self) -> None:
        for statement in self._statements:
            if statement.piece is None:
                self._registers[statement.value] = register = self._compute(statement.value)
                if statement.value in self._stored:
                    self._write(statement, register)
            elif statement in self._totals:
                combine = PRIMITIVES[_combiner(statement) or ""].write
                source = self._read(statement.piece.source)
                self._totals[statement] = combine(self._totals[statement], source)
            else:
                self._write(statement, self._read(statement.piece.source))

    def _nest(self, depth: int, counts: list[Register], strides: dict[Array, list[Any]]) -> None:
        if depth == len(self._loops):
            self._body()
            return
        for array in self._loaded:
            if self._depth(array) == depth:
                self._read(array)
        begun = []
        for statement in self._statements:
            op, value = _combiner(statement), statement.value
            if op and statement.piece and not statement.piece.shift:
                if self._depth(_target(statement)) == depth:
                    start = neutral(op, value.dtype)
                    self._totals[statement] = self._step.constant(start, KINDS[value.dtype])
                    begun.append(statement)
        outer, summed = self._pointers, [*self._totals]
        with self._step.loop(counts[depth], [*self._totals.values()]) as loop:
            self._totals = dict(zip(summed, loop.carried, strict=True))
            self._pointers = {
                array: pointer.at(loop.index * strides[array][depth])
                if array.strides[self._loops[depth][1]]
                else pointer
                for array, pointer in outer.items()
            }
            self._nest(depth + 1, counts, strides)
            loop.carried = [self._totals[statement] for statement in summed]
        self._pointers, self._totals = outer, dict(zip(summed, loop.carried, strict=True))
        for statement in begun:
            self._write(statement, self._totals.pop(statement))

    def row(self) -> Row:
        counts, strides = [self._word(size) for size, _ in self._loops], {}
        for array in self._arrays if self._loops else ():
            self._pointer(array)
            strides[array] = [self._stride(array, dim) for _, dim in self._loops]
        self._nest(0, counts, strides)
        return Row(self._step.finished(), self._words, complete=self._complete)


def row_of(nest: Nest, stored: set[Value], fast: bool) -> Row:
    return _NestWriter(nest, stored, fast).row()
