"""Judging from stage to stage whether the pilot's chains have settled, or are running away."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...model.targets.model import ModelTarget
from ...model.targets.target import Target
from ..rounding import refuse_noise
from .population import Stage

_MOST_COORDINATES = 128
_MIXED = 0.5  # of the variance lies between half-chains that are about two autocorrelations long
_STUCK = 0.85
_DECILES = 2.56  # sds from the first to the last, in a Gaussian
_STEADY = 0.25  # the shift of a median in sds, or of a log spread, beyond noise
_RUNAWAY_STAGES, _RUNAWAY_RATE, _RUNAWAY_GROWTH = 4, 1.5, 1e7
_RUNAWAY_SHARE, _MOST_SUSPECTS = 0.1, 8
_VALUE_LIMIT, _COUNT_LIMIT = 1e30, 1e9  # of a coordinate, and of the range of a discrete one
_LOG_LIMIT, _BEYOND_OVERFLOW = 300.0, 800.0  # exp overflows near 709
_LEAST_REACH = 1.5  # times the furthest value
_LEAST_DROP, _MOST_DROP = 1e-3, 1e3  # nats there; outside these, rounding decides the density


class Summary(NamedTuple):
    """Of some continuous coordinates, and last of the log density."""

    median: Tensor
    spread: Tensor
    stickiness: Tensor  # the share of the variance of ranks within a mode that is between chains
    columns: Tensor


def watched_columns(target: Target) -> Tensor:
    """All of the small sites, which mix worst, and evenly spaced ones of the rest."""
    sizes = torch.tensor(target.coordinates.sizes)
    sizes = sizes.repeat_interleave(sizes)[: target.num_continuous]
    if len(sizes) <= _MOST_COORDINATES:
        return torch.arange(len(sizes))
    spaced = torch.linspace(0, len(sizes) - 1, _MOST_COORDINATES // 2).long()
    return torch.cat([sizes.argsort(stable=True)[: _MOST_COORDINATES // 2], spaced]).unique()


def summarise(stage: Stage, labels: Tensor, columns: Tensor) -> Summary:
    """Chains are split in halves, as for R-hat, so that one alone in its mode must mix too."""
    series = torch.cat([stage.position[..., columns], stage.log_p[..., None]], 2).double()
    series = series[len(series) % 2 :].permute(2, 1, 0).contiguous()  # [coordinates, chains, steps]
    flat = series.flatten(1)
    ordered, count = flat.sort(1).values, flat.shape[1]
    ranks = torch.searchsorted(ordered, flat).to(flat).view_as(series)
    members = (labels == labels.unique()[:, None]).to(ranks)
    ranks = ranks - (ranks.mean(2) @ (members.T @ (members / members.sum(1, True))))[..., None]
    between = ranks.unflatten(2, (2, -1)).mean(3).square().mean((1, 2))
    stickiness = (between / ranks.square().mean((1, 2))).nan_to_num(0.0)
    spread = (ordered[:, count * 9 // 10] - ordered[:, count // 10]) / _DECILES
    return Summary(ordered[:, count // 2], spread, stickiness, columns)


def has_mixed(now: Summary) -> bool:
    return bool(now.stickiness.max() < _MIXED)


def is_stuck(now: Summary) -> bool:
    return bool(now.stickiness.max() > _STUCK)


def is_steady(history: list[Summary], chains: int, is_multimodal: bool) -> bool:
    if len(history) < 2:
        return False
    before, now = history[-2:]
    noise = 2 / chains**0.5
    shift = ((now.median - before.median).abs() / now.spread.maximum(before.spread)).nan_to_num(0.0)
    growth = (now.spread / before.spread).log().abs().nan_to_num(0.0, 0.0)
    if is_multimodal or len(shift) == 1:  # quantiles leap between modes and discrete values
        return bool(shift[-1] < 1 + noise)
    return bool(shift.max() < _STEADY + noise and growth.max() < _STEADY + noise)


def _ends_at_overflow(target: Target, position: Tensor, column: int) -> bool:
    """Whether the density along a log coordinate is cut off by floating point, not by the model."""
    further = position[position[:, column].abs().argmax()].repeat(2, 1)
    value = float(further[1, column])
    further[1, column] = value * max(_LEAST_REACH, _BEYOND_OVERFLOW / abs(value))
    here, beyond = target.log_p(further).tolist()
    return not here - _MOST_DROP < beyond < here - _LEAST_DROP


def refuse_runaway(target: Target, history: list[Summary], position: Tensor) -> None:
    """An improper posterior's chains spread without end, or pile up where floats run out."""
    width = target.num_continuous
    is_suspect = (position[:, :width].abs() > _VALUE_LIMIT).double().mean(0) > _RUNAWAY_SHARE
    if isinstance(target, ModelTarget):
        columns = target.logarithmic_columns().to(position.device)
        is_extreme = (position[:, columns].abs() > _LOG_LIMIT).double().mean(0) > _RUNAWAY_SHARE
        for column in columns[is_extreme][:_MOST_SUSPECTS].tolist():
            is_suspect[column] |= _ends_at_overflow(target, position, column)
    if len(history) > _RUNAWAY_STAGES:
        spreads = torch.stack([summary.spread[:-1] for summary in history[-_RUNAWAY_STAGES - 1 :]])
        is_growing = (spreads[1:] > _RUNAWAY_RATE * spreads[:-1]).all(0) & (spreads[0] > 0)
        is_suspect[history[0].columns] |= is_growing & (spreads[-1] > _RUNAWAY_GROWTH * spreads[0])
    counts = position[:, width:]
    is_suspect = torch.cat([is_suspect, (counts - counts[0]).abs().amax(0) > _COUNT_LIMIT])
    if is_suspect.any():
        refuse_noise(target, position)
        raise improper(target, int(is_suspect.nonzero()[0]))


def improper(target: Target, column: int) -> ModelError:
    return ModelError(
        f"The posterior appears to be improper: chains run off to infinity, or to a bound, along "
        f"site {target.coordinates.owner(column)!r}. Give it a proper, less diffuse prior, or data "
        "that pin it down."
    )


def unsettled(target: Target, last: Summary) -> str:
    worst = int(last.columns[last.stickiness[:-1].argmax()]) if target.num_continuous else 0
    site = target.coordinates.owner(worst)
    return (
        f"The pilot's chains did not settle (site {site!r} mixed worst), so part of the posterior "
        "may be unexplored, or it may be improper. Reparameterise the model, or tighten its priors."
    )
