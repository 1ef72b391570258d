"""Reductions and running totals."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ...trace.tape import Node, op_name
from ..code import routines
from ..code.primitives import PRIMITIVES
from ..graph import Graph
from ..values import KINDS, Array, Routine
from . import Rule, for_each
from .pointwise import Term

_REDUCTIONS = {
    "sum": "add",
    "prod": "mul",
    "amax": "maximum",
    "amin": "minimum",
    "all": "and",
    "any": "or",
}
_LONGEST_COMPARED = 64  # each with each, which lanes do sooner than torch sorts or searches
_SCANS = {"cumsum": "add", "cumprod": "mul", "logcumsumexp": "logaddexp"}


def _dims(x: Array, dim: Any) -> list[int]:
    rank = len(x.shape)
    if dim is None or dim == [] or rank == 0:
        return [*range(rank)]
    return sorted({each % rank for each in ([dim] if isinstance(dim, int) else dim)})


def _over_dims(formula: Callable[..., Term | None]) -> Callable[..., Array | None]:
    """The rule for a `formula` of the operand, in the result's dtype, and the dimensions."""

    def rule(graph: Graph, node: Node, x: Array, dim: Any = None, *_: Any, **options: Any) -> Any:
        assert node.dtype is not None
        options = {key: item for key, item in options.items() if key not in ("dtype", "keepdim")}
        result = formula(Term(graph, graph.cast(x, node.dtype)), _dims(x, dim), **options)
        return result and graph.reshape(result.array, node.shape)

    return rule


def _count(x: Term, dims: list[int]) -> int:
    return math.prod(x.array.shape[dim] for dim in dims)


def _mean(x: Term, dims: list[int]) -> Term:
    return x.reduce("add", dims) / _count(x, dims)


def _variance(x: Term, dims: list[int], correction: float | None = None) -> Term:
    offsets = x - _mean(x, dims)
    freedom = _count(x, dims) - (1 if correction is None else correction)
    return (offsets * offsets).reduce("add", dims) / max(0, freedom)


def _logsumexp(x: Term, dims: list[int]) -> Term:
    if len(dims) == 1 and x.array.shape[dims[0]] == 2:
        first, second = (x.array.sliced(dims[0], slice(i, i + 1)) for i in range(2))
        return x.apply("logaddexp", first, second)
    top = x.reduce("maximum", dims)
    top = top.abs().eq(math.inf).where(0.0, top)
    return (x - top).exp().reduce("add", dims).log() + top


def _softmax(x: Term, dims: list[int]) -> Term:
    weights = (x - x.reduce("maximum", dims)).exp()
    return weights * (1 / weights.reduce("add", dims))


def _log_softmax(x: Term, dims: list[int]) -> Term:
    offsets = x - x.reduce("maximum", dims)
    return offsets - offsets.exp().reduce("add", dims).log()


def _softmax_backward(graph: Graph, node: Node, grad: Array, y: Array, dim: int, _: Any) -> Array:
    slope, output, dims = Term(graph, grad), Term(graph, y), _dims(y, dim)
    if "log" in op_name(node.op):
        return (slope - output.exp() * slope.reduce("add", dims)).array
    return (output * (slope - (slope * output).reduce("add", dims))).array


def _norm(graph: Graph, node: Node, x: Array, order: float = 2, *rest: Any, **options: Any) -> Any:
    def formula(x: Term, dims: list[int]) -> Term | None:
        if order == 2:
            return (x * x).reduce("add", dims).sqrt()
        return x.abs().reduce("add", dims) if order == 1 else None

    return _over_dims(formula)(graph, node, x, *rest, **options)


def _extreme(graph: Graph, node: Node, x: Array, dim: Any = None, keepdim: bool = False) -> Any:
    """`max`, `min`, `argmax` and `argmin`. The first extreme, or else the first NaN, is taken."""
    name = op_name(node.op)
    if isinstance(dim, Array):
        return None
    if dim is None:
        x, dim = graph.reshape(x, (x.size,)), 0
    term, dims = Term(graph, x).to(torch.int32 if x.dtype == torch.bool else x.dtype), _dims(x, dim)
    best = term.reduce("maximum" if name.endswith("max") else "minimum", dims)
    if node.dtype is not None and not name.startswith("arg"):
        return graph.reshape(best.to(x.dtype).array, node.shape)
    length = _count(term, dims)
    shape = [length if d in dims else 1 for d in range(len(x.shape))]
    places = graph.constant(torch.arange(length, device="cpu").reshape(shape))
    place = (term.eq(best) | term.ne(term)).where(places, length).reduce("minimum", dims)
    if node.dtype is not None:
        return graph.reshape(place.array, node.shape)
    both = best.to(x.dtype), place
    return [t.array if keepdim or not dims else t.array.selected(dim, 0) for t in both]


