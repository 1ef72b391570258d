"""Identities that spare work. Outside a fast graph, only the rounding of a sum may change."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch

from .values import Array, Assembly, Map, Piece, Shape, Value, contiguous_strides

_RIGHT_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "and": True, "or": False}
_COMMUTATIVE = ("add", "mul", "and", "or")
_DEEPEST = 20  # how far a sum is followed into the operations under it


class Maker(Protocol):
    """What makes the simpler values. A `Graph` is one."""

    fast: bool

    def number(self, number: Any, dtype: torch.dtype, shape: Shape = ()) -> Array: ...

    def map(self, op: str, *operands: Any, dtype: torch.dtype | None = None) -> Array: ...

    def reduce(self, op: str, x: Array, dims: Sequence[int]) -> Array: ...

    @property
    def assemble(self) -> Callable[..., Array]: ...


def _parts(x: Array, *ops: str) -> list[Array] | None:
    """The operands, arranged as `x` is, if it is the whole result of one of `ops`."""
    value = x.value
    if not isinstance(value, Map) or value.op not in ops or x.offset:
        return None
    own = {
        pair: dim for dim, pair in enumerate(zip(value.shape, value.whole().strides, strict=True))
    }
    dims = [
        own.get((size, stride), -1) if size > 1 and stride else None
        for size, stride in zip(x.shape, x.strides, strict=True)
    ]
    if sorted(dim for dim in dims if dim is not None) != [*range(len(value.shape))]:
        return None
    return [
        Array(a.value, x.shape, tuple(0 if d is None else a.strides[d] for d in dims), a.offset)
        for a in value.operands
    ]


def _extent(x: Array) -> int:
    """How many different numbers it holds."""
    count = 1
    for size, stride in zip(x.shape, x.strides, strict=True):
        count *= size if stride else 1
    return count


def _scaled(graph: Maker, factor: Array, x: Array) -> Array | None:
    """`factor * x` with the small factors multiplied first."""
    if _extent(factor) >= _extent(x):
        return None
    if negated := _parts(x, "neg"):
        return graph.map("mul", graph.map("neg", factor), negated[0])
    parts = sorted(_parts(x, "mul") or (), key=_extent)
    if parts and _extent(parts[0]) * _extent(factor) < _extent(x):
        return graph.map("mul", graph.map("mul", factor, parts[0]), parts[1])
    return None


def _regrouped(graph: Maker, op: str, operands: Sequence[Array]) -> Array | None:
    if op == "div" and (_extent(operands[1]) < _extent(operands[0])):
        return graph.map("mul", operands[0], graph.map("div", 1.0, operands[1]))
    if op == "mul":
        return _scaled(graph, *sorted(operands, key=_extent))
    if op == "neg":
        return _scaled(graph, graph.number(-1, operands[0].dtype, operands[0].shape), operands[0])
    return None


def simplified(graph: Maker, op: str, operands: list[Array], dtype: torch.dtype) -> Array | None:
    first, last = operands[0], operands[-1]
    if op == "where":
        if first.number is not None:
            return operands[1] if first.number else last
        return last if operands[1] == last else None
    if op == "cast" and first.number is not None:
        number = torch.tensor(first.number, dtype=first.dtype).to(dtype).item()
        return graph.number(number, dtype)
    if op == "neg" and first.number is not None:
        return graph.number(-first.number, dtype)
    if op in ("neg", "abs") and (negated := _parts(first, "neg")):
        return negated[0] if op == "neg" else graph.map("abs", negated[0])
    for a, b in [(first, last), (last, first)] if op in _COMMUTATIVE else [(first, last)]:
        if op in _RIGHT_NEUTRAL and b.number == _RIGHT_NEUTRAL[op]:
            return a
        if op == "mul" and b.number == -1:
            return graph.map("neg", a)
        if op in ("add", "sub") and (negated := _parts(b, "neg")):
            return graph.map("sub" if op == "add" else "add", a, negated[0])
    return _regrouped(graph, op, operands) if graph.fast and dtype.is_floating_point else None


def factored_sum(graph: Maker, x: Array, dims: Sequence[int]) -> Array | None:
    """A sum that leaves outside the terms and factors that are the same all along it."""
    layers: list[tuple[str, list[Array], int]] = []
    while len(layers) < _DEEPEST and (parts := _parts(x, "neg", "mul", "div", "add", "sub")):
        assert isinstance(x.value, Map)
        op, varying = x.value.op, [i for i, part in enumerate(parts) if part.varies_along(dims)]
        if len(varying) != 1 or op == "div" and (varying != [0] or not x.dtype.is_floating_point):
            break
        layers.append((op, parts, varying[0]))
        x = parts[varying[0]]
    if not layers or len(layers) == _DEEPEST:
        return None
    total = graph.reduce("add", x, dims)
    for op, parts, inner in reversed(layers):
        outside = "add" if op in ("add", "sub") else "maximum"  # that of equal numbers is any one
        others = (
            total if i == inner else graph.reduce(outside, p, dims) for i, p in enumerate(parts)
        )
        total = graph.map(op, *others)
    return total


def stacked_scalars(value: Value, most: int) -> list[Array]:
    """The scalars of which `value` is a stack, if it is one of at most so many."""
    if isinstance(value, Assembly) and value.base is None and len(value.pieces) <= most:
        if all(not piece.source.shape and piece.shift is None for piece in value.pieces):
            return [piece.source for piece in value.pieces]
    return []


def unassembled(x: Array) -> Array:
    """The piece itself, if `x` looks at just one of those that were joined."""
    value, inner = x.value, x.squeezed()
    if not isinstance(value, Assembly) or value.base is not None:
        return x
    wanted = sorted(zip(inner.strides, inner.shape, strict=True))
    for piece in (piece for piece in value.pieces if piece.offset == x.offset):
        if (
            piece.shift is None
            and sorted(zip(piece.strides, piece.source.shape, strict=True)) == wanted
        ):
            own = dict(zip(piece.strides, piece.source.strides, strict=True))
            strides = (own[s] if n > 1 else 0 for n, s in zip(x.shape, x.strides, strict=True))
            return Array(piece.source.value, x.shape, tuple(strides), piece.source.offset)
    return x


def merged_sum(graph: Maker, a: Array, b: Array) -> Array | None:
    """`a + b` as one assembly, if both are scattered into zeros, as gradients of indexing are."""
    pieces: list[Piece] = []
    for x in (a, b):
        value = x.value
        if not isinstance(value, Assembly) or value.op != "add" or value.base is None:
            return None
        if value.base.number != 0 or (x.shape, x.offset) != (value.shape, 0):
            return None
        if x.strides != contiguous_strides(x.shape):
            return None
        pieces += value.pieces
    return (
        graph.assemble(a, graph.number(0, a.dtype), "add", pieces) if a.shape == b.shape else None
    )
