"""The batched form of each operation that is not elementwise.

A rule takes the one-chain node and its batched arguments. It returns None to leave the operation
to `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from ..tape import Node, op_name, substitute
from . import chainwise
from .builder import Batched, Builder

aten = torch.ops.aten
_DIMENSION_ARGUMENTS = {
    **dict.fromkeys(
        "select slice cumsum cumprod _softmax _log_softmax amax amin logsumexp flip unbind all any "
        "prod max min argmax argmin logcumsumexp".split(),
        (1,),
    ),
    "split_with_sizes": (2,),
    "split": (2,),
    "transpose": (1, 2),
}


def _reshape(build: Builder, node: Node, x: Batched, *_: Any) -> Any:
    return None if 0 in node.shape else build.reshaped(x, node.shape)


def _expand(build: Builder, node: Node, x: Batched, *_: Any, **__: Any) -> Any:
    return Batched(x.node, node.shape)


def _along_dimensions(build: Builder, node: Node, x: Any, *rest: Any, **kwargs: Any) -> Any:
    name, rank, args = op_name(node.op), len(x.shape), [None, *rest]
    if name in ("all", "any") and not rest and x.node.dtype == torch.bool and 0 not in x.shape:
        if not x.node.shape:
            return Batched(x.node, ())
        return build.like(node, getattr(aten, name).dims, x.node, [*range(len(x.node.shape))])
    if name in ("unbind", "split", "split_with_sizes"):
        args += [0] * (_DIMENSION_ARGUMENTS[name][0] + 1 - len(args))
    for place in _DIMENSION_ARGUMENTS[name]:
        if rank == 0 or place >= len(args) or args[place] in (None, []):
            return None
        args[place] = substitute(args[place], lambda dim: dim % rank)
    return build.like(node, node.op, build.whole(x), *args[1:], **kwargs)


def _sum(build: Builder, node: Node, x: Batched, dims: Any = None, *_: Any, **__: Any) -> Any:
    """A broadcast is summed by multiplying."""
    rank = len(x.shape)
    if 0 in x.shape or x.node.dtype != node.dtype:
        return None
    over = {dim % rank for dim in dims} if dims and rank else {*range(rank)}
    source, missing = x.node, rank - len(x.node.shape)
    along = [dim - missing for dim in over if dim >= missing and source.shape[dim - missing] > 1]
    copies = math.prod(x.shape[dim] for dim in over if dim - missing not in along)
    if along:
        stored = tuple(1 if dim in along else size for dim, size in enumerate(source.shape))
        source = build.emit(aten.sum.dim_IntList, (source, along, True), stored, node.dtype)
    kept = tuple(1 if dim in over else size for dim, size in enumerate(x.shape))
    total = build.elementwise(
        aten.mul.Tensor, (Batched(source, kept), copies), {}, kept, node.dtype
    )
    return build.reshaped(total, node.shape)


def _permute(build: Builder, node: Node, x: Batched, dims: Sequence[int] | None = None) -> Any:
    rank = len(x.shape)
    order = [dim % rank for dim in dims] if dims else [*reversed(range(rank))]
    return build.like(node, aten.permute.default, build.whole(x), [*order, rank])


def _matmul(build: Builder, node: Node, a: Any, b: Any) -> Any:
    if 0 in (*a.shape, *b.shape):
        return None
    if isinstance(a, Tensor):
        return build.like(node, chainwise.multiply_left, a, build.whole(b))
    if isinstance(b, Tensor):
        return build.like(node, torch.matmul, b.T if b.dim() == 2 else b, build.whole(a))
    return _own_product(build, node, a, b)


def _own_product(build: Builder, node: Node, a: Batched, b: Batched) -> Any:
    is_vector = len(b.shape) < len(a.shape)
    return build.like(node, chainwise.multiply_own, build.whole(a), build.whole(b), is_vector)


def _batch_product(build: Builder, node: Node, a: Any, b: Any) -> Any:
    if isinstance(a, Batched) and isinstance(b, Batched) and 0 not in (*a.shape, *b.shape):
        return _own_product(build, node, a, b)
    return _with_shared_matrix(build, node, a, b)


def _triangle(build: Builder, node: Node, x: Batched, diagonal: int = 0) -> Any:
    return build.like(
        node, chainwise.triangle, build.whole(x), op_name(node.op) == "tril", diagonal
    )


def _concatenate(build: Builder, node: Node, parts: list[Any], dim: int = 0) -> Any:
    if 0 in node.shape:
        return None
    dim, parts = dim % len(node.shape), [part for part in parts if part.shape != (0,)]
    if op_name(node.op) == "cat":  # neighbouring constants take one call between them
        runs = groupby(parts, lambda part: isinstance(part, Tensor))
        parts = [p for fixed, run in runs for p in ([torch.cat([*run], dim)] if fixed else run)]
    return build.like(node, node.op, [*map(build.whole, parts)], dim)


def _embed(build: Builder, node: Node, x: Batched, shape: list[int], dim: int, *place: int) -> Any:
    where = (slice(None),) * (dim % len(shape)) + (slice(*place) if place[1:] else place[0],)
    return build.like(node, chainwise.embed, build.whole(x), shape, where)


def _index(build: Builder, node: Node, x: Any, indices: list[Any]) -> Any:
    if not any(isinstance(index, Batched) for index in indices):
        return build.like(node, node.op, build.whole(x), indices)
    if len(indices) == 1 and 0 not in node.shape:
        table = x if isinstance(x, Tensor) else build.whole(x)
        function = chainwise.look_up if isinstance(x, Tensor) else chainwise.look_up_own
        return build.like(node, function, table, build.whole(indices[0]))
    return None


def _index_put(
    build: Builder, node: Node, x: Any, indices: list[Any], new: Any, add: bool = False
) -> Any:
    if len(indices) > 1 or not isinstance(indices[0], Tensor) or indices[0].dtype != torch.long:
        return None
    shape = (*indices[0].shape, *node.shape[1:])
    if len(new.shape) > len(shape):
        return None
    new = new.expand(shape) if isinstance(new, Tensor) else Batched(new.node, shape)
    places = indices[0].flatten() % node.shape[0]
    return build.like(node, chainwise.write, build.whole(x), places, build.whole(new), add)


def _fold(build: Builder, node: Node, x: Batched, shape: list[int], *window: int) -> Any:
    """The adjoint of `unfold`, for which `vmap` would loop and complain."""
    return build.like(node, chainwise.fold, build.whole(x), shape, window)


def _search(build: Builder, node: Node, edges: Any, x: Any, **options: Any) -> Any:
    if not isinstance(edges, Tensor) or edges.dim() != 1 or options.get("sorter") is not None:
        return None
    values = build.emit(Tensor.contiguous, (build.whole(x),), x.shape, x.node.dtype)
    return build.like(node, node.op, edges, values, **options)


def _gather(build: Builder, node: Node, x: Any, dim: int, *others: Any, **_: Any) -> Any:
    if not all(item.shape for item in (node, x, *others)):
        return None
    return build.like(node, node.op, build.whole(x), dim % len(x.shape), *map(build.whole, others))


def _pad(build: Builder, node: Node, x: Batched, widths: list[int], *fill: Any) -> Any:
    return build.like(node, node.op, build.whole(x), [0, 0, *widths], *fill)


def _with_shared_matrix(build: Builder, node: Node, a: Any, b: Any, **kwargs: Any) -> Any:
    """Under `vmap` the matrix would be copied for every chain."""
    if not isinstance(a, Tensor) or not kwargs.get("left", True) or 0 in node.shape:
        return None
    wide = build.emit(torch.flatten, (build.whole(b), -2), b.shape, node.dtype)
    result = build.emit(node.op, (a, wide), node.shape, node.dtype, **kwargs)
    return build.like(node, aten.reshape.default, result, [*node.shape, -1])


def _as_complex(build: Builder, node: Node, x: Batched) -> Any:
    """No view will do, since the chains lie between a number's two parts."""
    return build.like(node, chainwise.as_complex, build.whole(x))


RULES: dict[str, Callable[..., Batched | None]] = {
    **dict.fromkeys(("reshape", "unsqueeze", "squeeze"), _reshape),
    **dict.fromkeys(_DIMENSION_ARGUMENTS, _along_dimensions),
    **dict.fromkeys(("mv", "mm"), _matmul),
    **dict.fromkeys(("cat", "stack"), _concatenate),
    **dict.fromkeys(("select_backward", "slice_backward"), _embed),
    **dict.fromkeys(("t", "permute"), _permute),
    **dict.fromkeys(("gather", "scatter_add"), _gather),
    **dict.fromkeys(("tril", "triu"), _triangle),
    "bmm": _batch_product,
    "linalg_solve_triangular": _with_shared_matrix,
    "expand": _expand,
    "sum": _sum,
    "index": _index,
    "index_put": _index_put,
    "constant_pad_nd": _pad,
    "unfold_backward": _fold,
    "searchsorted": _search,
    "view_as_complex": _as_complex,
}
