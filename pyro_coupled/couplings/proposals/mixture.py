"""An independent proposal fitted to the pilot: Gaussians, each with a share of heavy tails."""

import math

import torch
from torch import Tensor

from ...base.randomness import log_uniform_like, normal_like, uniform_like
from ...model.scales import Scale
from ...native.tuned import Tuned
from ...trace.batching.cost import Cost, elementwise_cost, product_cost

# A Student-t with two degrees of freedom dominates most posteriors' tails, which bounds the
# importance weights and with them the meeting times.
HEAVY_SHARE = 0.08


class Mixture(Tuned):
    """Components live in the whitened coordinates of `scale`, about `origin`.

    `factors` holds each component's own square root: [K, d, d], or [K, d] for diagonals.
    """

    def __init__(
        self,
        origin: Tensor,
        scale: Scale,
        weights: Tensor,
        centres: Tensor,
        factors: Tensor,
        heavy_share: float = HEAVY_SHARE,
    ) -> None:
        self.origin, self.scale, self.factors = origin, scale, factors
        self.count, self.dim = centres.shape
        self._centres, self._edges = centres[..., None], weights.cumsum(0)[:-1, None]
        if factors.dim() == 3:
            self._inverses, log_dets = torch.linalg.inv(factors), torch.linalg.slogdet(factors)[1]
        else:
            self._inverses, log_dets = 1 / factors, factors.log().sum(1)
        self._log_weights = (weights.log() - log_dets + math.log1p(-heavy_share))[:, None]
        self._heavy_share = centres.new_tensor(heavy_share)
        self._log_odds = self._heavy_share.logit() + math.lgamma(1 + self.dim / 2)

    @staticmethod
    def _apply(factors: Tensor, columns: Tensor) -> Tensor:
        return torch.bmm(factors, columns) if factors.dim() == 3 else factors[..., None] * columns

    def sample_like(self, points: Tensor) -> Tensor:
        row = points[:, 0]
        heavy = uniform_like(row) < self._heavy_share
        radius = torch.where(heavy, (-log_uniform_like(row)).clamp(min=1e-30).rsqrt(), 1.0)
        noise = (normal_like(points).T * radius).expand(self.count, -1, -1)
        draws = self._centres + self._apply(self.factors, noise)
        if self.count > 1:
            component = (uniform_like(row) > self._edges).sum(0)
            draws = draws.gather(0, component.expand(1, self.dim, -1))
        return self.origin + self.scale.color(draws[0].T)

    def log_parts(self, points: Tensor) -> Tensor:
        """[K, n]: each component's weighted density, up to one constant."""
        offsets = self.scale.whiten(points - self.origin).T - self._centres
        whitened = self._apply(self._inverses, offsets)
        half_square = (whitened * whitened).sum(1) * 0.5
        heavy = self._log_odds - (1 + self.dim / 2) * (1 + half_square).log()
        return self._log_weights + torch.logaddexp(-half_square, heavy)

    def log_density(self, points: Tensor) -> Tensor:
        parts = self.log_parts(points)
        return parts[0] if self.count == 1 else parts.logsumexp(0)

    @property
    def products(self) -> Cost:
        """Of the matrix products in one draw and two densities."""
        return product_cost(3 * self.factors.numel()) + self.scale.cost * 3

    @property
    def arithmetic(self) -> Cost:
        return elementwise_cost(60, 8) + elementwise_cost(20, self.count * (self.dim + 4))
