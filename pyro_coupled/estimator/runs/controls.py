"""Control variates from the gradient, with a Metropolis test that makes them valid for any density.

For a smooth density with gradient g at z, both g_i and z_i g_j + δ_ij have mean zero (Mira, Solgi
and Imparato 2013). At a wall or a step they have not. So each state tries a short Langevin step,
which it never takes. Let u be that step over its size, m its midpoint, and a the chance that it
would be accepted. Then u_i and m_i u_j change sign with the step's direction, and by detailed
balance a u_i and a m_i u_j have mean zero (Alexopoulos, Dellaportas and Titsias 2023).

For F = u_i or m_i u_j, the control is E[F | z] - (1 - a) F, which has the mean of a F. Its first
part is the classical control as the step shrinks. Its second is small unless the step meets a wall,
a step or a wrong gradient, and then makes up for that.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.randomness import normal_like
from ...couplings.acceptance import log_acceptance
from ...model.scales import Scale
from ...model.targets.target import State, Target
from ...moves.move import Block
from ...trace.batching.cost import Cost, product_cost

# Of a whitened gradient, in norms of a typical one. The cap bounds the controls in a stiff tail.
_STEEPEST, _SPARE_COORDINATES = 3.0, 3
_PRODUCTS = 5  # with the scale, in one trial


class Trial(NamedTuple):
    """Of a batch of states, in whitened coordinates."""

    slope: Tensor  # E[u | z]
    velocity: Tensor  # u
    refusal: Tensor  # [n, 1]: 1 - a


@dataclass(frozen=True)
class Langevin:
    """A step of `size` times the gradient, with noise that is exact for a Gaussian of `scale`."""

    scale: Scale
    size: float

    def _slope(self, state: State) -> Tensor:
        assert state.grad is not None
        slope = self.scale.pull(state.grad)
        most = _STEEPEST * math.sqrt(slope.shape[1] + _SPARE_COORDINATES)
        return slope * (most / (slope * slope).sum(1, keepdim=True).sqrt()).clamp(max=1)

    def tried(self, target: Target, state: State) -> Trial:
        block, spread = Block.continuous(target), math.sqrt(self.size * (2 - self.size))
        slope = self._slope(state)
        noise = normal_like(slope)
        step = self.size * slope + spread * noise
        point = block.of(state.position) + self.scale.color(step)
        new = target.state(block.into(state.position, point), grad=True)
        back = (step + self.size * self._slope(new)) / spread
        log_ratio = new.log_p - state.log_p - (back * back - noise * noise).sum(1) / 2
        return Trial(slope, step / self.size, -log_acceptance(log_ratio).expm1()[:, None])


@dataclass(frozen=True)
class Terms:
    """Controls of the first and the second order."""

    origin: Tensor  # [continuous coordinates]
    step: Langevin
    has_all_pairs: bool  # in whitened coordinates; or else those with i = j, in the target's own

    def _products(self, offsets: Tensor, velocity: Tensor, constant: float) -> Tensor:
        scale, half_step = self.step.scale, self.step.size / 2 * velocity
        if not self.has_all_pairs:
            m, u = (offsets + scale.color(half_step)).T, scale.push(velocity).T
            return torch.cat([u, m * u + constant]).T
        m, u = (scale.whiten(offsets) + half_step).T, velocity.T
        i, j = torch.triu_indices(len(m), len(m), device=m.device)
        return torch.cat([u, m[i] * u[j] + m[j] * u[i] + 2 * constant * (i == j)[:, None]]).T

    def parts(self, state: State, trial: Trial) -> tuple[Tensor, Tensor]:
        """[n, q] each: E[F | z], and F."""
        offsets = state.position[:, : len(self.origin)] - self.origin
        expected = self._products(offsets, trial.slope, 1 - self.step.size / 2)
        return expected, self._products(offsets, trial.velocity, 0.0)

    def __call__(self, target: Target, state: State) -> Tensor:
        trial = self.step.tried(target, state)
        expected, drawn = self.parts(state, trial)
        return expected - trial.refusal * drawn


@dataclass(frozen=True)
class Controls:
    """Taking any fixed combination of the terms off a quantity leaves its estimate unbiased."""

    terms: Terms
    coefficients: Tensor  # [q, quantities]

    def evaluations(self, target: Target) -> Cost:
        return target.cost(grad=True) + self.terms.step.scale.cost * _PRODUCTS

    @property
    def arithmetic(self) -> Cost:
        """Of working them out and adding them to running sums, in plain torch."""
        count = len(self.coefficients)
        return Cost(1.5e-4, 1.2e-8 * count, 8 * count) + product_cost(4 * count)
