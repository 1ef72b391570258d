"""Tuning HMC: the step size, and a cycle of trajectories that both mixes and meets.

Long trajectories cross the widest direction, but are chaotic and drive a pair apart. Short ones
draw it together. The long one is doubled or halved while the predicted run gets shorter.
"""

import math
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import NamedTuple

import torch

from ...couplings.proposals.gaussian import GaussianProposal
from ...moves.hamiltonian import SMALL_SHARE, Hamiltonian
from ...moves.metropolis import MetropolisHastings
from ...moves.move import Block, Move, in_turn
from ..geometry import Fitted
from ..warmup.precision import single_precision_suffices
from .choice import Choice, Trajectories
from .trials import Meeting, Mixing, Trials, trouble_rate

# Higher than is best in the bulk, since it is in stiff tails that chains stick.
_HMC_ACCEPTANCE, _LANGEVIN_ACCEPTANCE = 0.87, 0.75
_TUNING_LEAPFROGS, _MOST_LEAPFROGS = 8, 512
# Durations in whitened units, where a quarter period, 1.57, takes two chains to the same place.
_QUARTER_PERIOD, _LONGEST_SINGLE = 1.5, 2.3
_FEW_COORDINATES = 24  # among more, some direction is always slower than its sd suggests
_SHORT_SHARE = 0.4  # of the long trajectory's duration follows it in short ones
_PULL = 0.5  # γ times the duration; with twice this, a free particle would close its gap
_TOLERATED_TROUBLE, _TOLERATED_WHERE_STIFF, _TOLERATED_REJECTIONS = 0.01, 0.1, 0.5
_REFINEMENTS, _REFINEMENT, _LEAST_RELIEF = 3, 1.4, 0.85
_STIFFEST, _MOST_SCREENED = 3, 512  # of the pilot's draws
_WELL_MIXED = 6.0  # an autocorrelation time that no longer trajectory will halve
_WORTH_A_TRIAL = 4.0  # the run takes so many times as long as the last trial did
_MEETING_SHARE = 0.15  # of the budget, for one trial
_LEAST_SAVING = 0.9
_MOST_REPEATS = 4
_MEETING_POWER = 0.7  # r trajectories in a row make a pair meet in about r to this power fewer


@dataclass(frozen=True)
class Given:
    """What is fixed before any tuning."""

    step_size: float | None = None
    num_steps: int | None = None
    is_contractive: bool = True


def _langevin(fitted: Fitted, block: Block, size: float) -> Move:
    proposal = GaussianProposal(fitted.scale_of(block) * size, block.size, None, langevin=True)
    return MetropolisHastings(fitted.target, block, proposal, name=f"Langevin({size:.3g})")


def _longest(fitted: Fitted, block: Block, chosen: Trajectories) -> Hamiltonian:
    target, step = fitted.target, fitted.target.probes.new_tensor(chosen.step_size)
    options = chosen.contraction, chosen.small_share, chosen.rough
    return Hamiltonian(target, block, fitted.scale_of(block), step, chosen.num_steps, *options)


def hamiltonian_moves(fitted: Fitted, block: Block, chosen: Trajectories) -> list[Move]:
    """HMC, and the maximally coupled Langevin step that lets its chains meet."""
    long = _longest(fitted, block, chosen)
    moves: list[Move] = [long]
    if chosen.num_short:
        pull = chosen.contraction * chosen.num_steps / chosen.short_steps
        moves += [replace(long, num_steps=chosen.short_steps, contraction=pull)] * chosen.num_short
    return [*moves, _langevin(fitted, block, chosen.langevin_size)]


class _Cycle(NamedTuple):
    """Of trajectories, as it is varied."""

    largest_step: float
    duration: float
    doublings: int = 0  # of the long trajectory


class _Tried(NamedTuple):
    chosen: Trajectories
    mixing: Mixing
    meeting: Meeting | None
    seconds: float  # predicted, of the run


