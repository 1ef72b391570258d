"""Random-walk and Langevin proposals."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...model.scales import Dense, Diagonal, Scale
from ...native.tuned import Tuned
from .laws import Gaussian, Law


class Proposal(Tuned, ABC):
    """A proposal with all its parameters fixed."""

    needs_grad = False
    symmetric = False
    scale: Scale | None = None  # the coordinates in which to reflect

    @abstractmethod
    def at(self, point: Tensor, grad: Tensor | None) -> Law: ...


class GaussianProposal(Proposal):
    scale: Scale

    def __init__(self, scale: Scale, dim: int, drift: Tensor | None, langevin: bool) -> None:
        self.scale, self.drift, self.needs_grad = scale, drift, langevin
        self.symmetric = drift is None and not langevin
        self._log_normaliser = -scale.log_det() - dim / 2 * math.log(2 * math.pi)

    def at(self, point: Tensor, grad: Tensor | None) -> Gaussian:
        if self.drift is not None:
            point = point + self.drift
        if self.needs_grad and grad is not None:
            point = point.add(self.scale.color(self.scale.pull(grad)), alpha=0.5)
        return Gaussian(point, self.scale, self._log_normaliser)


def _as_tensor(name: str, value: Any, most_dims: int) -> Tensor:
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64).detach()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from None
    if tensor.dim() > most_dims or not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, with at most {most_dims} dimensions, got {value}")
    return tensor


def _check_scale(scale: Any) -> None:
    if scale is None:
        return
    tensor = _as_tensor("scale", scale, 2)
    if tensor.dim() < 2 and not (tensor > 0).all():
        raise ValueError(f"scale must be positive, got {scale}")
    if tensor.dim() == 2:
        if tensor.shape[0] != tensor.shape[1] or torch.linalg.slogdet(tensor)[0] == 0:
            raise ValueError(
                "a dense scale must be a square, invertible matrix, such as the Cholesky factor "
                f"of the proposal's covariance; got one of shape {[*tensor.shape]}"
            )


def _fitted(name: str, value: Any, dim: int, like: Tensor) -> Tensor:
    tensor = _as_tensor(name, value, 2)
    if tensor.dim() and len(tensor) != dim:
        raise ValueError(
            f"{name} has shape {[*tensor.shape]}, but the chains have {dim} coordinates"
        )
    return tensor.to(like) if tensor.dim() else tensor.to(like).expand(dim)


def given_scale(scale: Any, dim: int, like: Tensor) -> Scale:
    tensor = _fitted("scale", scale, dim, like)
    return Dense.of(tensor) if tensor.dim() == 2 else Diagonal(tensor)


@dataclass(frozen=True, eq=False)
class RandomWalk:
    """Proposes from N(x + drift, C Cᵀ).

    ``scale`` is C: a number, a vector of standard deviations, or a matrix such as a Cholesky
    factor. ``None`` tunes it in the pilot run; a given scale is kept.
    """

    scale: float | Tensor | None = None
    drift: float | Tensor = 0.0

    def __post_init__(self) -> None:
        _check_scale(self.scale)
        _as_tensor("drift", self.drift, 1)

    def _bind(self, scale: Scale, dim: int, like: Tensor) -> GaussianProposal:
        drift = _fitted("drift", self.drift, dim, like)
        still = not _as_tensor("drift", self.drift, 1).any()
        return GaussianProposal(scale, dim, None if still else drift, langevin=False)


@dataclass(frozen=True, eq=False)
class Langevin:
    """Proposes from N(x + C Cᵀ ∇log π(x) / 2, C Cᵀ), with ``scale`` as in `RandomWalk`."""

    scale: float | Tensor | None = None

    def __post_init__(self) -> None:
        _check_scale(self.scale)

    def _bind(self, scale: Scale, dim: int, like: Tensor) -> GaussianProposal:
        return GaussianProposal(scale, dim, None, langevin=True)
