"""The few kinds of computation to which a tape is lowered.

A `Value` is a contiguous block of numbers for one chain. An `Array` looks at one through strides,
as a tensor does at its storage, so that views and broadcasts cost nothing.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..trace.tape import Node
from .code.writer import Source

Shape = tuple[int, ...]
KINDS = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "i64",
    torch.int32: "i32",
    torch.bool: "i1",
}
_CLOCK = itertools.count()  # what is born later has a larger number, which orders a computation


def contiguous_strides(shape: Shape) -> Shape:
    strides, step = [], 1
    for size in reversed(shape):
        strides.append(step)
        step *= size
    return tuple(reversed(strides))


@dataclass(eq=False)
class Value:
    """As it stands, an input of the program."""

    shape: Shape
    dtype: torch.dtype
    born: int = field(default_factory=_CLOCK.__next__, kw_only=True)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> "Array":
        return Array(self, self.shape, contiguous_strides(self.shape), 0)


@dataclass(eq=False)
class Shared(Value):
    """The same for all chains: a `number`, a contiguous `tensor`, or a program's `parameter`."""

    number: Any = None
    tensor: Tensor | None = None
    parameter: int | None = None


@dataclass(eq=False)
class Round(Shared):
    """Within a repetition, the number of rounds so far times `step`."""

    step: int = 1


class Array(NamedTuple):
    value: Value
    shape: Shape
    strides: Shape
    offset: int

    @property
    def dtype(self) -> torch.dtype:
        return self.value.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def number(self) -> Any:
        """What every element is for every chain, or None if that is not known."""
        return self.value.number if isinstance(self.value, Shared) else None

    @property
    def is_shared(self) -> bool:
        return isinstance(self.value, Shared)

    @property
    def is_contiguous(self) -> bool:
        layout = zip(self.shape, self.strides, contiguous_strides(self.shape), strict=True)
        return all(size == 1 or stride == usual for size, stride, usual in layout)

    def varies_along(self, dims: Iterable[int]) -> bool:
        return any(self.strides[dim] and self.shape[dim] > 1 for dim in dims)

    def expand(self, shape: Sequence[int]) -> "Array":
        if shape == self.shape:
            return self
        own = [0 if size == 1 else s for size, s in zip(self.shape, self.strides, strict=True)]
        strides = (*[0] * (len(shape) - len(own)), *own)
        return Array(self.value, tuple(shape), strides, self.offset)

    def axes(self, dims: Sequence[int]) -> "Array":
        """Those dimensions in that order, at the first place of the others."""
        shape, strides = (tuple(row[dim] for dim in dims) for row in (self.shape, self.strides))
        return Array(self.value, shape, strides, self.offset)

    def squeezed(self) -> "Array":
        return self.axes([dim for dim, size in enumerate(self.shape) if size != 1])

    def transposed(self, first: int = -2, second: int = -1) -> "Array":
        dims = [*range(len(self.shape))]
        dims[first], dims[second] = dims[second], dims[first]
        return self.axes(dims)

    def unsqueezed(self, dim: int) -> "Array":
        dim %= len(self.shape) + 1
        shape, strides = (
            (*row[:dim], new, *row[dim:]) for row, new in ((self.shape, 1), (self.strides, 0))
        )
        return Array(self.value, shape, strides, self.offset)

    def sliced(self, dim: int, where: slice) -> "Array":
        places, shape, strides = range(self.shape[dim])[where], [*self.shape], [*self.strides]
        shape[dim], strides[dim] = len(places), strides[dim] * places.step
        offset = self.offset + self.strides[dim] * places.start
        return Array(self.value, tuple(shape), tuple(strides), offset)

    def selected(self, dim: int, place: int) -> "Array":
        dim %= len(self.shape)
        offset = self.offset + self.strides[dim] * range(self.shape[dim])[place]
        rest = self.axes([other for other in range(len(self.shape)) if other != dim])
        return rest._replace(offset=offset)

    def flipped(self, *dims: int) -> "Array":
        array = self
        for dim in dims:
            array = array.sliced(dim, slice(None, None, -1))
        return array

    def diagonal(self, shift: int, first: int, second: int) -> "Array":
        rank = len(self.shape)
        first, second = first % rank, second % rank
        corner = self.sliced(first, slice(max(0, -shift), None))
        corner = corner.sliced(second, slice(max(0, shift), None))
        rest = corner.axes([dim for dim in range(rank) if dim not in (first, second)])
        shape = (*rest.shape, min(corner.shape[first], corner.shape[second]))
        strides = (*rest.strides, corner.strides[first] + corner.strides[second])
        return Array(self.value, shape, strides, corner.offset)

    def viewed(self, shape: Shape) -> "Array | None":
        """The same elements in another shape, if strides can say that."""
        if self.size == 0:
            return Array(self.value, shape, (0,) * len(shape), 0)
        old = self.squeezed()
        runs = [*zip(old.shape, old.strides, strict=True)]
        left, step, strides = 1, 0, []
        for size in reversed(shape):
            if left == 1 and size > 1:
                left, step = runs.pop()
            while left % size and runs and runs[-1][1] == step * left:
                left *= runs.pop()[0]
            if left % size:
                return None
            strides.append(step if size > 1 else 0)
            left, step = left // size, step * size
        return Array(self.value, shape, tuple(reversed(strides)), self.offset)

    def is_inside(self) -> bool:
        """Whether it looks only at its value's own numbers."""
        reach = [(size - 1) * s for size, s in zip(self.shape, self.strides, strict=True)]
        first = self.offset + sum(step for step in reach if step < 0)
        last = self.offset + sum(step for step in reach if step > 0)
        return self.size == 0 or first >= 0 and last < self.value.size


