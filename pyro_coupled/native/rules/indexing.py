"""Reading and writing at indices. A constant index is checked here, and any other as it is used."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...trace.tape import Node, op_name
from ..graph import Graph, broadcast_shape
from ..values import Array, Shape, Shared
from . import Rule, for_each
from .arranging import piece_at, places_of

_MOST_CHOICES = 6  # up to here, trying each in turn is quicker than the processor's gather


class _Index(NamedTuple):
    places: Array
    extent: int
    stride: int
    wraps: bool  # whether a negative index counts from the end


def _known(x: Array) -> Tensor | None:
    """The tensor that `x` is for every chain, without its broadcasts."""
    if x.number is not None:
        return torch.full([1] * len(x.shape), x.number, dtype=x.dtype, device="cpu")
    if not isinstance(x.value, Shared) or x.value.tensor is None or min(x.strides, default=0) < 0:
        return None
    shape = [size if stride else 1 for size, stride in zip(x.shape, x.strides, strict=True)]
    block = x.value.tensor
    return block.as_strided(shape, x.strides, block.storage_offset() + x.offset)


def _checked(graph: Graph, index: _Index) -> Array:
    places = graph.cast(index.places, torch.int64)
    if index.wraps:
        below = graph.map("lt", places, 0)
        places = graph.map("where", below, graph.map("add", places, index.extent), places)
    return graph.map("checked", places, index.extent)


def _shift(graph: Graph, indices: Sequence[_Index], shape: Shape) -> Array:
    """How many places beyond the first the indices lead."""
    table, varying = torch.zeros((), dtype=torch.int64, device="cpu"), []
    for index in indices:
        known = _known(index.places)
        if known is None:
            varying.append(graph.map("mul", _checked(graph, index), index.stride))
            continue
        if ((known >= index.extent) | (known < (-index.extent if index.wraps else 0))).any():
            raise IndexError(f"a constant index is outside a dimension of size {index.extent}")
        table = table + known.long() % index.extent * index.stride
    add = functools.partial(graph.map, "add")
    return functools.reduce(add, varying, graph.constant(table)).expand(shape)


def _has_few_choices(indices: Sequence[_Index]) -> bool:
    return (
        len(indices) == 1 and not indices[0].places.is_shared and indices[0].extent <= _MOST_CHOICES
    )


def _read(graph: Graph, first: Array, indices: Sequence[_Index]) -> Array:
    """`first` is what would be read if every index were 0."""
    if not _has_few_choices(indices):
        return graph.gather(first, _shift(graph, indices, first.shape))
    places, found = _checked(graph, indices[0]), first
    for choice in range(1, indices[0].extent):
        other = first._replace(offset=first.offset + choice * indices[0].stride)
        found = graph.map("where", graph.map("eq", places, choice), other, found)
    return found


def _written(
    graph: Graph, base: Array, first: Array, indices: Sequence[_Index], new: Array, add: bool
) -> Array | None:
    """`first` is where `new` would go if every index were 0."""
    new = graph.cast(new, base.dtype)
    if add and base.dtype == torch.bool:
        return None
    if first.size == 0:
        return base
    if add and _has_few_choices(indices):
        places, pieces = _checked(graph, indices[0]), []
        for choice in range(indices[0].extent):
            part = graph.map("where", graph.map("eq", places, choice), new, 0)
            place = first._replace(offset=first.offset + choice * indices[0].stride)
            pieces.append(piece_at(place, part))
    else:
        pieces = [piece_at(first, new, _shift(graph, indices, first.shape))]
    return graph.assemble(base, base, "add" if add else None, pieces)


def _advanced(graph: Graph, x: Array, given: list[Any]) -> tuple[Array, list[_Index]] | None:
    """NumPy's rules of indexing with arrays, as the first element and the indices."""
    by_dim: list[Array | None] = []
    for index in given:
        if index is not None and index.dtype == torch.bool:
            mask = _known(index)
            if mask is None or not index.shape:
                return None
            by_dim += map(graph.constant, mask.expand(index.shape).nonzero().unbind(1))
        else:
            by_dim.append(index)
    used = {dim: index for dim, index in enumerate(by_dim) if index is not None}
    block, rest = (
        broadcast_shape([i.shape for i in used.values()]),
        x.axes([dim for dim in range(len(x.shape)) if dim not in used]),
    )
    at = min(used) if max(used) - min(used) + 1 == len(used) else 0
    shape = (*rest.shape[:at], *block, *rest.shape[at:])
    strides = (*rest.strides[:at], *[0] * len(block), *rest.strides[at:])
    indices = []
    for dim, index in used.items():
        for _ in rest.shape[at:]:
            index = index.unsqueezed(-1)
        indices.append(_Index(index.expand(shape), x.shape[dim], x.strides[dim], wraps=True))
    return Array(x.value, shape, strides, x.offset), indices


def _index(graph: Graph, node: Node, x: Array, given: list[Any]) -> Array | None:
    plan = _advanced(graph, x, given)
    return plan and _read(graph, *plan)


def _index_put(
    graph: Graph, node: Node, x: Array, given: list[Any], new: Array, accumulate: bool = False
) -> Array | None:
    plan = _advanced(graph, places_of(node), given)
    if plan is None or len(new.shape) > len(plan[0].shape):
        return None
    return _written(graph, x, *plan, new, accumulate)


def _along(x: Array, dim: int, index: Array) -> tuple[Array, list[_Index]]:
    """As `torch.gather` takes them: `index` says the place along `dim`, and has the whole shape."""
    if not x.shape:
        return x.expand(index.shape), [_Index(index, 1, 0, wraps=False)]
    strides = [*x.strides]
    strides[dim] = 0
    first = Array(x.value, index.shape, tuple(strides[: len(index.shape)]), x.offset)
    return first, [_Index(index, x.shape[dim], x.strides[dim], wraps=False)]


def _lined_up(index: Array, shape: Shape, dim: int) -> Array:
    """A vector of indices along `dim`, broadcast along the other dimensions of `shape`."""
    if not shape:
        return index.axes(())
    sizes, strides = [*shape], [0] * len(shape)
    sizes[dim], strides[dim] = index.size, index.strides[0] if index.shape else 0
    return Array(index.value, tuple(sizes), tuple(strides), index.offset)


def _gather(graph: Graph, node: Node, x: Array, dim: int, index: Array, **_: Any) -> Array:
    if op_name(node.op) == "index_select":
        index = _lined_up(index, x.shape, dim)
    return _read(graph, *_along(x, dim, index))


def _scatter(
    graph: Graph, node: Node, x: Array, dim: int, index: Array, new: Any, **options: Any
) -> Array | None:
    name = op_name(node.op)
    if options or not x.shape:
        return None
    if not isinstance(new, Array):
        new = graph.number(new, x.dtype)
    if name.startswith("index"):
        index = _lined_up(index, x.shape, dim)
    elif new.shape:
        new = new._replace(shape=index.shape, strides=new.strides[: len(index.shape)])
    first, indices = _along(places_of(node), dim, index)
    if name == "index_fill":
        indices = [indices[0]._replace(wraps=True)]
    return _written(graph, x, first, indices, new, add=name.endswith("add"))


RULES: dict[str, Rule] = {
    "index": _index,
    "index_put": _index_put,
    **for_each(("gather", "index_select"), _gather),
    **for_each(("scatter", "scatter_add", "index_add", "index_copy", "index_fill"), _scatter),
}
