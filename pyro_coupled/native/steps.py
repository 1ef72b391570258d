"""The rows that carry out a schedule."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch

from .carrying import may_overwrite, overwriting
from .code import runtime
from .code.processor import LANES
from .fusion import Nest, Schedule
from .loops import row_of
from .rows import Place, Rounds, Row, element_bytes, item_bytes, number_word, place_of
from .values import KINDS, Array, Assembly, Repetition, Routine, Shared, Subprogram, Task, Value


def _copy(source: Place, target: Place, array: Array) -> Row:
    return Row(runtime.copy(item_bytes(array.value)), [source, target, array.size])


def _routine_row(task: Routine) -> Row:
    words: list[Any] = []
    for word in task.words:
        if isinstance(word, Array):
            words += [place_of(word), *(s * element_bytes(word.value) for s in word.strides)]
        else:
            words.append(word)
    return Row(task.source, words)


def _subprogram_rows(task: Subprogram) -> Iterator[Row]:
    """Its workspace is a value of ours, which lives only during the call."""
    program, (table,) = task.callee.program, task.callee.tables
    places = table.kernel.places
    frame = Value((-(-table.kernel.size // LANES),), torch.bool)
    for given, own in zip(task.operands, program.inputs, strict=True):
        if own in places:
            yield _copy(place_of(given), Place(frame, places[own]), given)
    yield Row(runtime.repeat(), [table, Place(frame), 1])
    for result, own in zip(task.results, program.outputs, strict=True):
        if own.size:
            yield _copy(Place(frame, places[own.value] + place_of(own).byte), Place(result), own)


def _repetition_rows(task: Repetition, body: Schedule, fast: bool) -> Iterator[Row]:
    def paired(arrays: Sequence[Array]) -> list[tuple[Array, Value]]:
        return [(x, result) for x, result in zip(arrays, task.results, strict=False) if x.size]

    count = task.count.value
    assert isinstance(count, Shared)
    rounds = count.number if count.parameter is None else Rounds(count.parameter)
    yield from (_copy(place_of(x), Place(carried), x) for x, carried in paired(task.operands))
    rows, nexts = rows_of(body.units, body, fast, set()), paired(task.nexts)
    in_place = {x.value: old for x, old in nexts if may_overwrite(old, x.value, body, rows)}
    tables = dict(zip((x.value for x in task.rows), task.results[len(task.nexts) :], strict=True))
    rows = [overwriting(row, in_place | tables) for row in rows]
    rows += [_copy(place_of(x), Place(old), x) for x, old in nexts if x.value not in in_place]
    yield Row(runtime.repeat(), [0, rounds, *map(Place, tables.values())], body=rows)


def rows_of(
    units: Sequence[Nest | Task], plan: Schedule, fast: bool, begun: set[Value]
) -> list[Row]:
    """`begun` holds the assemblies that have been given their base, and gains more."""
    rows: list[Row] = []
    for unit in units:
        if isinstance(unit, Nest):
            row = row_of(unit, plan.stored, fast)
            for value in (statement.value for statement in unit.statements):
                if isinstance(value, Assembly) and value not in begun:
                    begun.add(value)
                    if value.base and value.base.number is not None and value not in row.complete:
                        words = [number_word(value.base.number, KINDS[value.dtype]), Place(value)]
                        rows.append(Row(runtime.fill(item_bytes(value)), [*words, value.size]))
            rows.append(row)
        elif isinstance(unit, Routine):
            rows.append(_routine_row(unit))
        elif isinstance(unit, Subprogram):
            rows += _subprogram_rows(unit)
        else:
            assert isinstance(unit, Repetition)
            rows += _repetition_rows(unit, plan.bodies[unit], fast)
    return rows
