"""Square roots C of a covariance C Cᵀ, applied to the rows of [n, d] batches."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..native.tuned import Tuned
from ..trace.batching.cost import Cost, elementwise_cost, product_cost


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    return (matrix @ rows.T).T


@dataclass(frozen=True)
class Covariance(Tuned):
    """C Cᵀ, as a `matrix`; or as a `diagonal` on both sides of I + basis · excess · basisᵀ."""

    matrix: Tensor | None = None
    diagonal: Tensor | None = None
    basis: Tensor | None = None
    excess: Tensor | None = None

    def times(self, rows: Tensor) -> Tensor:
        if self.matrix is not None:
            return _times(self.matrix, rows)
        assert self.diagonal is not None
        rows = rows * self.diagonal
        if self.basis is not None and self.excess is not None:
            rows = rows + _times(self.basis, _times(self.basis.T, rows) * self.excess)
        return rows * self.diagonal

    @cached_property
    def single(self) -> "Covariance":
        parts = (getattr(self, field.name) for field in fields(self))
        return Covariance(*(None if part is None else part.float() for part in parts))


class Scale(Tuned, ABC):
    @abstractmethod
    def color(self, noise: Tensor) -> Tensor:
        """C z"""

    @abstractmethod
    def whiten(self, offset: Tensor) -> Tensor:
        """C⁻¹ v"""

    @abstractmethod
    def pull(self, grad: Tensor) -> Tensor:
        """Cᵀ g: a gradient in whitened coordinates."""

    @abstractmethod
    def push(self, grad: Tensor) -> Tensor:
        """C⁻ᵀ g, which undoes `pull`."""

    @abstractmethod
    def _squared(self) -> Covariance: ...

    @cached_property
    def covariance(self) -> Covariance:
        return self._squared()

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """Of applying it once."""

    @abstractmethod
    def log_det(self) -> Tensor: ...

    @abstractmethod
    def __mul__(self, factor: float) -> "Scale": ...

    @abstractmethod
    def given_rest(self, columns: Tensor) -> "Scale":
        """The scale of some coordinates when the others are held fixed."""

    def stored(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def to(self, like: Tensor) -> "Scale":
        return type(self)(**{name: part.to(like) for name, part in self.stored().items()})


@dataclass(frozen=True)
class Diagonal(Scale):
    diagonal: Tensor

    def color(self, noise: Tensor) -> Tensor:
        return noise * self.diagonal

    def pull(self, grad: Tensor) -> Tensor:
        return grad * self.diagonal

    def whiten(self, offset: Tensor) -> Tensor:
        return offset / self.diagonal

    def push(self, grad: Tensor) -> Tensor:
        return grad / self.diagonal

    def _squared(self) -> Covariance:
        return Covariance(diagonal=self.diagonal)

    @property
    def cost(self) -> Cost:
        return product_cost(len(self.diagonal))

    def log_det(self) -> Tensor:
        return self.diagonal.log().sum()

    def __mul__(self, factor: float) -> Scale:
        return Diagonal(self.diagonal * factor)

    def given_rest(self, columns: Tensor) -> Scale:
        return Diagonal(self.diagonal[columns])


@dataclass(frozen=True)
class Dense(Scale):
    matrix: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "Dense":
        # Rows are balanced first, since their sizes may differ by many orders.
        sizes = matrix.double().norm(dim=1)
        return cls(matrix, (torch.linalg.inv(matrix / sizes[:, None]) / sizes).to(matrix))

    def color(self, noise: Tensor) -> Tensor:
        return _times(self.matrix, noise)

    def whiten(self, offset: Tensor) -> Tensor:
        return _times(self.inverse, offset)

    def pull(self, grad: Tensor) -> Tensor:
        return _times(self.matrix.T, grad)

    def push(self, grad: Tensor) -> Tensor:
        return _times(self.inverse.T, grad)

    def _squared(self) -> Covariance:
        return Covariance(self.matrix @ self.matrix.T)

    @property
    def cost(self) -> Cost:
        return product_cost(self.matrix.numel())

    def log_det(self) -> Tensor:
        return torch.linalg.slogdet(self.matrix)[1]

    def __mul__(self, factor: float) -> Scale:
        return Dense(self.matrix * factor, self.inverse / factor)

    def given_rest(self, columns: Tensor) -> Scale:
        root_precision = torch.linalg.qr(self.inverse[:, columns]).R
        return Dense(torch.linalg.inv(root_precision), root_precision)


@dataclass(frozen=True)
class LowRank(Scale):
    """A diagonal, after stretching a few orthonormal directions. Memory is linear in d."""

    diagonal: Tensor
    basis: Tensor
    stretch: Tensor

    def _stretched(self, rows: Tensor, stretch: Tensor) -> Tensor:
        return rows + _times(self.basis, _times(self.basis.T, rows) * (stretch - 1))

    def color(self, noise: Tensor) -> Tensor:
        return self._stretched(noise, self.stretch) * self.diagonal

    def whiten(self, offset: Tensor) -> Tensor:
        return self._stretched(offset / self.diagonal, 1 / self.stretch)

    def pull(self, grad: Tensor) -> Tensor:
        return self._stretched(grad * self.diagonal, self.stretch)

    def push(self, grad: Tensor) -> Tensor:
        return self._stretched(grad, 1 / self.stretch) / self.diagonal

    def _squared(self) -> Covariance:
        return Covariance(None, self.diagonal, self.basis, self.stretch**2 - 1)

    @property
    def cost(self) -> Cost:
        return product_cost(self.basis.numel()) * 2 + elementwise_cost(8, 1)

    def log_det(self) -> Tensor:
        return self.diagonal.log().sum() + self.stretch.log().sum()

    def __mul__(self, factor: float) -> Scale:
        return LowRank(self.diagonal * factor, self.basis, self.stretch)

    def given_rest(self, columns: Tensor) -> Scale:
        precision = 1 + self.basis[columns] ** 2 @ (self.stretch**-2 - 1)
        return Diagonal(self.diagonal[columns] * precision.rsqrt())


def restore_scale(stored: dict[str, Any]) -> Scale:
    kind = Dense if "matrix" in stored else LowRank if "basis" in stored else Diagonal
    return kind(**stored)
