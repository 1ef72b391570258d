"""A short trial of a move: how well it mixes, how soon it meets, and so what a run would cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...base import batches
from ...estimator.runs.slots import Pairs, after_step, line_up
from ...model.targets.target import State
from ...moves.move import Move, Report
from ..geometry import Fitted
from ..limits import FEWEST_PAIRS
from ..meter import STEP_SECONDS, Meter
from ..warmup.chains import population_size
from ..warmup.r_hat import watched_columns

_STEPS = 12  # of a mixing trial
_CLIP = 6.0  # mean distances from the median, so that no outlier decides an autocorrelation
_STICKIEST, _LEAST_TIME = 0.98, 0.7
_BAD_LOG_ACCEPTANCE = -4.0
_MOST_TUNING_STEPS, _CLOSE_RATE, _CLOSE_STEPS, _CLOSE_TRIES = 60, 0.3, 2, 96
_FIRST_GAIN, _GAIN_DECAY, _LARGEST_RATIO, _NEARLY_ALL = 0.5, 0.7, 6.0, 0.95
MET_SHARE = 0.85  # of pairs; the rest would take longer than all of those
_MEETINGS_PER_PAIR = 2.0  # in ninth deciles: the shortest window, and the steps outside it
_MOST_WATCHED_DISCRETE = 128


@dataclass(frozen=True)
class Meeting:
    """Coupled steps until pairs meet."""

    mean: float
    ninth_decile: float
    last_percentile: float


class Mixing(NamedTuple):
    autocorrelation_time: float
    trouble_rate: float  # of trajectories with a large energy error, which make chains stick
    rejection_rate: float


def _autocorrelation_time(series: Tensor) -> float:
    """From [steps, chains, m]: of the slowest coordinates, or their distances from the centre."""
    offsets = series.double() - series[-1].median(0).values
    unit = offsets.abs().mean((0, 1))
    offsets = (offsets / unit)[..., unit > 0].clamp(-_CLIP, _CLIP)
    if offsets.numel() == 0:
        return 1.0
    series = torch.cat([offsets, offsets.abs()], 2)
    between = (series.mean(0).var(0) / series.flatten(0, 1).var(0)).nan_to_num(0.0)
    share = min(_STICKIEST, float(between.topk(min(2, len(between))).values.mean()))
    return max(_LEAST_TIME, (len(series) - 1) * share / (1 - share))


def trouble_rate(report: Report) -> float:
    assert report.log_acceptance is not None
    is_bad = (report.log_acceptance < _BAD_LOG_ACCEPTANCE) & ~report.hit_wall()
    return float(is_bad.double().mean())


def run_pairs(
    move: Move, x: State, y: State, limit: int, meter: Meter, share: float = MET_SHARE
) -> tuple[Tensor, Pairs]:
    """Steps until `share` of the pairs have met, up to `limit`.

    Returns each pair's number of steps, and the pairs still apart.
    """
    pairs, cost = line_up(move, x, y), move.cost
    steps, wanted = torch.zeros_like(pairs.steps), len(pairs.steps) * (1 - share)
    for taken in range(limit + 1):
        steps[pairs.number] = pairs.steps
        if not pairs.apart.all():
            pairs = batches.take(pairs, pairs.apart.nonzero()[:, 0])
        if len(pairs.number) <= wanted or taken == limit:
            break
        first, second, report = move.couple(pairs.x, pairs.y)
        pairs = after_step(move, pairs, first, second, met=report.met)
        meter.charge(2 * cost.seconds(len(pairs.number)))
    return steps, pairs


def summarised(steps: Tensor, apart: Pairs) -> Meeting:
    """Beyond the median, and for the pairs still apart, the times are taken to be geometric."""
    times, unmet = steps.double().clamp(min=1), len(apart.number)
    start = float(times.median()) if 2 * unmet < len(times) else 0.0
    is_late = times > start
    late_meetings = max(0.5, int(is_late.sum()) - unmet)
    scale = float((times - start)[is_late].sum()) / late_meetings
    late_share = max(0.5, float(is_late.double().mean()))
    mean = float(times.mean()) + scale * unmet / len(times)
    return Meeting(mean, *(start + scale * math.log(late_share / tail) for tail in (0.1, 0.01)))


@dataclass(frozen=True)
class Trials:
    fitted: Fitted
    meter: Meter

    @property
    def chains(self) -> int:
        return population_size(self.fitted.target)

    def step(self, move: Move, state: State) -> tuple[State, Report]:
        self.meter.charge(move.cost.seconds(len(state.log_p)))
        return move.step(state)

    def step_size(self, make: Callable[[float], Move], first: float, wanted: float) -> float:
        """The step size at which moves from `make` are accepted at the rate `wanted`."""
        log_size, state = math.log(first), self.fitted.typical(make(first), self.chains)
        gain, last, close = _FIRST_GAIN, 0.0, 0
        for _ in range(_MOST_TUNING_STEPS):
            state, report = self.step(make(math.exp(log_size)), state)
            assert report.log_acceptance is not None
            rates = report.log_acceptance[~report.hit_wall()].exp()
            # Rejections go with a power of the step size, so their ratio says how far off it is.
            rejected = 1 - float(rates.mean().nan_to_num(0.0))
            error = math.log((1 - wanted) / max(rejected, (1 - wanted) / _LARGEST_RATIO))
            if rejected > _NEARLY_ALL:
                error = min(error, -math.log(_LARGEST_RATIO))
            if error * last < 0:
                gain *= _GAIN_DECAY
            log_size, last = log_size + gain * error, error
            if abs(error) < _CLOSE_RATE:
                close += 1
            if close >= _CLOSE_STEPS and close * self.chains >= _CLOSE_TRIES:
                break
        return math.exp(log_size)

    def mixing(self, move: Move, columns: Tensor | None = None) -> Mixing:
        target = move.target
        if columns is None:
            discrete = torch.arange(target.num_continuous, target.dim)
            columns = torch.cat(
                [watched_columns(target), discrete[:: 1 + len(discrete) // _MOST_WATCHED_DISCRETE]]
            )
        state, series, trouble, rejections = self.fitted.typical(move, self.chains), [], 0.0, 0.0
        for _ in range(_STEPS):
            state, report = self.step(move, state)
            series.append(state.position[:, columns])
            if report.log_acceptance is not None and report.diverged is not None:
                trouble += trouble_rate(report) / _STEPS
                rejections += float(1 - report.log_acceptance.exp().mean()) / _STEPS
        return Mixing(_autocorrelation_time(torch.stack(series)), trouble, rejections)

    def meeting(self, move: Move, seconds: float) -> Meeting:
        """Within so many nominal seconds."""
        limit = max(_STEPS, int(seconds / (2 * move.cost.seconds(self.chains) + STEP_SECONDS)))
        x, y = (self.fitted.typical(move, self.chains) for _ in range(2))
        return summarised(*run_pairs(move, x, y, limit, self.meter))

    def averaging_seconds(self, move: Move, mixing: Mixing) -> float:
        return move.cost.per_chain * mixing.autocorrelation_time * self.meter.sample_size

    def run_seconds(self, move: Move, mixing: Mixing, meeting: Meeting) -> float:
        """Nominal: the averaging, or else the fewest and shortest pairs, and then their meeting."""
        shortest = _MEETINGS_PER_PAIR * move.cost.seconds(FEWEST_PAIRS) * meeting.ninth_decile
        return max(self.averaging_seconds(move, mixing), shortest) + shortest
