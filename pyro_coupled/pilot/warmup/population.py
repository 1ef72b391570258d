"""The pilot's chains. Each adapts its own step size, and all share a preconditioner."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...base import batches
from ...model.scales import Scale
from ...model.targets.target import State, Target
from ...moves.hamiltonian import Hamiltonian
from ...moves.jump import JumpOrWalk
from ...moves.move import Block, Move, Report
from ..effort import CHAINS_PER_VECTOR
from ..meter import Meter
from .precision import single_precision_suffices

_FEWEST_CHAINS, _USUAL_CHAINS, _MOST_CHAINS, _MOST_SWEPT_CHAINS = 16, 32, 256, 96
_DEAR_CHAIN = 1e-4  # nominal seconds for one evaluation
_CALL_SECONDS, _SECONDS_PER_NUMBER = 3e-4, 2e-8  # of a step and of a fit, beside the density
_SNAPSHOTS, _SKIPPED_SHARE = 32, 0.25  # of a stage
_HMC_ACCEPTANCE, _WALK_ACCEPTANCE = 0.8, 0.3
_GAIN = 0.7  # of a log step size, for each unit of acceptance
_DISASTER, _DISASTER_DROP = -50.0, 0.7  # after such a log acceptance a step comes down faster
_JITTER = 0.3
_SMALLEST_LOG_STEP, _LARGEST_WALK = -40.0, 10.0
_TOLERATED_WALLS = 0.4  # of trajectories; more shorten them, since no step size avoids a wall
_LARGEST_LEAPFROG = 1.5  # at 2, a standard normal diverges


def population_size(target: Target) -> int:
    """As many chains as cost little more than a few."""
    cost = target.cost(target.has_gradient)
    per_chain = cost.per_chain + _SECONDS_PER_NUMBER * target.dim
    is_dear = cost.per_chain > _DEAR_CHAIN and target.num_continuous < 4 * _USUAL_CHAINS
    most = _MOST_CHAINS if target.num_continuous == target.dim else _MOST_SWEPT_CHAINS
    count = min(most, (cost.per_call + _CALL_SECONDS) / per_chain)
    fewest = _FEWEST_CHAINS if is_dear else _USUAL_CHAINS
    return max(fewest, int(count) // CHAINS_PER_VECTOR * CHAINS_PER_VECTOR)


class Stage(NamedTuple):
    position: Tensor  # [snapshots, chains, d]
    log_p: Tensor
    grad: Tensor | None
    divergence_rate: float


def by_chain(snapshots: Tensor) -> Tensor:
    return snapshots.transpose(0, 1).flatten(0, 1)


class Population:
    def __init__(self, target: Target, positions: Tensor, origins: Tensor, meter: Meter) -> None:
        """`origins` says from which of the search's points each chain descends."""
        self.target, self.origins, self._meter = target, origins, meter
        self.is_smooth, self._block = target.has_gradient, Block.continuous(target)
        self.state = target.state(batches.by_column(positions), self.is_smooth)
        self.log_step = torch.empty_like(self.state.log_p)[:, None]
        self._duration = math.inf
        self.wall_rate = 0.0  # of the last trajectories
        self.restart_step_sizes()

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def step_size(self) -> float:
        return float(self.log_step.median().exp())

    def restart_step_sizes(self) -> None:
        """At about what suits a standard normal."""
        width = max(1, self._block.size)
        first = width**-0.25 if self.is_smooth else 2 / width**0.5
        self.log_step = torch.full_like(self.log_step, math.log(first))

    def move_to(self, target: Target, positions: Tensor) -> None:
        """The same chains in other coordinates."""
        self.target, self.state = target, target.state(batches.by_column(positions), self.is_smooth)

    def give_up_gradients(self) -> None:
        self.is_smooth, self.state = False, self.state._replace(grad=None)
        self.restart_step_sizes()

    def replace(self, is_lost: Tensor) -> None:
        """Move some chains to the places of others."""
        donors, rows = (~is_lost).nonzero()[:, 0], torch.arange(len(self), device=is_lost.device)
        rows = torch.where(is_lost, donors[torch.randint_like(rows, len(donors))], rows)
        kept: tuple[State, Tensor, Tensor] = self.state, self.log_step, self.origins
        self.state, self.log_step, self.origins = batches.take(kept, rows)

    def _adapt(self, report: Report, wanted: float, largest: float) -> None:
        assert report.log_acceptance is not None
        error = report.log_acceptance.exp() - wanted
        if self.is_smooth:
            error = torch.where(report.log_acceptance < _DISASTER, error - _DISASTER_DROP, error)
        error = error.masked_fill(report.hit_wall(), 0.0)[:, None]
        self.log_step = (self.log_step + _GAIN * error).clamp(_SMALLEST_LOG_STEP, math.log(largest))

    def _walk(self, scale: Scale) -> None:
        move = JumpOrWalk(self.target, self._block, scale, self.log_step.exp())
        self.state, report = move.step(self.state)
        self._meter.charge(move.cost.seconds(len(self)))
        self._adapt(report, _WALK_ACCEPTANCE, _LARGEST_WALK)

    def _leapfrog(self, move: Hamiltonian, duration: float, most_leapfrogs: int) -> float:
        """Returns the share of trajectories that diverged."""
        self._duration = min(self._duration, duration)
        steps = min(most_leapfrogs, math.ceil(self._duration / self.step_size))
        jitter = 1 + _JITTER * (2 * torch.rand_like(self.log_step) - 1)
        self.state, report = move.step_by(self.state, self.log_step.exp() * jitter, steps)
        self._meter.charge(move.cost_of(steps).seconds(len(self)))
        self.wall_rate = float(report.hit_wall().double().mean())
        self._duration *= math.exp(_TOLERATED_WALLS - self.wall_rate)
        self._adapt(report, _HMC_ACCEPTANCE, min(self._duration, _LARGEST_LEAPFROG))
        assert report.diverged is not None
        return float(report.diverged.double().mean())

    def run_stage(
        self,
        length: int,
        scale: Scale,
        duration: float,
        most_leapfrogs: int,
        others: Sequence[Move],
    ) -> Stage:
        """`length` local moves of the continuous coordinates, each followed by the `others`."""
        target, block, hmc = self.target, self._block, None
        if self.is_smooth:
            rough = single_precision_suffices(target, block, scale, self.state.position)
            step = self.log_step.new_ones(())
            hmc = Hamiltonian(target, block, scale, step, 1, small_share=None, rough=rough)
        snapshots, diverged = [], 0.0
        kept = length - int(_SKIPPED_SHARE * length)
        stride, seconds = math.ceil(kept / _SNAPSHOTS), [m.cost.seconds(len(self)) for m in others]
        for left in reversed(range(length)):
            share = 0.0
            if hmc is not None:
                share = self._leapfrog(hmc, duration, most_leapfrogs)
            elif block.size:
                self._walk(scale)
            for move, price in zip(others, seconds, strict=True):
                self.state = move.step(self.state)[0]
                self._meter.charge(price)
            if left < kept:
                diverged += share / kept
                if left % stride == 0:
                    snapshots.append(self.state._replace(values=None))
        stacked = batches.map_leaves(lambda *parts: torch.stack(parts), *snapshots)
        return Stage(stacked.position, stacked.log_p, stacked.grad, diverged)
