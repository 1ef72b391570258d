"""The rows of a kernel's table, before its values have their places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .code.processor import LANES
from .code.writer import BYTES, Source, number_bytes
from .values import KINDS, Array, Shared, Value


class Place(NamedTuple):
    """A word that will be an address."""

    value: Value
    byte: int = 0


@dataclass
class Row:
    """A step and its words. With a `body`, the first word will be the address of its table."""

    source: Source
    words: list[Any]
    body: list["Row"] | None = None
    complete: set[Value] = field(default_factory=set)  # assemblies that need no filling first


def element_bytes(value: Value) -> int:
    return item_bytes(value) * (1 if isinstance(value, Shared) else LANES)


def place_of(array: Array) -> Place:
    if not array.is_inside():
        raise RuntimeError("an array reaches outside its value")
    return Place(array.value, array.offset * element_bytes(array.value))


def number_word(number: Any, kind: str) -> int:
    return int.from_bytes(number_bytes(number, kind).ljust(8, b"\0"), "little", signed=True)


class Rounds(NamedTuple):
    """A word that will be the number in a parameter."""

    parameter: int


def item_bytes(value: Value) -> int:
    return BYTES[KINDS[value.dtype]]


def every_row(rows: Sequence[Row]) -> Iterator[Row]:
    for row in rows:
        yield row
        yield from every_row(row.body or ())


def values_of(rows: Sequence[Row]) -> dict[Value, None]:
    """Those in the workspace, in the order of their first use."""
    places = (word for row in every_row(rows) for word in row.words if isinstance(word, Place))
    return {place.value: None for place in places if not isinstance(place.value, Shared)}
