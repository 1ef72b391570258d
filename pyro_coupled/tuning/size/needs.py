"""How many steps must be averaged, and with which control variates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...estimates.measures import CENTRING_DRAWS
from ...runs.controls import Controls
from ...runs.starts import Starts
from ...targets.target import State
from ..adapt.geometry import Fitted
from ..choose.choice import Meeting
from .controls import fit_controls
from .heavy_tails import without_variance
from .work import PLAIN_SAMPLE_SIZE, Sizing

_MARGIN = 1.05
_FEWEST_SHRUNK = 4  # shrinking fewer estimates together gains nothing


@dataclass(frozen=True)
class Needs:
    last: State  # of some chains near the posterior
    steps: float
    uncontrolled_steps: float  # as many as would be needed without the `controls`
    controls: Controls | None = None
    is_heavy: Tensor | None = None  # [p]: which have no finite variance, if that was judged


def _steps_per_draw(series: Tensor, variance: Tensor, is_counted: Tensor, stride: int) -> float:
    """The steps that give as good a mean of `series` as one draw with that `variance` would.

    The largest of many noisy estimates is too large, so they are shrunk together (James and Stein).
    """
    steps, chains, _ = series.shape
    ratios = stride * steps * series.mean(0).var(0) / variance
    logs = ratios[is_counted & ratios.isfinite() & (ratios > 0)].log()
    if len(logs) == 0:
        return 0.0
    if len(logs) >= _FEWEST_SHRUNK:
        logs = logs.mean().lerp(logs, (1 - 2 / (chains - 1) / logs.var()).clamp(min=0))
    return float(logs.max().exp())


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


def needs_of(work: Sizing, meeting: Meeting, burn_in: int, is_automatic: bool) -> Needs:
    move, fitted, quantities, options = work.move, work.fitted, work.quantities, work.options
    has_controls, sample_size = work.may_use_controls(is_automatic), options.effort.sample_size
    if options.num_pairs is not None and not has_controls:
        starts = Starts(pool=fitted.geometry.draws) if fitted else work.starts
        return Needs(starts.states(move, CENTRING_DRAWS), sample_size, sample_size)
    states, stride = work.trace(meeting, burn_in, has_controls)
    readings = [quantities(state) for state in states]
    values = torch.stack([reading.best.double() for reading in readings])
    variance = values.var((0, 1))
    if unseen := [reading.variance for reading in readings if reading.variance is not None]:
        variance = variance + torch.cat(unseen).mean(0)
    positions = torch.cat([state.position for state in states])
    rows = _in_one_mode(fitted, positions)
    is_heavy = without_variance(
        move.target, quantities, positions[rows], values.flatten(0, 1)[rows]
    )
    plain_size = sample_size if options.keep_draws else min(sample_size, PLAIN_SAMPLE_SIZE)
    found = None
    if has_controls and fitted is not None:
        gain = sample_size / plain_size
        found = fit_controls(move.target, fitted.geometry, states, values, is_heavy, gain)
    controls, left = found or (None, values)
    plain, controlled = (_steps_per_draw(x, variance, ~is_heavy, stride) for x in (values, left))
    steps = _MARGIN * max(plain_size * plain, sample_size * controlled)
    return Needs(states[-1], steps, sample_size * plain, controls, is_heavy)
