"""Handing values from one round of a repetition to the next without a copy, where that is safe."""

from collections.abc import Sequence
from dataclasses import replace

from .fusion import Nest, Schedule, Statement
from .rows import Place, Row, values_of
from .values import Gather, Value


def _is_read_in_time(nest: Nest, old: Value, new: Value) -> bool:
    """Whether the nest reads each element of `old` just before it writes that of `new`, if ever."""
    same_element, is_written = new.whole()._replace(value=old), False
    for statement in nest.statements:
        if _gathers_from(statement, old):
            return False
        reads = [array for array in statement.operands() if array.value is old]
        if any(is_written or array != same_element for array in reads):
            return False
        is_written = is_written or statement.value is new
    return True


def _gathers_from(statement: Statement, value: Value) -> bool:
    return isinstance(statement.value, Gather) and statement.value.source.value is value


def may_overwrite(old: Value, new: Value, body: Schedule, rows: Sequence[Row]) -> bool:
    """Whether `new`, a copy that `rows` only write, can take the place of the round's `old`."""
    writers = [number for number, row in enumerate(rows) if new in values_of([row])]
    if len(writers) != 1 or old in values_of(rows[writers[0] + 1 :]):
        return False
    nests = (unit for unit in body.units if isinstance(unit, Nest))
    (nest,) = (nest for nest in nests if any(s.value is new for s in nest.statements))
    return _is_read_in_time(nest, old, new)


def overwriting(row: Row, old_by_new: dict[Value, Value]) -> Row:
    words = [
        Place(old_by_new.get(word.value, word.value), word.byte)
        if isinstance(word, Place)
        else word
        for word in row.words
    ]
    return replace(row, words=words)
