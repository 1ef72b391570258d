"""The change of coordinates in which the chains move, and its price.

    whitened ── scale ── rescaling ── centring ── the model's own coordinates

The scale is diagonal, low-rank or dense. The other two are optional, and part of the target, whose
density includes their Jacobians. So any transform leaves the posterior as it is.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...model.scales import Scale
from ...model.targets.rescaling import Rescaling
from ...model.targets.target import Target
from ..fisher import Fisher, marginal_sizes, widened

_POWER_ITERATIONS = 6
_SECONDS_PER_COORDINATE = 2e-9  # nominal, of a leapfrog beside its gradient
_RIDGE_LENGTH = 2.3  # in whitened sds; one trajectory cannot cross more and still contract


def _widest(rows: Tensor) -> float:
    """The largest sd of whitened rows. One half gives a direction and the other its sd."""
    first, second = rows.double().chunk(2)
    direction = first.square().mean(0)
    for _ in range(_POWER_ITERATIONS):
        direction = torch.nn.functional.normalize(first @ direction @ first, dim=0)
    along = (second @ direction).square().mean().maximum(rows.square().mean(0).max())
    return max(1.0, float(along.sqrt().nan_to_num(1.0, 1.0)))


def leapfrog_price(target: Target) -> float:
    """In nominal seconds for one chain, before any scale."""
    own = _SECONDS_PER_COORDINATE * target.num_continuous
    return target.gradient_cost(rough=True).per_chain + own


@dataclass(frozen=True)
class Transform:
    target: Target
    fisher: Fisher
    scale: Scale  # the form of that fit which gives a draw soonest
    widest: float  # the largest sd that it leaves

    @classmethod
    def of(
        cls, target: Target, fisher: Fisher, by_hmc: bool, offsets: Tensor | None = None
    ) -> "Transform":
        """`offsets` are those of draws from the centres of their modes."""
        scale = fisher.final(cls._step_price(target, by_hmc))
        widest = 1.0 if offsets is None else _widest(scale.whiten(offsets))
        return cls(target, fisher, scale, widest)

    @staticmethod
    def _step_price(target: Target, by_hmc: bool) -> float:
        return leapfrog_price(target) if by_hmc else 1.0  # a walk always gains by a full matrix

    @property
    def rescaling(self) -> Rescaling | None:
        return self.target.reparameterisation.rescaling

    @property
    def price(self) -> float:
        """Of one leapfrog through all of it."""
        return leapfrog_price(self.target) + self.scale.cost.per_chain

    def refitted(self, offsets: Tensor, grads: Tensor | None, by_hmc: bool) -> "Transform":
        fisher = self.fisher.update(offsets, grads, self._step_price(self.target, by_hmc))
        return Transform.of(self.target, fisher, by_hmc, offsets)

    def change_from(self, other: "Transform") -> float:
        """The largest factor between their sizes of a coordinate."""
        ratios = marginal_sizes(self.fisher.whole) / marginal_sizes(other.fisher.whole)
        return float(ratios.log().abs().max().exp())

    def along_ridges(self, offsets: Tensor) -> "Transform":
        if self.widest <= _RIDGE_LENGTH:
            return self
        wider = Fisher(widened(self.fisher.whole, offsets))
        return replace(Transform.of(self.target, wider, True, offsets), fisher=self.fisher)
