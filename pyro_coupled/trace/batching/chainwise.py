"""Operations on tensors whose last dimension runs over chains."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..tape import flatten, substitute

_SHORT_SUM = 8  # terms; over so few, moving the chains to the front costs more than it saves


def unexpanded(tensor: Tensor) -> Tensor:
    """`tensor` with each broadcast dimension cut to size 1."""
    return tensor[tuple(slice(0, 1) if step == 0 else slice(None) for step in tensor.stride())]


def repeat(constant: Tensor, chains: Tensor) -> Tensor:
    return constant[..., None].expand(*constant.shape, chains.shape[-1])


def multiply_left(matrix: Tensor, x: Tensor) -> Tensor:
    if x.dim() == 2:
        return torch.mm(matrix, x)
    return torch.mm(matrix, x.flatten(1)).unflatten(1, (x.shape[1], -1))


def multiply_own(a: Tensor, b: Tensor, is_vector: bool) -> Tensor:
    """[..., M, K, n] times [..., K, N, n], or times a vector [K, n]."""
    if is_vector:
        return (a * b).sum(-2)
    if a.shape[-2] > _SHORT_SUM:
        return (a.movedim(-1, 0) @ b.movedim(-1, 0)).movedim(0, -1)
    terms = (a[..., k, None, :] * b[..., None, k, :, :] for k in range(a.shape[-2]))
    return functools.reduce(torch.add, terms)


def triangle(x: Tensor, lower: bool, diagonal: int) -> Tensor:
    ones = torch.ones(x.shape[-3:-1], dtype=torch.bool, device=x.device)
    kept = ones.tril(diagonal) if lower else ones.triu(diagonal)
    return torch.where(kept[..., None], x, x.new_zeros(()))


def as_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.unbind(-2))


def embed(x: Tensor, shape: list[int], where: tuple[Any, ...]) -> Tensor:
    """Zeros, with `x` at `where`."""
    out = x.new_zeros(*shape, x.shape[-1])
    out[where] = x
    return out


def write(x: Tensor, places: Tensor, new: Tensor, add: bool) -> Tensor:
    rows = new.reshape(len(places), *x.shape[1:])
    return x.index_add(0, places, rows) if add else x.index_copy(0, places, rows)


def fold(windows: Tensor, shape: list[int], window: tuple[int, ...]) -> Tensor:
    total = windows.new_zeros(math.prod(shape), windows.shape[-1])
    places = torch.arange(len(total), device=total.device).view(shape).unfold(*window)
    return write(total, places.flatten(), windows, add=True).view(*shape, -1)


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """Rows of a table that all chains share."""
    return table[index].movedim(index.dim() - 1, -1)


def look_up_own(table: Tensor, index: Tensor) -> Tensor:
    """Rows of each chain's own table."""
    rows = torch.where(index < 0, index + table.shape[0], index).long()
    rows = rows.reshape(-1, *[1] * (table.dim() - 2), index.shape[-1])
    found = table.gather(0, rows.expand(-1, *table.shape[1:]))
    return found.reshape(*index.shape[:-1], *table.shape[1:])


@dataclass(frozen=True)
class Mapped:
    """`op` under `vmap`. `batched` says which of its flattened arguments have chains."""

    op: Any
    batched: tuple[bool, ...]
    dim: int = -1

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        present: list[bool] = []

        def one_chain(*own: Tensor) -> Any:
            flags, tensors = iter(self.batched), iter(own)
            out = self.op(
                *substitute(args, lambda a: next(tensors) if next(flags) else a), **kwargs
            )
            if isinstance(out, Tensor):
                return out
            present.extend(part is not None for part in out)  # a derivative not asked for is None
            return tuple(part for part in out if part is not None)

        chains = [a for a, flag in zip(flatten(args), self.batched, strict=True) if flag]
        # The chains go first, because some of torch's own rules mishandle any other place.
        out = torch.vmap(one_chain)(*(tensor.movedim(self.dim, 0) for tensor in chains))
        out = substitute(out, lambda tensor: tensor.movedim(0, self.dim))
        if not present:
            return out
        parts = iter(out)
        return tuple(next(parts) if flag else None for flag in present)
