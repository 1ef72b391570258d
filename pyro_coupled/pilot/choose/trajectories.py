"""Tuning HMC: the step size, and a cycle of trajectories that both mixes and meets.

Long trajectories cross the widest direction, but are chaotic and drive a pair apart. Short ones
draw it together. The long one is doubled or halved while the predicted run gets shorter.
"""

import math
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import torch

from ...couplings.proposals.gaussian import GaussianProposal
from ...moves.hamiltonian import SMALL_SHARE, Hamiltonian
from ...moves.metropolis import MetropolisHastings
from ...moves.move import Block, Move, in_turn
from ..warmup.geometry import Fitted
from ..warmup.precision import single_precision_suffices
from .choice import Choice, Trajectories
from .outliers import find_outliers
from .trials import Meeting, Mixing, Trials, trouble_rate

_SECONDS = 4.0  # nominal, at the usual effort
# Higher than is best in the bulk, since it is in stiff tails that chains stick.
_HMC_ACCEPTANCE, _LANGEVIN_ACCEPTANCE = 0.87, 0.75
_LARGEST_LANGEVIN_START = 1.2
_TUNING_LEAPFROGS, _MOST_LEAPFROGS = 8, 512
# Durations in whitened units, where a quarter period, 1.57, takes two chains to the same place.
_QUARTER_PERIOD, _LONGEST_SINGLE, _SHORT = 1.5, 2.3, 1.3
_DURATION_PER_SD, _FEW_COORDINATES = 1.2, 24
_MEETING_POWER = 0.7  # r trajectories in a row make a pair meet in about r to this power fewer
_MOST_REPEATS, _WELL_MIXED = 4, 6.0  # an autocorrelation time that no longer trajectory will halve
_SHORT_SHARE = 0.4  # of the long trajectory's duration follows it in short ones
_PULL = 0.5  # γ times the duration; with twice this, a free particle would close its gap
_TOLERATED_TROUBLE, _TOLERATED_WHERE_STIFF = 0.01, 0.1
_TOLERATED_REJECTIONS, _SMALLEST_STEP = 0.5, 1e-3
_SMALL_SHARE_IF_STIFF = 0.3  # of small steps, where the posterior has stiff parts
_REFINEMENTS, _REFINEMENT, _LEAST_RELIEF = 3, 1.4, 0.85
_STIFF_SHARE, _FEWEST_STIFF, _MOST_SCREENED = 0.005, 3, 512
_WORTH_A_TRIAL = 4.0  # the run takes so many times as long as the last trial did
_MEETING_SHARE = 0.15  # of the budget, for one trial
_FEWEST_DOUBLINGS, _LEAST_SAVING = -3, 0.9
_LENGTHENING = 1.5  # doubling would often pass from a quarter period to nearly a whole one
_WORTH_TWO_KERNELS = 0.8  # of the predicted seconds with one, since a trial's mixing is noisy
_SECOND_KERNEL_SECONDS = 0.1  # nominal, to compile its steps
_ROUNDING_DOWN = 0.2  # of a leapfrog; so small an excess is left out of the duration


@dataclass(frozen=True)
class Given:
    """What the user fixed."""

    step_size: float | None = None
    num_steps: int | None = None
    is_contractive: bool = True


def _langevin(fitted: Fitted, block: Block, size: float) -> Move:
    proposal = GaussianProposal(fitted.scale_of(block) * size, block.size, None, langevin=True)
    return MetropolisHastings(fitted.target, block, proposal, name=f"Langevin({size:.3g})")


def longest_trajectory(fitted: Fitted, block: Block, chosen: Trajectories) -> Hamiltonian:
    target, step = fitted.target, fitted.target.probes.new_tensor(chosen.step_size)
    options = chosen.contraction, chosen.small_share, chosen.rough
    return Hamiltonian(target, block, fitted.scale_of(block), step, chosen.num_steps, *options)


def hamiltonian_moves(fitted: Fitted, block: Block, chosen: Trajectories) -> list[Move]:
    """HMC, and the maximally coupled Langevin step that lets its chains meet."""
    long = longest_trajectory(fitted, block, chosen)
    moves: list[Move] = [long]
    if chosen.num_short:
        pull = chosen.contraction * chosen.num_steps / chosen.short_steps
        moves += [replace(long, num_steps=chosen.short_steps, contraction=pull)] * chosen.num_short
    return [*moves, _langevin(fitted, block, chosen.langevin_size)]


class _Tried(NamedTuple):
    chosen: Trajectories
    mixing: Mixing
    meeting: Meeting | None
    seconds: float  # predicted, of the run
    averaging_share: float


