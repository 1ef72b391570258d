"""Views, and operations that only put numbers in other places."""

import itertools
from collections.abc import Callable
from typing import Any

import torch

from ...trace.tape import Node, op_name
from ..algebra import unassembled
from ..graph import Graph
from ..values import Array, Piece, Value
from . import Rule, for_each


def places_of(node: Node) -> Array:
    """Views of this say where in the node's result their elements lie."""
    assert node.dtype is not None
    return Value(node.shape, node.dtype).whole()


def piece_at(place: Array, source: Array, shift: Array | None = None) -> Piece:
    return Piece(source.expand(place.shape), place.strides, place.offset, shift)


def _reshape(graph: Graph, node: Node, x: Array, *_: Any) -> Array:
    return graph.reshape(x, node.shape)


def _slice(x: Array, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Array:
    return x.sliced(dim, slice(start, end, step))


def _diagonal(x: Array, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Array:
    return x.diagonal(offset, dim1, dim2)


def _unfold(x: Array, dim: int, size: int, step: int) -> Array:
    if not x.shape:
        return x.unsqueezed(0)
    starts = x.sliced(dim, slice(0, x.shape[dim] - size + 1, step))
    return Array(x.value, (*starts.shape, size), (*starts.strides, x.strides[dim]), x.offset)


_VIEWS: dict[str, Callable[..., Array]] = {
    "select": Array.selected,
    "slice": _slice,
    "diagonal": _diagonal,
    "diagonal_copy": _diagonal,
    "unfold": _unfold,
    "permute": Array.axes,
    "transpose": lambda x, first, second: x.transposed(first, second) if x.shape else x,
    "t": lambda x: x.transposed() if len(x.shape) == 2 else x,
    "flip": lambda x, dims: x.flipped(*dims) if x.shape else x,
}


def _view(graph: Graph, node: Node, x: Array, *args: Any, **kwargs: Any) -> Array:
    return unassembled(_VIEWS[op_name(node.op)](x, *args, **kwargs))


def _embed(graph: Graph, node: Node, x: Array, _: list[int], *where: int) -> Array:
    """The adjoint of a view."""
    places = places_of(node)
    place = _VIEWS[op_name(node.op).removesuffix("_backward")](places, *where)
    return graph.assemble(places, graph.number(0, x.dtype), "add", [piece_at(place, x)])


def _overwrite(graph: Graph, node: Node, x: Array, new: Array, *args: Any, **kwargs: Any) -> Array:
    places = places_of(node)
    place = _VIEWS[op_name(node.op).removesuffix("_scatter")](places, *args, **kwargs)
    return graph.assemble(places, x, None, [piece_at(place, graph.cast(new, x.dtype))])


def _unbind(graph: Graph, node: Node, x: Array, dim: int = 0) -> list[Array]:
    return [x.selected(dim, place) for place in range(x.shape[dim])]


def _split(graph: Graph, node: Node, x: Array, sizes: Any, dim: int = 0) -> list[Array]:
    if isinstance(sizes, int):
        sizes = [sizes] * max(1, -(-x.shape[dim] // max(1, sizes)))
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [x.sliced(dim, slice(start, end)) for start, end in ends]


def _concatenate(graph: Graph, node: Node, parts: list[Array], dim: int = 0) -> Array:
    places, start, pieces = places_of(node), 0, []
    if op_name(node.op) == "stack":
        parts = [part.unsqueezed(dim) for part in parts]
    parts = [graph.cast(part, places.dtype) for part in parts if part.size]
    for part in parts:
        pieces.append(piece_at(places.sliced(dim, slice(start, start + part.shape[dim])), part))
        start += part.shape[dim]
    return parts[0] if len(parts) == 1 else graph.assemble(places, None, None, pieces)


def _pad(graph: Graph, node: Node, x: Array, widths: list[int], value: float = 0) -> Array:
    places = place = places_of(node)
    for back, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        x = x.sliced(-back, slice(max(0, -before), max(0, x.shape[-back] + min(0, after))))
        place = place.sliced(-back, slice(max(0, before), max(0, before) + x.shape[-back]))
    return graph.assemble(places, graph.number(value, x.dtype), None, [piece_at(place, x)])


def triangle(graph: Graph, x: Array, lower: bool, diagonal: int = 0) -> Array:
    ones = torch.ones(x.shape[-2:], dtype=torch.bool, device="cpu")
    kept = ones.tril(diagonal) if lower else ones.triu(diagonal)
    return graph.map("where", graph.constant(kept), x, 0)


def _triangle(graph: Graph, node: Node, x: Array, diagonal: int = 0) -> Array:
    return triangle(graph, x, op_name(node.op) == "tril", diagonal)


def _by_table(graph: Graph, node: Node, x: Array, *args: Any, **kwargs: Any) -> Array | None:
    """Torch itself shows where each element goes. A place that none reaches holds zero."""
    if x.size == 0:
        return None
    numbers = torch.arange(1, x.size + 1, dtype=torch.float64, device="cpu").reshape(x.shape)
    table = node.op(numbers, *args, **kwargs).long()
    source = graph.reshape(x, (x.size,))
    shift = graph.constant((table - 1).clamp(min=0) * source.strides[0])
    found = graph.gather(source.selected(0, 0).expand(node.shape), shift)
    return graph.map("where", graph.constant(table > 0), found, 0)


RULES: dict[str, Rule] = {
    **for_each(("reshape", "squeeze", "unsqueeze"), _reshape),
    **for_each(_VIEWS, _view),
    **{f"{name}_backward": _embed for name in ("select", "slice", "diagonal", "unfold")},
    **{f"{name}_scatter": _overwrite for name in ("select", "slice", "diagonal")},
    **for_each(("split", "split_with_sizes"), _split),
    **for_each(("cat", "stack"), _concatenate),
    **for_each(("tril", "triu"), _triangle),
    **for_each(("roll", "repeat", "diag_embed", "rot90"), _by_table),
    "expand": lambda graph, node, x, *_, **__: x.expand(node.shape),
    "unbind": _unbind,
    "constant_pad_nd": _pad,
}
