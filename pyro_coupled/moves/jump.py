"""Gradient-free moves: an independent proposal, or by each pair's own coin a random walk."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import batches
from ..base.errors import counted
from ..base.randomness import log_uniform_like, normal_like, uniform_like
from ..couplings.acceptance import log_acceptance
from ..couplings.proposal_pairs import meet_or_reflect
from ..couplings.proposals.mixture import Mixture
from ..model.scales import Scale
from ..model.targets.target import State, Target
from ..native.fused import fused
from ..trace.batching.cost import Cost, elementwise_cost
from .hamiltonian import jitter_like
from .move import Block, Move, Report, for_each


@dataclass
class JumpOrWalk(Move):
    """Both chains get the same independent proposal, which couples it maximally."""

    target: Target
    block: Block
    scale: Scale
    step_size: Tensor  # of the walk; in the pilot, one for each chain
    mixture: Mixture | None = None
    jump_share: float = 0.0
    is_fusable = True
    unrecorded = ("step_size",)

    def _proposals(self, points: list[Tensor], size: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Each chain's proposal, and the log ratio of its reverse density to its forward one."""
        row = points[0][:, 0]
        walks = self._walks(points, size) if self.jump_share < 1 else points
        if self.mixture is None or self.jump_share == 0:
            return walks, [torch.zeros_like(row)] * len(points)
        jump = self.mixture.sample_like(points[0])
        log_q = self.mixture.log_density(batches.join([jump, *points])).view(len(points) + 1, -1)
        jumps = uniform_like(row) < self.jump_share
        ratios = torch.where(jumps, log_q[1:] - log_q[0], 0.0)
        return [batches.select(jumps, jump, walk) for walk in walks], [*ratios]

    def _walks(self, points: list[Tensor], size: Tensor) -> list[Tensor]:
        noise, size = normal_like(points[0]), size * jitter_like(points[0][:, 0])
        step = self.scale.color(size * noise)
        first = points[0] + step
        if len(points) == 1:
            return [first]
        apart = points[0] - points[1]
        equal, flip, _ = meet_or_reflect(noise, self.scale.whiten(apart) / size)
        return [first, batches.select(equal, first, points[1] + step - flip * apart)]

    def _proposed(self, x: State, size: Tensor) -> tuple[State, Tensor]:
        (point,), (log_ratio,) = self._proposals([self.block.of(x.position)], size)
        new = self.target.state(self.block.into(x.position, point), x.grad is not None)
        return new, log_acceptance(new.log_p - x.log_p + log_ratio)

    def proposed(self, x: State) -> tuple[State, Tensor]:
        """What `step` would propose, and the log chance that it is accepted."""
        return self._proposed(x, for_each(x, self.step_size))

    @fused
    def _step(self, x: State, size: Tensor) -> tuple[State, Report]:
        new, log_a = self._proposed(x, size)
        return batches.select(log_uniform_like(log_a) <= log_a, new, x), Report(log_a)

    @fused
    def _couple(self, x: State, y: State, size: Tensor) -> tuple[State, State, Report]:
        points = [self.block.of(x.position), self.block.of(y.position)]
        points, ratios = self._proposals(points, size)
        ends = self.block.into(x.position, points[0]), self.block.into(y.position, points[1])
        if self.jump_share == 1 and self.block.columns is None:
            new_x = new_y = self.target.state(ends[0], x.grad is not None)
        else:
            new_x, new_y = self._states(x, *ends)
        log_u = log_uniform_like(x.log_p)
        log_a = log_acceptance(new_x.log_p - x.log_p + ratios[0])
        moves_y = log_u <= log_acceptance(new_y.log_p - y.log_p + ratios[1])
        x, y = batches.select(log_u <= log_a, new_x, x), batches.select(moves_y, new_y, y)
        return x, y, Report(log_a)

    def step(self, x: State) -> tuple[State, Report]:
        return self._step(x, for_each(x, self.step_size))

    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        return self._couple(x, y, for_each(x, self.step_size))

    @property
    def evaluations(self) -> Cost:
        cost = self.target.cost() + self.scale.cost
        return cost + self.mixture.products if self.mixture and self.jump_share else cost

    @property
    def arithmetic(self) -> Cost:
        cost = elementwise_cost(35, self.block.size // 2 + 4)
        return cost + self.mixture.arithmetic if self.mixture and self.jump_share else cost

    def __str__(self) -> str:
        walk = f"random walk({float(self.step_size.mean()):.3g})"
        if self.mixture is None or self.jump_share == 0:
            return walk
        count = self.mixture.count
        jump = f"independent({counted(count, 'component')})"
        return jump if self.jump_share == 1 else f"{self.jump_share:.0%} {jump} or {walk}"