class _Tuner:
    def __init__(self, trials: Trials, block: Block, others: list[Move], given: Given) -> None:
        self._trials, self._fitted, self._block = trials, trials.fitted, block
        self._others, self._given = others, given
        self._is_whole = block.size == trials.fitted.target.num_continuous
        self._budget = _SECONDS * trials.effort.patience
        self._deadline = trials.meter.seconds + self._budget
        # Among many coordinates, some direction is always slower than its sd suggests.
        widest = math.inf if block.size > _FEW_COORDINATES else trials.fitted.geometry.widest
        self._duration = min(_LONGEST_SINGLE, max(_QUARTER_PERIOD, _DURATION_PER_SD * widest))

    def _move(self, chosen: Trajectories) -> Move:
        return in_turn(hamiltonian_moves(self._fitted, self._block, chosen) + self._others)

    def _doubled(self, chosen: Trajectories, doublings: int, largest_step: float) -> Trajectories:
        """With the long trajectory doubled so many times, or halved."""
        given, duration = self._given, self._duration * 2.0**doublings
        steps = given.num_steps or min(
            _MOST_LEAPFROGS, max(1, math.ceil(duration / largest_step - _ROUNDING_DOWN))
        )
        if given.num_steps is not None:
            duration = max(duration, _QUARTER_PERIOD)
        size = given.step_size or min(largest_step, duration / steps)
        pull = min(1.0, _PULL / (size * steps)) if given.is_contractive else 0.0
        chosen = replace(chosen, step_size=size, num_steps=steps, contraction=pull, num_short=0)
        if doublings <= 0:
            return chosen
        count = math.ceil(_SHORT_SHARE * size * steps / _SHORT - 0.5)
        return replace(chosen, num_short=count, short_steps=max(1, round(_SHORT / size)))

    def first(self) -> tuple[Trajectories, float]:
        """The shortest trajectory that may do, and the largest step that is often accepted."""
        fitted, block, given = self._fitted, self._block, self._given
        target, scale, guess = fitted.target, fitted.scale_of(block), fitted.geometry.step_size
        rough = single_precision_suffices(target, block, scale, fitted.geometry.draws)

        def hamiltonian(size: float) -> Move:
            steps = given.num_steps or min(_TUNING_LEAPFROGS, math.ceil(self._duration / size))
            step = target.probes.new_tensor(size)
            return Hamiltonian(target, block, scale, step, steps, small_share=None, rough=rough)

        size = given.step_size or self._trials.step_size(hamiltonian, guess, _HMC_ACCEPTANCE)
        langevin = self._trials.step_size(
            lambda size: _langevin(fitted, block, size),
            min(_LARGEST_LANGEVIN_START, _REFINEMENT * guess),
            _LANGEVIN_ACCEPTANCE,
        )
        return self._doubled(
            Trajectories(size, 1, 0.0, SMALL_SHARE, rough, langevin), 0, size
        ), size

    def _mixing(self, chosen: Trajectories) -> Mixing:
        return self._trials.mixing(
            self._move(chosen), None if self._is_whole else self._block.columns
        )

    def _trouble(self, chosen: Trajectories, mixing: Mixing) -> float:
        """Above 1, too many trajectories fail: over all, or where the posterior is stiffest."""
        fitted, move = self._fitted, longest_trajectory(self._fitted, self._block, chosen)
        draws = fitted.geometry.draws
        state = move.start(draws[:: math.ceil(len(draws) / _MOST_SCREENED)])
        forces = fitted.scale_of(self._block).pull(self._block.of(state.grad)).norm(dim=1)  # type: ignore[arg-type]
        stiff = forces.topk(
            min(len(forces), max(_FEWEST_STIFF, int(_STIFF_SHARE * len(forces))))
        ).indices
        rows = stiff[torch.arange(self._trials.chains) % len(stiff)]
        where_stiff = trouble_rate(self._trials.step(move, move.start(state.position[rows]))[1])
        return max(mixing.trouble_rate / _TOLERATED_TROUBLE, where_stiff / _TOLERATED_WHERE_STIFF)

    def _with_stable_step(
        self, chosen: Trajectories, size: float
    ) -> tuple[Trajectories, float, Mixing]:
        """Smaller steps cost more, but a chain that sticks in a stiff tail costs most."""
        mixing, is_free = (
            self._mixing(chosen),
            self._given == Given(is_contractive=self._given.is_contractive),
        )
        # The step size suits a few leapfrogs, so what rejects more of them is walls or steps.
        while mixing.rejection_rate > _TOLERATED_REJECTIONS and self._duration > _SMALLEST_STEP:
            self._duration /= 2
            if (shorter := self._doubled(chosen, 0, size)) == chosen:
                break
            chosen, mixing = shorter, self._mixing(shorter)
        trouble = self._trouble(chosen, mixing)
        for _ in range(_REFINEMENTS if is_free else 0):
            if trouble <= 1 or self._trials.meter.seconds > self._deadline:
                break
            smaller = chosen.step_size / _REFINEMENT
            finer = self._doubled(chosen, 0, smaller)
            found = self._mixing(finer)
            if (less := self._trouble(finer, found)) > _LEAST_RELIEF * trouble:
                break  # a step in the density, not a curve
            chosen, size, mixing, trouble = finer, smaller, found, less
        if trouble > 1:
            chosen = replace(chosen, small_share=_SMALL_SHARE_IF_STIFF)
        return chosen, size, mixing

    def _try(self, chosen: Trajectories, mixing: Mixing, to_beat: float = math.inf) -> _Tried:
        trials, move = self._trials, self._move(chosen)
        averaging = trials.averaging_seconds(move, mixing)
        if not self._is_whole or averaging > to_beat:  # one block alone cannot meet
            return _Tried(chosen, mixing, None, averaging, 1.0)
        meeting = trials.meeting(move, min(_MEETING_SHARE * self._budget, to_beat / _WORTH_A_TRIAL))
        seconds = trials.run_seconds(move, mixing, meeting)
        return _Tried(chosen, mixing, meeting, seconds, averaging / seconds)

    def best(self) -> _Tried:
        meter = self._trials.meter
        chosen, size, mixing = self._with_stable_step(*self.first())
        began = meter.seconds
        best = self._try(chosen, mixing)
        is_mixing_dearer = best.averaging_share > 0.5
        direction = 1 if is_mixing_dearer else -1
        doublings = direction
        while (
            self._given.num_steps is None
            and doublings >= _FEWEST_DOUBLINGS
            and meter.seconds < self._deadline
        ):
            is_round = self._fitted.geometry.widest < _LONGEST_SINGLE
            enough = _WELL_MIXED if is_round else _WELL_MIXED / 2
            has_mixed = direction > 0 and best.mixing.autocorrelation_time < enough
            has_mixed = has_mixed or direction > 0 and is_round and bool(self._fitted.sweep)
            if has_mixed or best.seconds < _WORTH_A_TRIAL * (meter.seconds - began):
                break
            began, other = meter.seconds, self._doubled(chosen, doublings, size)
            if (
                other.num_steps == best.chosen.num_steps
                and other.step_size == best.chosen.step_size
            ):
                break
            tried = self._try(other, self._mixing(other), best.seconds)
            if tried.seconds > _LEAST_SAVING * best.seconds:
                break
            best, doublings = tried, doublings + direction
        return best

    def for_averaging(self, best: _Tried) -> Trajectories | None:
        """A longer trajectory that mixes so much better that it repays being a second kernel."""
        trials, meeting = self._trials, best.meeting
        if meeting is None or best.mixing.autocorrelation_time < _WELL_MIXED:
            return None
        overhead = _SECOND_KERNEL_SECONDS + trials.meeting_seconds(self._move(best.chosen), meeting)
        wanted = _WORTH_TWO_KERNELS * best.seconds - overhead
        chosen = replace(best.chosen, num_short=0)
        found, least, latest = None, math.inf, 0.0
        length = max(_LENGTHENING * chosen.num_steps, self._duration / chosen.step_size)
        while wanted > _WORTH_A_TRIAL * latest and length <= _MOST_LEAPFROGS:
            began, chosen = trials.meter.seconds, replace(chosen, num_steps=math.ceil(length))
            mixing = self._mixing(chosen)
            seconds = trials.averaging_seconds(self._move(chosen), mixing)
            if seconds > least:
                break
            found, least, latest = chosen, seconds, trials.meter.seconds - began
            length *= _LENGTHENING
        return found if least < wanted else None

    def repeated(self, tried: _Tried) -> _Tried:
        """Several trajectories in a row share the price of the moves that let a pair meet."""
        chosen, meeting, time = tried.chosen, tried.meeting, tried.mixing.autocorrelation_time
        is_free = self._given.num_steps is None and not chosen.num_short
        if not is_free or meeting is None or time <= 1 or self._fitted.sweep:
            return tried
        correlation = (time - 1) / (time + 1)

        def with_repeats(count: int) -> _Tried:
            other = replace(chosen, num_short=count - 1, short_steps=chosen.num_steps)
            left = correlation**count
            mixing = tried.mixing._replace(autocorrelation_time=(1 + left) / (1 - left))
            sooner = Meeting(
                *(1 + (steps - 1) / count**_MEETING_POWER for steps in astuple(meeting))
            )
            seconds = self._trials.run_seconds(self._move(other), mixing, sooner)
            return _Tried(other, mixing, sooner, seconds, tried.averaging_share)

        best = min(map(with_repeats, range(2, _MOST_REPEATS + 1)), key=lambda t: t.seconds)
        return best if best.seconds < _LEAST_SAVING * tried.seconds else tried


def tune_hamiltonian(
    trials: Trials, block: Block, others: list[Move], given: Given | None = None
) -> tuple[Choice, float]:
    """HMC that is followed by `others`, and the predicted seconds of a run.

    Unless the user has `given` a kernel, outliers and averaging may get trajectories of their own.
    """
    tuner = _Tuner(trials, block, others, given or Given())
    if given and given.step_size is not None and given.num_steps is not None:
        return Choice(trajectories=tuner.first()[0]), math.inf
    best = tuner.repeated(tuner.best())
    choice = Choice(trajectories=best.chosen, meeting=best.meeting)
    if given:
        return choice, best.seconds
    outliers = find_outliers(trials, longest_trajectory(trials.fitted, block, best.chosen))
    return replace(choice, averaging=tuner.for_averaging(best), outliers=outliers), best.seconds
