"""For each operation, which elements of its operands can influence each element of its result.

An operand arrives as `Marks` if it is computed, and as itself if it is a constant. A rule returns
set numbers that broadcast to the result, or None to let everything influence everything.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.torch_internals import declared_arguments
from ..batching.chainwise import unexpanded
from ..tape import COPIES, Node, flatten, op_name, substitute
from .sets import EMPTY, Sets

aten = torch.ops.aten


@dataclass(frozen=True)
class Marks:
    sets: Tensor  # the number of each element's set of sources
    is_finite: bool  # if it always is, a constant factor of zero removes all influence

    @property
    def shape(self) -> torch.Size:
        return self.sets.shape


def nothing(shape: Sequence[int]) -> Tensor:
    return torch.full((), EMPTY, device="cpu").expand(tuple(shape))


def _of(item: Any) -> Tensor:
    return item.sets if isinstance(item, Marks) else nothing(getattr(item, "shape", ()))


def _places(shape: Sequence[int]) -> Tensor:
    return torch.arange(math.prod(shape), device="cpu").reshape(tuple(shape))


def _grouped(sets: Sets, groups: Tensor, members: Tensor, shape: Sequence[int]) -> Tensor:
    """Each of `members` joins the place, in a result of `shape`, that `groups` gives it."""
    flat = (x.reshape(-1).numpy() for x in torch.broadcast_tensors(groups, members))
    return torch.from_numpy(sets.unions(next(flat), next(flat), math.prod(shape))).view(
        tuple(shape)
    )


def _joined(sets: Sets, first: Tensor, second: Tensor) -> Tensor:
    first, second = unexpanded(first), unexpanded(second)
    if not first.any() or not second.any() or bool((first == second).all()):
        return torch.maximum(first, second)
    a, b = (x.reshape(-1).numpy() for x in torch.broadcast_tensors(first, second))
    base = int(b.max()) + 1
    pairs, places = np.unique(a * base + b, return_inverse=True)
    groups = np.tile(np.arange(len(pairs)), 2)
    unions = sets.unions(groups, np.concatenate([pairs // base, pairs % base]), len(pairs))
    return torch.from_numpy(unions[places]).view(np.broadcast_shapes(first.shape, second.shape))


def _union(sets: Sets, parts: Iterable[Tensor]) -> Tensor:
    return functools.reduce(functools.partial(_joined, sets), parts)


def _pooled(sets: Sets, x: Tensor, dims: Iterable[int]) -> Tensor:
    """The union along `dims`, which stay with size 1."""
    dims = {dim % x.dim() for dim in dims} if x.dim() else set()
    shape = [1 if dim in dims else size for dim, size in enumerate(x.shape)]
    x = unexpanded(x)
    kept = [1 if dim in dims else size for dim, size in enumerate(x.shape)]
    return _grouped(sets, _places(kept), x, kept).expand(shape)


def everything(sets: Sets, operands: Any) -> Tensor:
    parts = [unexpanded(x.sets).reshape(-1) for x in flatten(operands) if isinstance(x, Marks)]
    return _pooled(sets, torch.cat(parts), [0]).reshape(())


def elementwise(sets: Sets, node: Node, *args: Any, **kwargs: Any) -> Tensor:
    return _union(sets, (x.sets for x in (*args, *kwargs.values()) if isinstance(x, Marks)))


def _where(sets: Sets, node: Node, condition: Any, chosen: Any, otherwise: Any) -> Tensor:
    if isinstance(condition, Marks):
        return elementwise(sets, node, condition, chosen, otherwise)
    return torch.where(condition, _of(chosen), _of(otherwise))


def _product(sets: Sets, node: Node, a: Any, b: Any) -> Tensor:
    for x, factor in ((a, b), (b, a)):
        if isinstance(x, Marks) and x.is_finite and isinstance(factor, Tensor):
            return torch.where(unexpanded(factor) != 0, x.sets, EMPTY)
    return elementwise(sets, node, a, b)


def _either(sets: Sets, node: Node, a: Any, b: Any) -> Tensor:
    """A flag that a constant mask overrides depends on nothing."""
    for x, mask in ((a, b), (b, a)):
        if isinstance(mask, Tensor) and mask.dtype == torch.bool:
            return torch.where(mask, EMPTY, _of(x)) if node.dtype == torch.bool else _of(x)
    return elementwise(sets, node, a, b)


def _copy(sets: Sets, node: Node, *args: Any, **kwargs: Any) -> Any:
    """The operation moves set numbers just as it moves values."""
    if op_name(node.op) == "cat":  # a constant may be a vector of no elements, which fits anywhere
        args = ([part for part in args[0] if part.shape != (0,)] or args[0], *args[1:])
    return node.op(
        *substitute(args, lambda x: _of(x) if isinstance(x, Marks | Tensor) else x), **kwargs
    )


def _padded(sets: Sets, node: Node, x: Marks, widths: list[int], *_: Any) -> Tensor:
    return pad(x.sets, widths, value=EMPTY)


def _argument(node: Node, name: str) -> Any:
    for place, declared in enumerate(declared_arguments(node.op)):
        if declared.name == name:
            given = node.kwargs.get(name, declared.default_value)
            return node.args[place] if place < len(node.args) else given
    return None


def _reduction(sets: Sets, node: Node, x: Any, *rest: Any, **_: Any) -> Tensor | None:
    if any(isinstance(item, Marks | Tensor) for item in rest):  # `max` of two tensors
        return elementwise(sets, node, x, *rest)
    dims = _argument(node, "dim")
    if dims is None or dims == []:
        return None
    pooled = _pooled(sets, x.sets, [dims] if isinstance(dims, int) else dims)
    is_squeezed = _argument(node, "keepdim") is False and pooled.dim()
    return pooled.squeeze(dims) if is_squeezed else pooled


def _scan(sets: Sets, node: Node, x: Marks, dim: int, **_: Any) -> Tensor:
    """Each round doubles how far back an element has looked."""
    if not x.shape:
        return x.sets
    running, reach = x.sets.movedim(dim, -1), 1
    while reach < x.shape[dim]:
        earlier = pad(running[..., :-reach], (reach, 0), value=EMPTY)
        running, reach = _joined(sets, running, earlier).expand(running.shape), 2 * reach
    return running.movedim(-1, dim)


def _from_the_right(sets: Sets, matrix: Any, x: Any) -> Tensor:
    """What `x` gives to `matrix @ x`."""
    columns = _pooled(sets, _of(x), [-2])
    is_sparse = isinstance(matrix, Tensor) and not matrix.all()
    if not is_sparse or not x.is_finite or not columns.any():
        return columns
    *batch, rows, inner = matrix.nonzero().T
    result = _places((*matrix.shape[:-1], x.shape[-1]))
    return _grouped(sets, result[(*batch, rows)], x.sets[(*batch, inner)], result.shape)


def _transposed(x: Any) -> Any:
    return Marks(x.sets.mT, x.is_finite) if isinstance(x, Marks) else x.mT


def _matrix_product(sets: Sets, node: Node, a: Any, b: Any) -> Tensor:
    if len(b.shape) == 1:
        column = Marks(b.sets[:, None], b.is_finite) if isinstance(b, Marks) else b[:, None]
        return _matrix_product(sets, node, a, column)[:, 0]
    by_rows = _from_the_right(sets, _transposed(b), _transposed(a)).mT
    return _joined(sets, by_rows, _from_the_right(sets, a, b))


def _solve(sets: Sets, node: Node, matrix: Any, sides: Any, *_: Any, **options: Any) -> Tensor:
    along = -2 if options.get("left", True) else -1
    return _joined(sets, _pooled(sets, _of(matrix), [-2, -1]), _pooled(sets, _of(sides), [along]))


def _factorisation(*event_dims: int) -> Callable[..., list[Tensor]]:
    """Of a batch of matrices, into results that have so many dimensions for each."""

    def rule(sets: Sets, node: Node, x: Marks, *_: Any, **__: Any) -> list[Tensor]:
        pooled = _pooled(sets, x.sets, [-2, -1])
        return [pooled.reshape((*x.shape[:-2], *[1] * dims)) for dims in event_dims]

    return rule


def _index(sets: Sets, node: Node, x: Any, indices: Sequence[Any]) -> Tensor | None:
    if not any(isinstance(index, Marks) for index in indices):
        return aten.index.Tensor(_of(x), indices)
    if any(isinstance(index, Tensor) and index.dtype == torch.bool for index in indices):
        return None
    moving = [dim for dim, index in enumerate(indices) if isinstance(index, Marks)]
    firsts = [torch.zeros_like(i.sets) if isinstance(i, Marks) else i for i in indices]
    looked_up = aten.index.Tensor(_pooled(sets, _of(x), moving), firsts)
    used = [dim for dim, index in enumerate(indices) if index is not None]
    rank = max(len(indices[dim].shape) for dim in used)
    # Indices side by side keep their place in the result, and others go to the front.
    start = used[0] if used[-1] - used[0] == len(used) - 1 else 0
    choices = elementwise(sets, node, *indices)
    return _joined(sets, looked_up, choices[(..., *[None] * (looked_up.dim() - start - rank))])


def _index_select(sets: Sets, node: Node, x: Any, dim: int, index: Any) -> Tensor | None:
    if not x.shape or not index.shape:
        return None
    return _index(sets, node, x, [*[None] * (dim % len(x.shape)), index])


def _gather(sets: Sets, node: Node, x: Any, dim: int, index: Any, **_: Any) -> Tensor:
    if isinstance(index, Tensor):
        return _of(x).gather(dim, index)
    looked_up = _pooled(sets, _of(x), [dim]).gather(dim, torch.zeros_like(index.sets))
    return _joined(sets, looked_up, index.sets)


def _written(sets: Sets, base: Any, cells: Tensor, new: Tensor, keeps_base: bool) -> Tensor:
    old = _of(base)
    if not keeps_base:
        old = old.flatten().index_fill(0, cells.flatten(), EMPTY).view(old.shape)
    return _joined(sets, old, _grouped(sets, cells, new, old.shape))


def _index_put(
    sets: Sets, node: Node, x: Any, indices: list[Any], new: Any, accumulate: bool = False
) -> Tensor:
    if any(isinstance(index, Marks) for index in indices):
        return _joined(sets, _of(x), everything(sets, (indices, new)))
    return _written(sets, x, aten.index.Tensor(_places(x.shape), indices), _of(new), accumulate)


def _scatter(
    sets: Sets, node: Node, x: Any, dim: int, index: Any, new: Any, *_: Any, **__: Any
) -> Any:
    if not x.shape or len(index.shape) != len(x.shape):
        return None
    values = _of(new)[tuple(map(slice, index.shape))] if _of(new).dim() else _of(new)
    keeps_base = node.op not in (aten.scatter.src, aten.scatter.value)
    if isinstance(index, Tensor):
        return _written(sets, x, _places(x.shape).gather(dim, index), values, keeps_base)
    lines = _pooled(sets, _joined(sets, index.sets, values).expand(index.shape), [dim])
    covers_base = lines.shape == _of(x).narrow(dim, 0, 1).shape
    return _joined(sets, _of(x), lines) if covers_base else None


def _index_add(sets: Sets, node: Node, x: Any, dim: int, index: Any, new: Any, **_: Any) -> Any:
    if isinstance(index, Marks) or not x.shape or not index.shape:
        return None
    cells = _places(x.shape).index_select(dim, index)
    return _written(sets, x, cells, _of(new), keeps_base=True)


def _convolution(sets: Sets, node: Node, x: Any, weight: Any, bias: Any, *options: Any) -> Any:
    strides, widths, dilations, is_transposed = options[:4]
    rank = len(weight.shape) - 2
    if is_transposed or any(len(option) != rank for option in options[:3]):
        return None
    margins = [side for width in reversed(widths) for side in (width, width)]
    image = pad(_pooled(sets, _of(x), [1]), margins, value=EMPTY)
    windows = [everything(sets, (weight, bias, Marks(nothing([1]), True)))]
    for offset in itertools.product(*map(range, weight.shape[2:])):
        tap: Any = (..., *offset)
        is_idle = isinstance(weight, Tensor) and not weight[tap].any()
        if not (is_idle and isinstance(x, Marks) and x.is_finite):
            axes = zip(offset, dilations, strides, node.shape[2:], strict=True)
            window: Any = (..., *(slice(o * d, o * d + s * (n - 1) + 1, s) for o, d, s, n in axes))
            windows.append(image[window])
    return _union(sets, windows)


def _bucketize(sets: Sets, node: Node, x: Any, edges: Any, **_: Any) -> Tensor:
    return _joined(sets, _of(x), _pooled(sets, _of(edges), [-1]))


def _searchsorted(sets: Sets, node: Node, edges: Any, x: Any, **options: Any) -> Tensor | None:
    if options.get("sorter") is not None:
        return None
    pooled = _pooled(sets, _of(edges), [-1])
    return _joined(sets, _of(x), pooled if pooled.dim() > 1 else pooled[0])


_ALONG_DIMENSIONS = (
    "sum nansum mean prod amax amin max min all any argmax argmin logsumexp var std median "
    "linalg_vector_norm _softmax _log_softmax sort topk".split()
)

RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(COPIES, _copy),
    **dict.fromkeys(_ALONG_DIMENSIONS, _reduction),
    **dict.fromkeys(("cumsum", "cumprod", "logcumsumexp", "cummax", "cummin"), _scan),
    **dict.fromkeys(("mm", "mv", "bmm"), _matrix_product),
    **dict.fromkeys(("scatter", "scatter_add", "scatter_reduce"), _scatter),
    **dict.fromkeys(("bitwise_or", "logical_or"), _either),
    "where": _where,
    "masked_fill": lambda sets, node, x, mask, fill: _where(sets, node, mask, fill, x),
    "mul": _product,
    "constant_pad_nd": _padded,
    "index": _index,
    "index_select": _index_select,
    "embedding": lambda sets, node, table, index, *_: _index(sets, node, table, [index]),
    "gather": _gather,
    "index_put": _index_put,
    "index_add": _index_add,
    "linalg_solve_triangular": _solve,
    "cholesky_solve": lambda sets, node, sides, factor, *_: _solve(sets, node, factor, sides),
    "linalg_cholesky_ex": _factorisation(2, 0),
    "linalg_inv_ex": _factorisation(2, 0),
    "linalg_lu_factor_ex": _factorisation(2, 1, 0),
    "convolution": _convolution,
    "bucketize": _bucketize,
    "searchsorted": _searchsorted,
}