@dataclass(frozen=True)
class _Tuner:
    trials: Trials
    block: Block
    others: list[Move]  # which follow in each transition
    given: Given
    rough: bool
    langevin_size: float
    deadline: float

    @property
    def is_whole(self) -> bool:
        return self.block.size == self.trials.fitted.target.num_continuous

    def trajectories(self, cycle: _Cycle) -> Trajectories:
        given, duration = self.given, cycle.duration * 2.0**cycle.doublings
        steps = given.num_steps or min(_MOST_LEAPFROGS, math.ceil(duration / cycle.largest_step))
        size = given.step_size or min(cycle.largest_step, duration / steps)
        pull = min(1.0, _PULL / (size * steps)) if given.is_contractive else 0.0
        chosen = Trajectories(size, steps, pull, SMALL_SHARE, self.rough, self.langevin_size)
        if cycle.doublings <= 0:
            return chosen
        count = round(_SHORT_SHARE * size * steps / _QUARTER_PERIOD)
        return replace(chosen, num_short=count, short_steps=max(1, int(_QUARTER_PERIOD / size)))

    def move(self, chosen: Trajectories) -> Move:
        return in_turn(hamiltonian_moves(self.trials.fitted, self.block, chosen) + self.others)

    def mixing(self, cycle: _Cycle) -> Mixing:
        move = self.move(self.trajectories(cycle))
        return self.trials.mixing(move, None if self.is_whole else self.block.columns)

    def trouble(self, cycle: _Cycle, mixing: Mixing) -> float:
        """Above 1 if trajectories fail too often, in the bulk or from the stiffest draws."""
        fitted, block, draws = self.trials.fitted, self.block, self.trials.fitted.geometry.draws
        move = _longest(fitted, block, self.trajectories(cycle))
        state = move.start(draws[:: math.ceil(len(draws) / _MOST_SCREENED)])
        assert state.grad is not None
        forces = fitted.scale_of(block).pull(block.of(state.grad)).norm(dim=1)
        stiff = forces.topk(min(len(forces), _STIFFEST)).indices
        rows = stiff[torch.arange(self.trials.chains) % len(stiff)]
        where_stiff = trouble_rate(self.trials.step(move, move.start(state.position[rows]))[1])
        return max(mixing.trouble_rate / _TOLERATED_TROUBLE, where_stiff / _TOLERATED_WHERE_STIFF)

    def tried(self, cycle: _Cycle, mixing: Mixing, to_beat: float = math.inf) -> _Tried:
        trials, chosen, meter = self.trials, self.trajectories(cycle), self.trials.meter
        move = self.move(chosen)
        averaging = trials.averaging_seconds(move, mixing)
        if not self.is_whole or averaging > to_beat:  # one block alone cannot meet
            return _Tried(chosen, mixing, None, averaging)
        budget = _MEETING_SHARE * meter.limits.trials.seconds * meter.patience
        meeting = trials.meeting(move, min(budget, to_beat / _WORTH_A_TRIAL))
        return _Tried(chosen, mixing, meeting, trials.run_seconds(move, mixing, meeting))


def _clear_of_walls(tuner: _Tuner, cycle: _Cycle) -> tuple[_Cycle, Mixing]:
    """The step size suits a few leapfrogs, so what rejects more of them is walls or steps."""
    mixing = tuner.mixing(cycle)
    while mixing.rejection_rate > _TOLERATED_REJECTIONS:
        shorter = cycle._replace(duration=cycle.duration / 2)
        if shorter.duration < cycle.largest_step / _TUNING_LEAPFROGS or tuner.given.num_steps:
            break
        cycle, mixing = shorter, tuner.mixing(shorter)
    return cycle, mixing


def _stable(tuner: _Tuner, cycle: _Cycle, mixing: Mixing) -> tuple[_Cycle, Mixing]:
    """Smaller steps cost more, but a chain that sticks in a stiff tail costs most."""
    trouble = tuner.trouble(cycle, mixing)
    for _ in range(_REFINEMENTS):
        if trouble <= 1 or tuner.trials.meter.seconds > tuner.deadline:
            break
        finer = cycle._replace(largest_step=tuner.trajectories(cycle).step_size / _REFINEMENT)
        found = tuner.mixing(finer)
        if (less := tuner.trouble(finer, found)) > _LEAST_RELIEF * trouble:
            break  # a step in the density, not a curve
        cycle, mixing, trouble = finer, found, less
    return cycle, mixing