@dataclass(eq=False)
class Map(Value):
    """A primitive, applied to operands of the value's own shape."""

    op: str
    operands: tuple[Array, ...]


@dataclass(eq=False)
class Gather(Value):
    """Each element of `source`, or rather the one `shift` places further on in its value."""

    source: Array
    shift: Array


class Piece(NamedTuple):
    """`source`, written at those strides and offset, each element `shift` places further on."""

    source: Array
    strides: Shape
    offset: int = 0
    shift: Array | None = None


@dataclass(eq=False)
class Assembly(Value):
    """`base`, with pieces combined into it by the primitive `op`, or else written over it.

    A reduction is one piece with strides of zero. Without a base, the pieces cover every place.
    """

    base: Array | None
    op: str | None
    pieces: tuple[Piece, ...]


@dataclass(eq=False)
class Task:
    """Work that takes whole arrays, and is fused with nothing."""

    operands: list[Array]
    results: list[Value] = field(default_factory=list, kw_only=True)
    born: int = field(default_factory=_CLOCK.__next__, kw_only=True)

    def result(self, shape: Shape, dtype: Any) -> Array:
        self.results.append(Result(shape, dtype, self))
        return self.results[-1].whole()


@dataclass(eq=False)
class Result(Value):
    task: Task


@dataclass(eq=False)
class Routine(Task):
    """One step. Among its `words`, an array stands for its address and strides."""

    source: Source
    words: list[Array | int]
    cycles: float
    is_random: bool = False


@dataclass(eq=False)
class Subprogram(Task):
    """Another compiled program, which is one kernel."""

    callee: Any


@dataclass(eq=False)
class Repetition(Task):
    """The results start as the operands, and become `nexts` as often as `count` says.

    Of what `nexts` need, whatever was born after the task is worked out in every round.
    """

    count: Array
    nexts: list[Array] = field(default_factory=list)
    rows: list[Array] = field(default_factory=list)  # each round writes one, of each later result


@dataclass(eq=False)
class InTorch(Task):
    """An operation with no rule. `parts` are the nodes that pick its results, if it has several."""

    node: Node
    parts: list[Node]
