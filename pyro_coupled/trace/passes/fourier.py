"""Complex numbers as pairs of tensors, and Fourier transforms as products of small matrices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

LARGEST_FACTOR = 512  # of a length; a matrix of that order is still small
_RADIX = 20  # a transform of up to this length is one product


@dataclass(frozen=True)
class Pair:
    real: Tensor
    imag: Tensor | None = None  # None is zero, and costs nothing

    @classmethod
    def of(cls, item: Any, like: Tensor) -> "Pair":
        if isinstance(item, Pair):
            return item
        if not isinstance(item, Tensor):
            wide = like.dtype.to_complex() if isinstance(item, complex) else like.dtype
            item = torch.tensor(item, dtype=wide, device=like.device)
        if item.is_complex():
            return cls(item.real.clone(), item.imag.clone())
        return cls(item.to(like.dtype))

    @property
    def parts(self) -> tuple[Tensor, Tensor]:
        return self.real, torch.zeros_like(self.real) if self.imag is None else self.imag

    def map(self, linear: Callable[[Tensor], Tensor]) -> "Pair":
        return Pair(linear(self.real), None if self.imag is None else linear(self.imag))

    def conjugate(self) -> "Pair":
        return Pair(self.real, None if self.imag is None else -self.imag)

    def times(self, other: "Pair", product: Callable[..., Tensor] = torch.mul) -> "Pair":
        if self.imag is None:
            return other.map(lambda part: product(self.real, part))
        if other.imag is None:
            return self.map(lambda part: product(part, other.real))
        real = product(self.real, other.real) - product(self.imag, other.imag)
        return Pair(real, product(self.real, other.imag) + product(self.imag, other.real))

    def squared_size(self) -> Tensor:
        return self.real.square() + self.parts[1].square()


def _turns(rows: int, columns: int, length: int, sign: int, like: Tensor) -> Pair:
    steps = torch.outer(torch.arange(rows), torch.arange(columns)) % length
    angles = steps.double() * (sign * math.tau / length)
    return Pair(angles.cos().to(like), angles.sin().to(like))


def first_factor(length: int) -> int:
    """The largest that is small, or else the least."""
    factors = [k for k in range(2, math.isqrt(length) + 1) if length % k == 0]
    if length <= _RADIX or not factors:
        return length
    return max((k for k in factors if k <= _RADIX), default=factors[0])


def _down_columns(x: Pair, sign: int) -> Pair:
    """Of [length, columns], by Cooley and Tukey's splitting."""
    (length, columns), like = x.real.shape, x.real
    first = first_factor(length)
    rest = length // first
    matrix = _turns(first, first, first, sign, like)
    x = matrix.times(x.map(lambda part: part.reshape(first, rest * columns)), torch.mm)
    if rest == 1:
        return x
    twiddles = _turns(first, rest, length, sign, like).map(lambda part: part[..., None])
    x = x.map(lambda part: part.reshape(first, rest, columns)).times(twiddles)
    x = _down_columns(x.map(lambda part: part.transpose(0, 1).reshape(rest, -1)), sign)
    return x.map(lambda part: part.reshape(length, columns))


def transformed(x: Pair, dims: list[int], normalisation: int, is_forward: bool) -> Pair:
    """`normalisation` is torch's code: the power of √n to divide by."""
    for dim in dims:
        x = x.map(lambda part, dim=dim: part.movedim(dim, 0))  # type: ignore[misc]
        shape = x.real.shape
        x = _down_columns(x.map(lambda part: part.reshape(len(part), -1)), -1 if is_forward else 1)
        scale = shape[0] ** (-normalisation / 2)
        x = Pair(*((scale * part).reshape(shape).movedim(0, dim) for part in x.parts))
    return x


def of_real(x: Pair, dims: list[int], normalisation: int, is_one_sided: bool) -> Pair:
    whole, length = transformed(x, dims, normalisation, True), x.real.shape[dims[-1]]
    return (
        whole.map(lambda part: part.narrow(dims[-1], 0, length // 2 + 1)) if is_one_sided else whole
    )


def to_real(x: Pair, dims: list[int], normalisation: int, length: int) -> Tensor:
    """Each frequency but the two ends stands for its mirror image too."""
    x, dim = transformed(x, dims[:-1], normalisation, False), dims[-1]
    count = length // 2 + 1
    weights = 1 + (2 * torch.arange(count) % length != 0).to(x.real)

    def doubled(part: Tensor) -> Tensor:
        half = part.movedim(dim, -1)[..., :count] * weights
        return torch.nn.functional.pad(half, (0, length - count)).movedim(-1, dim)

    return transformed(x.map(doubled), [dim], normalisation, False).real