def _climbed(tuner: _Tuner, cycle: _Cycle, mixing: Mixing) -> _Tried:
    """Toward longer trajectories if averaging takes most of the run, and otherwise shorter."""
    trials, meter = tuner.trials, tuner.trials.meter
    began, best = meter.seconds, tuner.tried(cycle, mixing)
    lengthens = 2 * trials.averaging_seconds(tuner.move(best.chosen), mixing) > best.seconds
    while meter.seconds < min(tuner.deadline, began + best.seconds / _WORTH_A_TRIAL):
        cycle = cycle._replace(doublings=cycle.doublings + (1 if lengthens else -1))
        has_mixed = lengthens and best.mixing.autocorrelation_time < _WELL_MIXED
        if has_mixed or tuner.trajectories(cycle).num_steps == best.chosen.num_steps:
            break
        began, other = meter.seconds, tuner.tried(cycle, tuner.mixing(cycle), best.seconds)
        if other.seconds > _LEAST_SAVING * best.seconds:
            break
        best = other
    return best


def _repeated(tuner: _Tuner, tried: _Tried) -> _Tried:
    """Several trajectories in a row share the price of the moves that let a pair meet."""
    chosen, meeting, time = tried.chosen, tried.meeting, tried.mixing.autocorrelation_time
    if chosen.num_short or meeting is None or time <= 1 or tuner.trials.fitted.sweep:
        return tried

    def with_repeats(count: int) -> _Tried:
        other = replace(chosen, num_short=count - 1, short_steps=chosen.num_steps)
        left = ((time - 1) / (time + 1)) ** count
        mixing = tried.mixing._replace(autocorrelation_time=(1 + left) / (1 - left))
        sooner = Meeting(*(1 + (steps - 1) / count**_MEETING_POWER for steps in astuple(meeting)))
        return _Tried(
            other, mixing, sooner, tuner.trials.run_seconds(tuner.move(other), mixing, sooner)
        )

    best = min(map(with_repeats, range(2, _MOST_REPEATS + 1)), key=lambda each: each.seconds)
    return best if best.seconds < _LEAST_SAVING * tried.seconds else tried


def tune_hamiltonian(
    trials: Trials, block: Block, others: list[Move], given: Given
) -> tuple[Choice, float]:
    """HMC that is followed by `others`, and the predicted seconds of a run."""
    fitted, meter, guess = trials.fitted, trials.meter, trials.fitted.geometry.step_size
    target, scale = fitted.target, fitted.scale_of(block)
    deadline = meter.seconds + meter.limits.trials.seconds * meter.patience
    widest = math.inf if block.size > _FEW_COORDINATES else fitted.geometry.widest
    duration = min(_LONGEST_SINGLE, _QUARTER_PERIOD * widest)
    rough = single_precision_suffices(target, block, scale, fitted.geometry.draws)

    def hamiltonian(size: float) -> Move:
        steps = given.num_steps or min(_TUNING_LEAPFROGS, math.ceil(duration / size))
        step = target.probes.new_tensor(size)
        return Hamiltonian(target, block, scale, step, steps, small_share=None, rough=rough)

    size = given.step_size or trials.step_size(hamiltonian, guess, _HMC_ACCEPTANCE)
    langevin = trials.step_size(partial(_langevin, fitted, block), guess, _LANGEVIN_ACCEPTANCE)
    tuner = _Tuner(trials, block, others, given, rough, langevin, deadline)
    if given.step_size and given.num_steps:
        return Choice(trajectories=tuner.trajectories(_Cycle(size, duration))), math.inf
    cycle, mixing = _clear_of_walls(tuner, _Cycle(size, duration))
    if not given.step_size and not given.num_steps:
        cycle, mixing = _stable(tuner, cycle, mixing)
    best = _climbed(tuner, cycle, mixing)
    best = best if given.num_steps else _repeated(tuner, best)
    return Choice(trajectories=best.chosen, meeting=best.meeting), best.seconds
