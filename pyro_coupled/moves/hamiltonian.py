"""Hamiltonian Monte Carlo. Its coupling draws chains together, but another move must join them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..base import batches
from ..base.randomness import log_uniform_like, normal_like, uniform_like
from ..couplings.acceptance import log_acceptance
from ..couplings.proposal_pairs import meet_or_reflect
from ..model.scales import Covariance, Scale
from ..model.targets.target import State, Target
from ..native.fused import fused
from ..trace.batching.cost import Cost, elementwise_cost
from ..trace.recording.control import Count, repeat
from .move import Block, Move, Report, for_each

_DIVERGENCE = 1000.0
_JITTER = 0.2  # of a step size, against trajectories that come back to where they began
SMALL_SHARE, _SMALL_RANGE = 0.2, 30.0  # so many steps are smaller, by up to that factor


def jitter_like(
    row: Tensor, small_share: float | Tensor = SMALL_SHARE, width: float | Tensor = _JITTER
) -> Tensor:
    """Factors near 1 for step sizes, and at times far below, to free a chain in a stiff tail."""
    depth = uniform_like(row) / small_share
    shrunk = (-math.log(_SMALL_RANGE) * depth**2).exp()
    return torch.where(depth < 1, shrunk, 1 + width * (2 * uniform_like(row) - 1))[:, None]


@dataclass
class Hamiltonian(Move):
    """With `rough`, the kicks inside a trajectory use single precision.

    They are still a fixed function of the position, in a sequence that reads the same backwards,
    so the move stays exact.
    """

    target: Target
    block: Block
    scale: Scale
    step_size: Tensor
    num_steps: int
    contraction: float = 0.0  # γ of Bou-Rabee, Eberle and Zimmer; 0 shares the momentum
    small_share: float | None = SMALL_SHARE  # None keeps the step size as it is
    rough: bool = False
    covariance: Covariance = field(init=False)
    inner_covariance: Covariance = field(init=False)
    # As tensors, so that one compilation serves all values.
    _pull: Tensor = field(init=False)
    _jitter: Tensor = field(init=False)
    needs_grad = is_fusable = True
    unrecorded = ("step_size", "num_steps", "contraction", "small_share")

    def __post_init__(self) -> None:
        self.covariance = self.scale.covariance
        self.inner_covariance = self.covariance.single if self.rough else self.covariance
        like, is_fixed = self.step_size, self.small_share is None
        self._pull = like.new_tensor(self.contraction)
        self._jitter = like.new_tensor((0.0, 0.0) if is_fixed else (self.small_share, _JITTER))

    def acceleration(self, position: Tensor) -> Tensor:
        """Of the kicks inside a trajectory."""
        gradient = self.target.rough_gradient if self.rough else self.target.gradient
        return self.inner_covariance.times(self.block.of(gradient(position))).to(position.dtype)

    def _transition(
        self, x: State, momentum: Tensor, size: Tensor, log_u: Tensor, kicks: Count
    ) -> tuple[State, Report]:
        """Carries the velocity, for which a kick takes one matrix product instead of two."""
        block = self.block

        def half_kick(state: State) -> Tensor:
            return 0.5 * size * self.covariance.times(block.of(state.grad))  # type: ignore[arg-type]

        def kick_and_drift(phase: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            velocity = phase[1] + size * self.acceleration(block.into(x.position, phase[0]))
            return phase[0] + size * velocity, velocity

        velocity = self.scale.color(momentum) + half_kick(x)
        phase = block.of(x.position) + size * velocity, velocity
        point, velocity = repeat(kicks, kick_and_drift, phase)
        new = self.target.state(block.into(x.position, point), grad=True)
        final = self.scale.whiten(velocity + half_kick(new))
        heating = 0.5 * ((final * final).sum(1) - (momentum * momentum).sum(1))
        log_ratio = new.log_p - x.log_p - heating
        # Stepping through a wall gives zero density without any fault in the integrator.
        walled = (new.log_p == -torch.inf) & (heating < _DIVERGENCE)
        diverged = ~(walled | (log_ratio > -_DIVERGENCE))
        log_a = log_acceptance(log_ratio)
        return batches.select(log_u <= log_a, new, x), Report(log_a, diverged)

    def _jittered(self, size: Tensor) -> Tensor:
        return size * jitter_like(size[:, 0], *self._jitter)

    @fused
    def _step(self, x: State, size: Tensor, kicks: Count) -> tuple[State, Report]:
        momentum = normal_like(self.block.of(x.position))
        return self._transition(x, momentum, self._jittered(size), log_uniform_like(x.log_p), kicks)

    @fused
    def _couple(
        self, x: State, y: State, size: Tensor, kicks: Count
    ) -> tuple[State, State, Report]:
        point = self.block.of(x.position)
        first = normal_like(point)
        pull = self._pull * self.scale.whiten(point - self.block.of(y.position))
        shifted, flip, _ = meet_or_reflect(first, pull)
        second = first + torch.where(shifted[:, None], pull, -flip * pull)
        shared = self._jittered(size), log_uniform_like(x.log_p)
        rows = batches.join([(x, first, *shared), (y, second, *shared)])
        both, report = self._transition(*rows, kicks)
        return *batches.halves(both), batches.halves(report)[0]

    def step(self, x: State) -> tuple[State, Report]:
        return self.step_by(x, self.step_size, self.num_steps)

    def step_by(self, x: State, step_size: Tensor, num_steps: int) -> tuple[State, Report]:
        """With other settings, such as a step size for each chain."""
        return self._step(x, for_each(x, step_size), Count(num_steps - 1))

    def cost_of(self, num_steps: int) -> Cost:
        one, two = self._shortest_costs
        return one + (two + one * -1) * (num_steps - 1)

    @cached_property
    def _shortest_costs(self) -> tuple[Cost, Cost]:
        return replace(self, num_steps=1).cost, replace(self, num_steps=2).cost

    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        return self._couple(x, y, for_each(x, self.step_size), Count(self.num_steps - 1))

    @property
    def evaluations(self) -> Cost:
        kick = self.target.gradient_cost(self.rough) + self.scale.cost * (0.5 if self.rough else 1)
        return kick * (self.num_steps - 1) + self.target.cost(grad=True) + self.scale.cost * 4

    @property
    def arithmetic(self) -> Cost:
        leapfrog = elementwise_cost(10, self.block.size)
        return leapfrog * self.num_steps + elementwise_cost(50, self.block.size // 4 + 2)

    def __str__(self) -> str:
        momentum = ", contractive" if self.contraction else ""
        return f"HMC({self.num_steps} steps of {float(self.step_size.mean()):.3g}{momentum})"
