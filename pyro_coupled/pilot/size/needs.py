"""How many steps must be averaged, and what those cannot show."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...estimator.estimates.floors import VISITS, Floor, LightMode, rounding_error
from ...estimator.estimates.measures import CENTRING_DRAWS
from ...estimator.runs.starts import Starts
from ...model.targets.target import State
from ..choose.trials import Meeting
from ..geometry import Fitted
from .heavy_tails import without_variance
from .light_modes import light_modes
from .work import Sizing

_CHEAP_STEPS, _USUAL_STAY = 20_000, 5.0  # those see a long tail often, if no stay there is longer
_STEADY_FACTOR = 7.0  # times the sample size asked for is steady enough
_DRAWS_PER_KURTOSIS = 100  # for a standard error that is itself good to a twentieth
_FEWEST_SHRUNK = 4  # shrinking fewer estimates together gains nothing


@dataclass(frozen=True)
class Trace:
    """Of pilot chains near the posterior, kept every `stride` steps."""

    states: list[State]
    values: Tensor  # [steps, chains, p]: of the quantities, or their conditional means
    variance: Tensor  # [p]: of a draw
    is_heavy: Tensor  # [p]: which have no finite variance
    stride: int

    @property
    def slowest(self) -> int:
        ratios = (self.values.mean(0).var(0) / self.variance).nan_to_num(0.0, 0.0)
        return int(ratios.masked_fill(self.is_heavy, 0.0).argmax())

    def kurtosis(self, is_whole: Tensor) -> float:
        """The largest. A rare whole number has a floor on its error instead."""
        squares = (self.values - self.values.mean((0, 1))).square() / self.variance
        found = squares.square().mean((0, 1)).nan_to_num(0.0, 0.0)
        return float(found.masked_fill(self.is_heavy | is_whole, 0.0).max())

    def steps_per_draw(self, series: Tensor) -> float:
        """The steps that give as good a mean of `series` as one draw of the quantities would.

        The largest of many noisy estimates is too large, so they are shrunk together (James and
        Stein).
        """
        steps, chains, _ = series.shape
        ratios = self.stride * steps * series.mean(0).var(0) / self.variance
        logs = ratios[~self.is_heavy & ratios.isfinite() & (ratios > 0)].log()
        if len(logs) == 0:
            return 0.0
        if len(logs) >= _FEWEST_SHRUNK:
            logs = logs.mean().lerp(logs, (1 - 2 / (chains - 1) / logs.var()).clamp(min=0))
        return float(logs.max().exp())


@dataclass(frozen=True)
class Needs:
    centre: Tensor
    steps: float  # for the precision
    floor: Floor
    light_mode: LightMode | None
    fewest_steps: float  # however little the precision asks
    trace: Trace | None  # unless the user has fixed the size of the run


def _in_one_mode(fitted: Fitted | None, positions: Tensor) -> Tensor | slice:
    """Rows to judge tails by, since a light mode or labelling looks like a long tail."""
    if fitted is None:
        return slice(None)
    how = fitted.target.reparameterisation.reduction
    tracked = sum(len(each.code_sizes) for each in how.symmetries) if how else 0
    labels = positions[:, positions.shape[1] - tracked :]
    if fitted.geometry.num_modes > 1:
        if fitted.mixture is None:
            return slice(0)
        parts = fitted.mixture.log_parts(positions[:, : fitted.target.num_continuous])
        labels = torch.cat([labels, parts.argmax(0)[:, None].to(labels)], 1)
    if labels.shape[1] == 0:
        return slice(None)
    groups = labels.unique(dim=0, return_inverse=True)[1]
    return groups == groups.mode().values


def _traced(work: Sizing, meeting: Meeting, burn_in: int, with_grad: bool) -> Trace:
    states, stride = work.trace(meeting, burn_in, with_grad)
    readings = [work.quantities(state) for state in states]
    values = torch.stack([reading.best.double() for reading in readings])
    variance = values.var((0, 1))
    if unseen := [reading.variance for reading in readings if reading.variance is not None]:
        variance = variance + torch.cat(unseen).mean(0)
    positions = torch.cat([state.position for state in states])
    rows = _in_one_mode(work.fitted, positions)
    is_heavy = without_variance(
        work.move.target, work.quantities, positions[rows], values.flatten(0, 1)[rows]
    )
    return Trace(states, values, variance, is_heavy, stride)


def _fewest_steps(work: Sizing, seconds: float, for_tails: float, mode: LightMode | None) -> float:
    """To see the tails and any light `mode` often, as far as steps of those `seconds` allow."""
    limits = work.meter.limits.size
    as_pilot = work.meter.seconds / seconds
    steady = min(limits.steady_steps, _STEADY_FACTOR * work.options.sample_size)
    steady = max(min(for_tails, as_pilot), min(steady, limits.steady_share * as_pilot))
    visiting = VISITS / mode.mass if mode else 0.0
    if visiting * seconds > work.run_seconds:  # the run then says that it is too short
        visiting = 0.0
    stay = work.fitted.geometry.largest_weight if work.fitted else math.inf
    stays = max(1.0, stay / _USUAL_STAY) if math.isfinite(stay) else 1.0
    cheap = min(_CHEAP_STEPS * stays, limits.cheap_seconds / seconds)
    return max(steady, cheap, visiting)


def needs_of(work: Sizing, meeting: Meeting, burn_in: int, for_controls: bool) -> Needs:
    quantities, sample_size = work.quantities, work.options.sample_size
    if work.options.num_pairs is None or for_controls:
        trace = _traced(work, meeting, burn_in, for_controls)
        last, steps_per_draw = trace.states[-1], trace.steps_per_draw(trace.values)
    else:
        starts = Starts(pool=work.fitted.geometry.draws) if work.fitted else work.starts
        trace, last, steps_per_draw = None, starts.states(work.move, CENTRING_DRAWS), 1.0
    reading, margin = quantities(last), work.meter.limits.size.margin
    centre = reading.best.double().median(0).values.nan_to_num(0.0, 0.0, 0.0)
    variance = trace.variance if trace else reading.draw.double().var(0)
    is_whole = quantities.are_whole(reading.draw)
    light = light_modes(work, centre, variance, is_whole)
    share = (light.variance / (variance + light.variance)).nan_to_num(0.0)
    light_steps = margin * sample_size * float(share.masked_fill(is_whole, 0.0).max())
    rounding = rounding_error(centre, variance.sqrt()).where(quantities.is_averaged, 0.0)
    # A whole number may take a value that is never drawn, and that no conditional mean shows.
    reach = (is_whole & ~quantities.is_exact).to(centre) * max(1.0, steps_per_draw)
    floor = Floor(rounding, reach, light.variance)
    for_tails = _DRAWS_PER_KURTOSIS * trace.kurtosis(is_whole) * steps_per_draw if trace else 0.0
    seconds = work.step_cost(centre).per_chain
    fewest = max(light_steps, _fewest_steps(work, seconds, for_tails, light.lightest))
    return Needs(
        centre, margin * sample_size * steps_per_draw, floor, light.lightest, fewest, trace
    )
