"""Making values: each distinct one once, and no larger than it has to be."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from . import algebra
from .values import Array, Assembly, Gather, Map, Piece, Shape, Shared, Value, contiguous_strides

_TESTS = {"lt", "le", "gt", "ge", "eq", "ne"}
_NEUTRAL = {"add": 0, "mul": 1, "and": True, "or": False}
_FEW_TERMS = 32  # of a stack of scalars; up to here they are added without being stacked


def broadcast_shape(shapes: Sequence[Shape]) -> Shape:
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return tuple(0 if 0 in sizes else max(sizes) for sizes in zip(*padded, strict=True))


def neutral(op: str, dtype: torch.dtype) -> Any:
    """The number that `op` starts from."""
    if op in _NEUTRAL:
        return _NEUTRAL[op]
    if dtype.is_floating_point:
        return -math.inf if op == "maximum" else math.inf
    if dtype == torch.bool:
        return op == "minimum"
    return torch.iinfo(dtype).min if op == "maximum" else torch.iinfo(dtype).max


def _loop_order(operands: Sequence[Array], dims: Sequence[int]) -> list[int]:
    """`dims` as they lie in the memory of a computed operand, whose loop this one can then join."""
    for operand in operands if len(dims) > 1 else ():
        if isinstance(operand.value, Map | Gather) and all(operand.strides[dim] for dim in dims):
            return sorted(dims, key=lambda dim: -abs(operand.strides[dim]))
    return [*dims]


def _spread(value: Value, dims: Sequence[int], shape: Shape) -> Array:
    """`value`, whose dimensions are `dims` of `shape`, broadcast along the others."""
    own = dict(zip(dims, contiguous_strides(value.shape), strict=True))
    return Array(value, shape, tuple(own.get(dim, 0) for dim in range(len(shape))), 0)


def _varying(operands: Sequence[Array]) -> list[int]:
    dims = range(len(operands[0].shape))
    sizes, strides = operands[0].shape, [operand.strides for operand in operands]
    return _loop_order(operands, [d for d in dims if sizes[d] > 1 and any(s[d] for s in strides)])


class Graph:
    """In a `fast` graph, rounding may change for the sake of speed.

    One that `keeps_signs` leaves eigenvectors to torch, whose signs no other method would repeat.
    """

    def __init__(self, fast: bool, keeps_signs: bool = False) -> None:
        self.fast, self.keeps_signs = fast, keeps_signs
        self._made: dict[Any, Any] = {}
        self._tensors: dict[int, tuple[Tensor, Array]] = {}

    def _once(self, kind: type[Value], *fields: Any) -> Any:
        key = kind, *fields
        if key not in self._made:
            self._made[key] = kind(*fields)
        return self._made[key]

    def number(self, number: Any, dtype: torch.dtype, shape: Shape = ()) -> Array:
        exact = float if dtype.is_floating_point else bool if dtype == torch.bool else int
        key = repr(exact(number)), dtype  # the text tells -0.0 from 0.0
        if key not in self._made:
            self._made[key] = Shared((), dtype, number=exact(number)).whole()
        return self._made[key].expand(shape)

    def constant(self, tensor: Tensor) -> Array:
        if id(tensor) not in self._tensors:
            self._tensors[id(tensor)] = tensor, self._constant(tensor.detach())
        return self._tensors[id(tensor)][1]

    def _constant(self, tensor: Tensor) -> Array:
        shape = tuple(tensor.shape)
        if tensor.numel() <= 1:
            return self.number(tensor.item() if tensor.numel() else 0, tensor.dtype, shape)
        kept = [1 if step == 0 else size for size, step in zip(shape, tensor.stride(), strict=True)]
        block = tensor.as_strided(kept, tensor.stride()).resolve_neg().contiguous()
        first = block.view(-1)[0]
        if first == block.view(-1)[-1] and bool((block == first).all()):
            return self.number(first.item(), tensor.dtype, shape)
        return Shared(tuple(kept), tensor.dtype, tensor=block).whole().expand(shape)

    def map(self, op: str, *operands: Any, dtype: torch.dtype | None = None) -> Array:
        """Operands share one dtype, which plain numbers take on. A condition is the exception."""
        model = next(x for x in reversed(operands) if isinstance(x, Array))
        shape = broadcast_shape([x.shape for x in operands if isinstance(x, Array)])
        arrays = [
            x.expand(shape) if isinstance(x, Array) else self.number(x, dtype or model.dtype, shape)
            for x in operands
        ]
        dtype = dtype or (torch.bool if op in _TESTS else model.dtype)
        if 0 in shape:
            return self.number(0, dtype, shape)
        if (simpler := algebra.simplified(self, op, arrays, dtype)) is not None:
            return simpler.expand(shape)
        dims = _varying(arrays)
        inner = tuple(x.axes(dims) for x in arrays)
        return _spread(self._once(Map, inner[0].shape, dtype, op, inner), dims, shape)

    def cast(self, x: Array, dtype: torch.dtype) -> Array:
        return x if x.dtype == dtype else self.map("cast", x, dtype=dtype)

    def copy(self, x: Array) -> Array:
        """A new contiguous value for each chain."""
        inner = x.squeezed()
        value = Map(inner.shape, x.dtype, "cast", (inner,))
        return Array(value, x.shape, contiguous_strides(x.shape), 0)

    def per_chain(self, x: Array) -> Array:
        return self.copy(x) if x.is_shared else x

    def contiguous(self, x: Array) -> Array:
        return x if x.is_contiguous and not x.is_shared else self.copy(x)

    def reshape(self, x: Array, shape: Shape) -> Array:
        viewed = x.viewed(shape)
        return self.reshape(self.copy(x), shape) if viewed is None else viewed

    def gather(self, source: Array, shift: Array) -> Array:
        if source.number is not None:
            return source
        if shift.number is not None:
            return source._replace(offset=source.offset + shift.number)
        dims = _varying([shift, source])
        inner = source.axes(dims), shift.axes(dims)
        return _spread(self._once(Gather, inner[0].shape, source.dtype, *inner), dims, source.shape)

    def assemble(
        self, like: Array, base: Array | None, op: str | None, pieces: Sequence[Piece]
    ) -> Array:
        """An assembly of the shape and dtype of `like`."""
        ordered = []
        for source, strides, offset, shift in (piece for piece in pieces if piece.source.size):
            dims = _loop_order([source], [d for d, size in enumerate(source.shape) if size > 1])
            if shift is not None and shift.number is not None:
                offset, shift = offset + shift.number, None
            kept = tuple(strides[dim] for dim in dims)
            ordered.append(Piece(source.axes(dims), kept, offset, shift and shift.axes(dims)))
        if not ordered and base is not None:
            return base.expand(like.shape)
        base = base and base.expand(like.shape)
        return self._once(Assembly, like.shape, like.dtype, base, op, tuple(ordered)).whole()

    def reduce(self, op: str, x: Array, dims: Sequence[int]) -> Array:
        """Over `dims`, which stay with size 1."""
        shape = tuple(1 if dim in dims else size for dim, size in enumerate(x.shape))
        start = self.number(neutral(op, x.dtype), x.dtype)
        if x.size == 0:
            return start.expand(shape)
        along = [d for d in dims if x.shape[d] > 1 and (x.strides[d] or op == "mul")]
        copies = math.prod(x.shape[dim] for dim in dims if dim not in along)
        x = x._replace(shape=tuple(x.shape[d] if d in along else n for d, n in enumerate(shape)))
        total = self._reduced(op, x, along, start).expand(shape) if along else x
        return self.map("mul", total, copies) if op == "add" else total

    def _reduced(self, op: str, x: Array, along: list[int], start: Array) -> Array:
        shape = tuple(1 if dim in along else size for dim, size in enumerate(x.shape))
        kept = [d for d in _varying([x]) if d not in along]
        if not kept and x.is_contiguous and x.size == x.value.size and not x.is_shared:
            if terms := algebra.stacked_scalars(x.value, _FEW_TERMS):
                total = terms[0]
                for term in terms[1:]:
                    total = self.map(op, total, term)
                return total
            if isinstance(x.value, Map | Gather) and x.squeezed().shape != x.value.shape:
                return self.reduce(op, x.value.whole(), range(len(x.value.shape))).axes(())
        if op == "add" and (factored := algebra.factored_sum(self, x, along)) is not None:
            return factored
        like = start.expand(tuple(x.shape[dim] for dim in kept))
        strides = (*contiguous_strides(like.shape), *[0] * len(along))
        dims = _loop_order([x], sorted(kept + along))
        own = dict(zip(kept + along, strides, strict=True))
        piece = Piece(x.axes(dims), tuple(own[dim] for dim in dims))
        return _spread(self.assemble(like, start, op, [piece]).value, kept, shape)

    @contextmanager
    def repeating(self) -> Iterator[None]:
        """What is made within belongs to one round, and nothing later may share it."""
        outer = dict(self._made)
        yield
        self._made = outer
