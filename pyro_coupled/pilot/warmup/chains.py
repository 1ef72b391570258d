"""The pilot's chains, and running them through one window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...base import batches
from ...model.scales import Scale
from ...model.targets.target import State, Target
from ...moves.hamiltonian import Hamiltonian
from ...moves.jump import JumpOrWalk
from ...moves.move import Block, Move
from ..limits import CHAINS_PER_VECTOR
from ..meter import Meter
from ..search.survey import Survey
from .precision import single_precision_suffices
from .step_size import RobbinsMonro

_FEWEST_CHAINS, _USUAL_CHAINS, _MOST_CHAINS, _MOST_SWEPT_CHAINS = 16, 32, 256, 96
_DEAR_CHAIN = 1e-4  # nominal seconds for one evaluation
_CALL_SECONDS, _SECONDS_PER_NUMBER = 3e-4, 2e-8  # of a step and of a fit, beside the density
_SHRINKINGS = (1.0, 0.3, 0.1, 0.0)  # of a start's offset from its mode, until it is not too low
_LOWEST_START = 20.0  # nats below the mode, and two more for each coordinate
_SNAPSHOTS, _SKIPPED_SHARE = 32, 0.25  # of a window
_JITTER = 0.3


def population_size(target: Target) -> int:
    """As many chains as cost little more than a few."""
    cost = target.cost(target.has_gradient)
    per_chain = cost.per_chain + _SECONDS_PER_NUMBER * target.dim
    is_dear = cost.per_chain > _DEAR_CHAIN and target.num_continuous < 4 * _USUAL_CHAINS
    most = _MOST_CHAINS if target.num_continuous == target.dim else _MOST_SWEPT_CHAINS
    count = min(most, (cost.per_call + _CALL_SECONDS) / per_chain)
    fewest = _FEWEST_CHAINS if is_dear else _USUAL_CHAINS
    return max(fewest, int(count) // CHAINS_PER_VECTOR * CHAINS_PER_VECTOR)


def around(target: Target, survey: Survey, origins: Tensor) -> Tensor:
    """Draws from the Gaussian at each chain's origin."""
    width, centres = target.num_continuous, survey.points[origins]
    noise = torch.randn_like(centres[:, :width])
    offsets = noise * survey.sizes[origins]
    for mode, root in enumerate(() if survey.roots is None else survey.roots):
        offsets = batches.select(origins == mode, noise @ root.T, offsets)
    offsets = torch.nn.functional.pad(offsets, (0, target.dim - width))
    trials = (centres + centres.new_tensor(_SHRINKINGS)[:, None, None] * offsets).to(target.probes)
    heights = target.log_p(trials.flatten(0, 1)).view(len(trials), -1)
    is_fit = heights >= heights[-1] - _LOWEST_START - 2 * width
    return trials[is_fit.long().argmax(0), torch.arange(len(origins))]


class Window(NamedTuple):
    length: int  # in transitions
    duration: float  # of a trajectory, in whitened units
    most_leapfrogs: int


class Snapshots(NamedTuple):
    position: Tensor  # [snapshots, chains, d]
    log_p: Tensor
    grad: Tensor | None
    stride: int  # the transitions from one to the next
    leapfrogs: float  # in a transition, on average
    divergence_rate: float
    wall_rate: float


@dataclass(frozen=True)
class Chains:
    """They move by HMC if their state has a gradient, and otherwise by a random walk."""

    target: Target
    state: State
    origins: Tensor  # from which of the search's points each descends
    step: RobbinsMonro

    @classmethod
    def at(cls, target: Target, positions: Tensor, origins: Tensor, by_hmc: bool) -> "Chains":
        state = target.state(batches.by_column(positions), by_hmc)
        step = RobbinsMonro.init(state.log_p, target.num_continuous, by_hmc)
        return cls(target, state, origins, step)

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def by_hmc(self) -> bool:
        return self.state.grad is not None

    def with_first_steps(self) -> "Chains":
        step = RobbinsMonro.init(self.state.log_p, self.target.num_continuous, self.by_hmc)
        return replace(self, step=step._replace(duration=self.step.duration))

    def without(self, is_lost: Tensor) -> "Chains":
        """Those move to the places of others."""
        donors, rows = (~is_lost).nonzero()[:, 0], torch.arange(len(self), device=is_lost.device)
        rows = torch.where(is_lost, donors[torch.randint_like(rows, len(donors))], rows)
        step = self.step._replace(log_sizes=self.step.log_sizes[rows])
        return Chains(self.target, batches.take(self.state, rows), self.origins[rows], step)

    def _walked(self, scale: Scale, meter: Meter) -> "Chains":
        block, sizes = Block.continuous(self.target), self.step.log_sizes.exp()
        move = JumpOrWalk(self.target, block, scale, sizes)
        state, report = move.step(self.state)
        meter.charge(move.cost.seconds(len(self)))
        return replace(self, state=state, step=self.step.update(report, None))

    def _leapt(self, move: Hamiltonian, window: Window, meter: Meter) -> tuple["Chains", Tensor]:
        """And the number of leapfrogs, with the shares that diverged and that hit a wall."""
        duration, log_sizes = min(self.step.duration, window.duration), self.step.log_sizes
        steps = min(window.most_leapfrogs, math.ceil(duration / self.step.final()))
        jitter = 1 + _JITTER * (2 * torch.rand_like(log_sizes) - 1)
        state, report = move.step_by(self.state, log_sizes.exp() * jitter, steps)
        meter.charge(move.cost_of(steps).seconds(len(self)))
        assert report.diverged is not None
        rates = (float(flags.double().mean()) for flags in (report.diverged, report.hit_wall()))
        counts = torch.tensor([steps, *rates])
        return replace(self, state=state, step=self.step.update(report, duration)), counts

    def run(
        self, window: Window, scale: Scale, others: Sequence[Move], meter: Meter
    ) -> tuple["Chains", Snapshots]:
        """Each transition is a local move of the continuous coordinates, and then the `others`."""
        chains, target, block, hmc = self, self.target, Block.continuous(self.target), None
        if self.by_hmc:
            rough = single_precision_suffices(target, block, scale, self.state.position)
            unit = self.state.log_p.new_ones(())
            hmc = Hamiltonian(target, block, scale, unit, 1, small_share=None, rough=rough)
        kept = window.length - int(_SKIPPED_SHARE * window.length)
        stride, prices = math.ceil(kept / _SNAPSHOTS), [m.cost.seconds(len(self)) for m in others]
        states, totals, counts = [], torch.zeros(3), torch.zeros(3)
        for left in reversed(range(window.length)):
            if hmc is not None:
                chains, counts = chains._leapt(hmc, window, meter)
            elif block.size:
                chains = chains._walked(scale, meter)
            for move, price in zip(others, prices, strict=True):
                chains = replace(chains, state=move.step(chains.state)[0])
                meter.charge(price)
            totals += counts * (left < kept)
            if left < kept and left % stride == 0:
                states.append(chains.state._replace(values=None))
        position, log_p, grad, _ = batches.map_leaves(lambda *parts: torch.stack(parts), *states)
        return chains, Snapshots(position, log_p, grad, stride, *(totals / kept).tolist())
