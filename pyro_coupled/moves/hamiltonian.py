"""Hamiltonian Monte Carlo. Its coupling draws chains together, but another move must join them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import batches
from ..couplings.acceptance import log_acceptance
from ..couplings.proposal_pairs import meet_or_reflect
from ..graphs.cost import Cost, elementwise_cost
from ..proposals.scales import Scale
from ..randomness import log_uniform_like, normal_like, uniform_like
from ..targets.target import State, Target
from .move import Block, Move, Report

_DIVERGENCE = 1000.0
TIMID_SHARE, _TIMID_RANGE = 0.08, 30.0


def jitter_like(row: Tensor, timid_share: float = TIMID_SHARE) -> Tensor:
    """Factors near 1 for step sizes, and at times far below, to free a chain in a stiff tail."""
    timid = uniform_like(row) / timid_share
    shrunk = (-math.log(_TIMID_RANGE) * timid**2).exp()
    return torch.where(timid < 1, shrunk, 0.8 + 0.4 * uniform_like(row))[:, None]


def scale_cost(scale: Scale) -> Cost:
    """Of applying `scale` once."""
    return Cost(5e-6, 5e-11 * sum(part.numel() for part in scale.stored().values()))


@dataclass
class Hamiltonian(Move):
    target: Target
    block: Block
    scale: Scale
    step_size: Tensor  # in the pilot, one for each chain
    num_steps: int
    contraction: float = 0.0  # γ of Bou-Rabee, Eberle and Zimmer; 0 shares the momentum
    timid_share: float | None = TIMID_SHARE  # None keeps the step size as it is
    needs_grad = True

    def _step_sizes(self, x: State) -> Tensor:
        if self.timid_share is None:
            return self.step_size.expand(len(x.log_p), 1)
        return self.step_size * jitter_like(x.log_p, self.timid_share)

    def _transition(
        self, x: State, momentum: Tensor, size: Tensor, log_u: Tensor
    ) -> tuple[State, Report]:
        block, scale = self.block, self.scale
        kinetic = 0.5 * (momentum * momentum).sum(1)
        point = block.of(x.position)
        momentum = momentum + 0.5 * size * scale.pull(block.of(x.grad))  # type: ignore[arg-type]
        for _ in range(self.num_steps - 1):
            point = point + scale.color(size * momentum)
            grad = self.target.gradient(block.into(x.position, point))
            momentum = momentum + size * scale.pull(block.of(grad))
        point = point + scale.color(size * momentum)
        new = self.target.state(block.into(x.position, point), grad=True)
        momentum = momentum + 0.5 * size * scale.pull(block.of(new.grad))  # type: ignore[arg-type]
        heating = 0.5 * (momentum * momentum).sum(1) - kinetic
        log_ratio = new.log_p - x.log_p - heating
        # Stepping through a wall gives zero density without any fault in the integrator.
        walled = (new.log_p == -torch.inf) & (heating < _DIVERGENCE)
        diverged = ~(walled | (log_ratio > -_DIVERGENCE))
        log_a = log_acceptance(log_ratio)
        return batches.select(log_u <= log_a, new, x), Report(log_a, diverged)

    def step(self, x: State) -> tuple[State, Report]:
        momentum = normal_like(self.block.of(x.position))
        return self._transition(x, momentum, self._step_sizes(x), log_uniform_like(x.log_p))

    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        point = self.block.of(x.position)
        first = second = normal_like(point)
        if self.contraction:
            pull = self.contraction * self.scale.whiten(point - self.block.of(y.position))
            shifted, flip, _ = meet_or_reflect(first, pull)
            second = first + torch.where(shifted[:, None], pull, -flip * pull)
        shared = self._step_sizes(x), log_uniform_like(x.log_p)
        both, report = self._transition(*batches.join([(x, first, *shared), (y, second, *shared)]))
        return *batches.halves(both), batches.halves(report)[0]

    @property
    def cost(self) -> Cost:
        leapfrog = self.target.cost(grad=True) + elementwise_cost(14, self.block.size)
        leapfrog += scale_cost(self.scale) * 2
        return leapfrog * self.num_steps + elementwise_cost(45, self.block.size // 4 + 2)

    def __str__(self) -> str:
        momentum = ", contractive" if self.contraction else ""
        return f"HMC({self.num_steps} steps of {float(self.step_size.mean()):.3g}{momentum})"
