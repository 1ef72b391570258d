"""Row operations on batches: tensors with one row per chain, or nested tuples of them.

Matrices keep their chains adjacent in memory, because sums over a few coordinates vectorise only
in that layout. Nothing depends on it for correctness.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Batch = TypeVar("Batch")


def map_leaves(function: Callable[..., Any], *batches: Batch) -> Batch:
    first: Any = batches[0]
    if first is None:
        return batches[0]
    if not isinstance(first, tuple):
        return function(*batches)
    parts = [map_leaves(function, *fields) for fields in zip(*batches, strict=True)]
    kind: Any = type(first)
    return kind(*parts) if hasattr(first, "_fields") else kind(parts)


def leaves(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, tuple):
        for field in batch:
            yield from leaves(field)
    elif batch is not None:
        yield batch


def rebuilt(layout: Batch, tensors: Iterable[Tensor]) -> Batch:
    """A batch nested as `layout` is, whose leaves are `tensors`."""
    supply = iter(tensors)
    return map_leaves(lambda _: next(supply), layout)


def size(batch: Any) -> int:
    return next(leaves(batch)).shape[0]


def by_column(tensor: Tensor) -> Tensor:
    return tensor.T.contiguous().T if tensor.dim() == 2 else tensor


def take(batch: Batch, rows: Tensor | slice) -> Batch:
    def pick(tensor: Tensor) -> Tensor:
        if isinstance(rows, slice):
            return tensor[rows]
        if tensor.dim() == 2:
            return tensor.T.gather(1, rows.expand(tensor.shape[1], -1)).T
        return tensor.index_select(0, rows)

    return map_leaves(pick, batch)


def replace(batch: Batch, rows: Tensor, new: Batch) -> Batch:
    """A copy of `batch` with `new` at `rows`."""
    return map_leaves(lambda old, part: old.clone().index_put_((rows,), part), batch, new)


def select(condition: Tensor, chosen: Batch, otherwise: Batch) -> Batch:
    column = condition[:, None]

    def pick(a: Tensor, b: Tensor) -> Tensor:
        if a is b:
            return a
        if a.dim() > 2:
            return torch.where(condition.reshape(-1, *[1] * (a.dim() - 1)), a, b)
        return torch.where(column if a.dim() == 2 else condition, a, b)

    return map_leaves(pick, chosen, otherwise)


def join(batches: Sequence[Batch]) -> Batch:
    def rows(*parts: Tensor) -> Tensor:
        return torch.cat([p.T for p in parts], 1).T if parts[0].dim() == 2 else torch.cat(parts)

    return batches[0] if len(batches) == 1 else map_leaves(rows, *batches)


def halves(batch: Batch) -> tuple[Batch, Batch]:
    middle = size(batch) // 2
    return take(batch, slice(0, middle)), take(batch, slice(middle, 2 * middle))
