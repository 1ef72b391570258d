"""A dear move for the few chains that are where the preconditioner does not fit, and would stick.

A chain at x tries a reversible move K with the chance a(x), and keeps its result y with the chance
a(y) / a(x). The flow from x to y is then π(x) K(x, y) min(a(x), a(y)), which is symmetric.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import batches
from ..base.randomness import uniform_like
from ..model.scales import Scale
from ..model.targets.target import State, Target
from ..trace.batching.cost import Cost, elementwise_cost
from .move import Move, Report

_CALLS = 300  # to pick the rows and put them back


def misfit(state: State, origin: Tensor, scale: Scale) -> Tensor:
    """Zero under the Gaussian that `scale` whitens. Its mean is the Fisher divergence."""
    assert state.grad is not None
    return (scale.whiten(state.position - origin) + scale.pull(state.grad)).square().sum(1)


@dataclass(frozen=True)
class Outliers:
    """The chance rises from none at the `usual` misfit to one at an `extreme` one."""

    origin: Tensor
    scale: Scale
    usual: float
    extreme: float
    share: float = 0.0  # the mean chance, over the posterior

    def chance(self, state: State) -> Tensor:
        excess = misfit(state, self.origin, self.scale) - self.usual
        return (excess / (self.extreme - self.usual)).nan_to_num(0.0).clamp(0, 1).square()


@dataclass
class ForOutliers(Move):
    """It reads on the host which chains have drawn the move, so that only those pay for it."""

    target: Target
    move: Move
    outliers: Outliers
    needs_grad = True

    def _kept(self, old: State, new: State, uniform: Tensor, chance: Tensor) -> State:
        return batches.select(uniform < chance.minimum(self.outliers.chance(new)), new, old)

    def step(self, x: State) -> tuple[State, Report]:
        uniform, chance = uniform_like(x.log_p), self.outliers.chance(x)
        if len(rows := (uniform < chance).nonzero()[:, 0]):
            old, uniform, chance = batches.take((x, uniform, chance), rows)
            x = batches.replace(x, rows, self._kept(old, self.move.step(old)[0], uniform, chance))
        return x, Report()

    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        uniform, of_x, of_y = uniform_like(x.log_p), *map(self.outliers.chance, (x, y))
        if len(rows := (uniform < torch.maximum(of_x, of_y)).nonzero()[:, 0]):
            old_x, old_y, uniform, of_x, of_y = batches.take((x, y, uniform, of_x, of_y), rows)
            new_x, new_y, _ = self.move.couple(old_x, old_y)
            kept = self._kept(old_x, new_x, uniform, of_x), self._kept(old_y, new_y, uniform, of_y)
            x, y = batches.replace((x, y), rows, kept)
        return x, y, Report()

    @property
    def evaluations(self) -> Cost:
        whole = self.move.cost
        drawn = Cost(whole.per_call, self.outliers.share * whole.per_chain, whole.width)
        return drawn + self.outliers.scale.cost * 2

    @property
    def arithmetic(self) -> Cost:
        return elementwise_cost(10, self.target.dim) + elementwise_cost(_CALLS, 1)

    def __str__(self) -> str:
        return f"{self.move} for outliers"
