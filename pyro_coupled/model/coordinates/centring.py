"""Partly non-centred coordinates for latents whose scale is itself latent (Gorinova et al. 2020).

With weight w, value = loc + scale^w (z - (1 - w) loc). So w = 0 leaves the site as written, and
w = 1 standardises it, which straightens the funnel of a hierarchy that its data say little about.
Any weights give the same posterior. A multivariate normal is treated alike, with the diagonal of
its Cholesky factor for the scales, once its correlations are taken out.
"""

import copy
import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td

from ..scoring.terms import Term
from ..scoring.wrappers import scores_like
from .charts import Chart, Identity, Shape

_FAMILIES = (td.Normal, td.StudentT, td.Cauchy, td.Laplace, dist.Logistic, dist.SoftLaplace)
_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
_LEAST_SPREAD = 0.25  # of a log scale; less makes no funnel
_LEAST_GAIN, _NEAR_TIE = 0.02, 0.1  # nats, for each element


class LocationScale:
    """The law of a site's free coordinates, as loc + scale times independent standard ones."""

    def __init__(self, fn: Any) -> None:
        self._fn, self.loc = fn, fn.loc

    @property
    def scale(self) -> Tensor:
        return self._fn.scale

    def correlated(self, offsets: Tensor) -> Tensor:
        return offsets

    def uncorrelated(self, offsets: Tensor) -> Tensor:
        return offsets

    def log_prob(self, standard: Tensor) -> Tensor:
        fn = copy.copy(self._fn)
        fn.loc, fn.scale = standard.new_zeros(()), standard.new_ones(())
        return fn.log_prob(standard) - self.scale.log()


class _Multivariate(LocationScale):
    @property
    def scale(self) -> Tensor:
        return self._fn.scale_tril.diagonal(0, -2, -1)

    def correlated(self, offsets: Tensor) -> Tensor:
        return (self._fn.scale_tril * (offsets / self.scale)[..., None, :]).sum(-1)

    def uncorrelated(self, offsets: Tensor) -> Tensor:
        factor = self._fn.scale_tril.to(offsets)
        standard = torch.linalg.solve_triangular(factor, offsets[..., None], upper=False)
        return standard[..., 0] * self.scale

    def log_prob(self, standard: Tensor) -> Tensor:
        return (-(standard * standard + math.log(math.tau)) / 2 - self.scale.log()).sum(-1)


def location_scale(fn: Any, chart: Chart) -> LocationScale | None:
    if type(fn) in (td.LogNormal, dist.LogNormal):
        return LocationScale(fn.base_dist) if chart.logarithmic else None
    if not isinstance(chart, Identity):
        return None
    if scores_like(fn, td.MultivariateNormal):
        return _Multivariate(fn)
    return LocationScale(fn) if any(scores_like(fn, family) for family in _FAMILIES) else None


class Decentred(Chart):
    def __init__(self, shape: Shape, inner: Chart, law: Any, weight: Tensor) -> None:
        super().__init__(shape)
        self.inner, self.law, self.weight = inner, law, weight

    def _parts(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """w, the shift (1 - w) loc, and the log scale."""
        weight = self.weight.to(like)
        return weight, (1 - weight) * self.law.loc, self.law.scale.log()

    def _centred(self, free: Tensor) -> Tensor:
        weight, shift, log_scale = self._parts(free)
        return self.law.loc + self.law.correlated((weight * log_scale).exp() * (free - shift))

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        weight, _, log_scale = self._parts(free)
        value, volume = self.inner.forward(self._centred(free))
        return value, Term(weight * log_scale + (0 if volume is None else volume.log_prob), [])

    def inverse(self, value: Tensor) -> Tensor:
        weight, shift, log_scale = self._parts(value)
        offsets = self.law.uncorrelated(self.inner.inverse(value) - self.law.loc)
        return offsets * (-weight * log_scale).exp() + shift

    def log_prob(self, fn: Any, free: Tensor) -> Tensor:
        """From the coordinates: at a tiny scale the value has rounded to its location."""
        weight, shift, log_scale = self._parts(free)
        log_prob = self.law.log_prob(((weight - 1) * log_scale).exp() * (free - shift))
        return log_prob - self._centred(free) if self.inner.logarithmic else log_prob


def best_weights(centred: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    """For each element, the weight under which [draws, ...] look most like a Gaussian.

    The divergence from the nearest Gaussian is, up to a constant, log sd(z) + w E[log scale].
    """
    weights = centred.new_tensor(_WEIGHTS).reshape(-1, *[1] * centred.dim())
    log_scale = scale.log()
    free = (centred - loc) * (-weights * log_scale).exp() + (1 - weights) * loc
    misfit = free.std(1).log() + weights[:, 0] * log_scale.mean(0)
    gains = (misfit[0] - misfit).nan_to_num(0.0, 0.0, -torch.inf)
    # Any less than the full weight leaves a neck beyond the draws, so a near tie goes to it.
    gains[-1] = torch.where(gains[-1] > _LEAST_GAIN, gains[-1] + _NEAR_TIE, gains[-1])
    gain, best = gains.max(0)
    useful = (gain > _LEAST_GAIN) & (log_scale.std(0) > _LEAST_SPREAD)
    return weights.flatten()[best].where(useful, 0.0)