def _scan(graph: Graph, node: Node, x: Array, dim: int, **_: Any) -> Array:
    assert node.dtype is not None
    x, op = graph.cast(x, node.dtype), _SCANS[op_name(node.op)]
    if not x.shape or x.shape[dim] == 1:
        return x
    turned = x.transposed(dim, -1)
    rows = graph.per_chain(graph.reshape(turned, (x.size // x.shape[dim], x.shape[dim])))
    source = routines.scan(KINDS[x.dtype], op, graph.fast)
    task = Routine([rows], source, [], x.size * (3 + PRIMITIVES[op].exact_cycles))
    result = task.result(rows.shape, x.dtype)
    task.words += [rows, result, *rows.shape]
    return graph.reshape(result, turned.shape).transposed(dim, -1)


def _sort(
    graph: Graph, node: Node, x: Array, dim: int = -1, descending: bool = False, **options: Any
) -> list[Array] | None:
    """Each element goes to the place that the count of those before it gives. NaN is largest."""
    dim, descending = options.get("dim", dim), options.get("descending", descending)
    if not x.shape or not 0 < x.shape[dim] <= _LONGEST_COMPARED or x.dtype == torch.bool:
        return None
    rows, order = x.transposed(dim, -1), graph.constant(torch.arange(x.shape[dim], device="cpu"))
    own, other = (Term(graph, rows.unsqueezed(side)) for side in (-1, -2))
    i, j, last = Term(graph, order.unsqueezed(-1)), Term(graph, order), [len(x.shape)]
    low, high = (own, other) if descending else (other, own)
    is_tied = own.eq(other) | own.ne(own) & other.ne(other)
    is_before = (low < high) | high.ne(high) & low.eq(low) | is_tied & (j < i)
    is_chosen = Term(graph, is_before.to(torch.int64).reduce("add", last).array.transposed()).eq(i)
    found = (is_chosen.where(each, 0).reduce("add", last) for each in (other, j))
    return [each.array.selected(-1, 0).transposed(dim, -1) for each in found]


def _search(graph: Graph, node: Node, *args: Any, right: bool = False, **options: Any) -> Any:
    edges, x = args if op_name(node.op) == "searchsorted" else args[::-1]
    is_plain = isinstance(x, Array) and x.dtype == edges.dtype and not options.get("sorter")
    if not is_plain or len(edges.shape) != 1 or not 0 < edges.size <= _LONGEST_COMPARED:
        return None
    edge, value = Term(graph, edges), Term(graph, x.unsqueezed(-1))
    is_beyond = edge > value if right or options.get("side") == "right" else edge >= value
    assert node.dtype is not None
    return (~is_beyond).to(node.dtype).reduce("add", [len(x.shape)]).array.selected(-1, 0)


def _plain(op: str) -> Callable[..., Array | None]:
    return _over_dims(lambda x, dims: x.reduce(op, dims))


def _reduction(graph: Graph, node: Node, x: Array, *args: Any, **kwargs: Any) -> Array | None:
    op = _REDUCTIONS[op_name(node.op)]
    if op in ("and", "or") and (args[:1] == ([],) or kwargs.get("dim") == []):
        return graph.cast(x, torch.bool)  # unlike the others, these then reduce nothing
    if node.dtype == torch.bool and op not in ("and", "or"):
        op = "or" if op in ("add", "maximum") else "and"
    return _plain(op)(graph, node, x, *args, **kwargs)


RULES: dict[str, Rule] = {
    **for_each(_REDUCTIONS, _reduction),
    **for_each(_SCANS, _scan),
    **for_each(("max", "min", "argmax", "argmin"), _extreme),
    **for_each(("_softmax_backward_data", "_log_softmax_backward_data"), _softmax_backward),
    **for_each(("searchsorted", "bucketize"), _search),
    "sort": _sort,
    "mean": _over_dims(_mean),
    "var": _over_dims(_variance),
    "std": _over_dims(lambda x, dims, **options: _variance(x, dims, **options).sqrt()),
    "logsumexp": _over_dims(_logsumexp),
    "_softmax": _over_dims(_softmax),
    "_log_softmax": _over_dims(_log_softmax),
    "linalg_vector_norm": _norm,
    "trace": lambda graph, node, x: graph.reduce("add", x.diagonal(0, 0, 1), [0]).axes(()),
}
