"""The posterior's modes as a mixture, fitted to draws."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..couplings.proposals.mixture import HEAVY_SHARE, Mixture
from ..model.scales import Scale
from .fisher import fitted_root

FULL_LIMIT = 128  # above this dimension a mode has only its own size along each whitened axis
_KEPT_SHARE = 0.1  # of the weight is spread evenly, so that no mode is ever forgotten
_FEWEST_DRAWS = 8  # a mode with fewer stays as it was
_DRAWS_PER_DIMENSION = 4.0
_LEAST_VARIANCE = 0.01  # of the last fit, where its chains hardly moved


class Modes(NamedTuple):
    weights: Tensor  # [K]
    centres: Tensor  # [K, d]
    roots: Tensor  # [K, d, d] square roots of covariances; or [K, d], relative to the scale

    def factors(self, scale: Scale) -> Tensor:
        """The roots in whitened coordinates."""
        if self.roots.dim() == 2:
            return self.roots
        return scale.whiten(self.roots.mT.flatten(0, 1)).reshape(self.roots.shape).mT

    def mixture(self, scale: Scale, heavy_share: float = HEAVY_SHARE) -> Mixture:
        origin = self.centres[0]
        centres = scale.whiten(self.centres - origin)
        return Mixture(origin, scale, self.weights, centres, self.factors(scale), heavy_share)


def with_floor(masses: Tensor) -> Tensor:
    return (1 - _KEPT_SHARE) * masses / masses.sum() + _KEPT_SHARE / len(masses)


def coloured(factors: Tensor, scale: Scale, like: Tensor) -> Tensor:
    """[K, d, d] roots, from those in whitened coordinates."""
    return scale.color(factors.mT.flatten(0, 1).to(like)).reshape(factors.shape).mT


def square_roots(covariances: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariances)
    return vectors * values.maximum(1e-12 * values[..., -1:]).clamp(min=1e-30).sqrt()[..., None, :]


def _diagonal_factor(offsets: Tensor, slopes: Tensor | None) -> Tensor:
    sizes = offsets.square().mean().sqrt().expand(offsets.shape[1])
    if slopes is not None:
        sizes = (offsets.std(0) / slopes.std(0)).sqrt().where(slopes.std(0) > 0, sizes)
    return sizes.where(sizes > 0, 1.0)


def _full_factor(offsets: Tensor, slopes: Tensor | None, before: Tensor) -> Tensor:
    """The draws' covariance, shrunk toward a guess that needs far fewer of them."""
    count, dim = offsets.shape
    rows = torch.linalg.solve_ex(before, offsets.T)[0].T.nan_to_num(0.0, 0.0, 0.0)
    guess = torch.eye(dim).to(rows) * rows.square().mean().clamp(min=_LEAST_VARIANCE).sqrt()
    if slopes is not None:
        guess = fitted_root(rows, (slopes - slopes.mean(0)) @ before)
    strength = max(_DRAWS_PER_DIMENSION, dim) * dim  # a proposal needs each of dim² entries right
    return before @ square_roots((rows.T @ rows + strength * guess @ guess.T) / (count + strength))


def fit_modes(
    points: Tensor, grads: Tensor | None, labels: Tensor, scale: Scale, old: Modes | None = None
) -> Modes:
    """One Gaussian for each label. Without `old` ones, every label must have draws."""
    count, dim = len(old.weights) if old else int(labels.max()) + 1, points.shape[1]
    unit = torch.eye(dim) if dim <= FULL_LIMIT else torch.ones(dim)
    factors = (old.factors(scale) if old else unit.to(points).expand(count, *unit.shape)).double()
    centres, roots = [], []
    for label, before in enumerate(factors):
        own = (labels == label).nonzero()[:, 0]
        if old and len(own) < _FEWEST_DRAWS:
            centres.append(old.centres[label])
            roots.append(before)
            continue
        first = points[own[0]]
        centres.append(first + (points[own] - first).mean(0))
        offsets = scale.whiten(points[own] - centres[-1]).double()
        slopes = None if grads is None else scale.pull(grads[own]).double()
        is_full = dim <= FULL_LIMIT
        roots.append(
            _full_factor(offsets, slopes, before) if is_full else _diagonal_factor(offsets, slopes)
        )
    shapes = torch.stack(roots)
    shapes = coloured(shapes, scale, points) if dim <= FULL_LIMIT else shapes.to(points)
    weights = with_floor(labels.bincount(minlength=count).to(points))
    return Modes(weights, torch.stack(centres), shapes)
