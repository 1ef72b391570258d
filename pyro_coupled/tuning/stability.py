"""Judging from stage to stage whether the pilot's chains have settled, or are running away."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ModelError
from ..targets.model_target import ModelTarget
from ..targets.target import Target

_MOST_COORDINATES = 512
_RUNAWAY_GROWTH = 1e7
_COUNT_LIMIT = 1e9  # of the spread of a discrete site
_LOG_LIMIT = 300.0  # exp overflows near 709, which would pass for the edge of a proper posterior


class Summary(NamedTuple):
    """Of each continuous coordinate, and last of the log density."""

    median: Tensor
    spread: Tensor
    stickiness: Tensor  # the share of the variance of ranks that lies between chains
    columns: Tensor


def summarise(positions: Tensor, log_p: Tensor, width: int) -> Summary:
    """`positions` is [steps, chains, d]."""
    columns = torch.linspace(0, width - 1, min(width, _MOST_COORDINATES)).long()
    series = torch.cat([positions[..., columns], log_p[..., None]], 2).double()
    flat = series.flatten(0, 1).T.contiguous()
    ordered, order = flat.sort(1)
    count = flat.shape[1]
    ranks = torch.searchsorted(ordered, ordered).to(flat)
    ranks = torch.empty_like(ranks).scatter_(1, order, ranks).view(len(flat), *log_p.shape)
    stickiness = (ranks.mean(1).var(1) / ranks.flatten(1).var(1)).nan_to_num(0.0)
    spread = (ordered[:, count * 9 // 10] - ordered[:, count // 10]) / 2.56
    return Summary(ordered[:, count // 2], spread, stickiness, columns)


def has_mixed(now: Summary) -> bool:
    return bool(now.stickiness.max() < 0.5)


def is_climbing(history: list[Summary]) -> bool:
    """Whether the log density rose by far more than it now varies."""
    return len(history) > 1 and bool(
        history[-1].median[-1] - history[-2].median[-1] > 3 * history[-1].spread[-1]
    )


def has_settled(history: list[Summary], chains: int, multimodal: bool) -> bool:
    if len(history) < 2:
        return False
    before, now = history[-2:]
    noise = 2 / chains**0.5
    shift = ((now.median - before.median).abs() / now.spread.maximum(before.spread)).nan_to_num(0.0)
    growth = (now.spread / before.spread).log().abs().nan_to_num(0.0, 0.0)
    if multimodal or len(shift) == 1:  # quantiles leap between modes, and between discrete values
        return bool(shift[-1] < 1 + noise)
    return bool(shift.max() < 0.25 + noise and growth.max() < 0.25 + noise)


def _ends_at_overflow(target: Target, position: Tensor, column: int) -> bool:
    """Whether the density along a log coordinate is cut off by floating point, not by the model."""
    further = position[position[:, column].abs().argmax()].repeat(2, 1)
    further[1, column] = further[1, column].sign() * max(
        800.0, 1.5 * float(further[1, column].abs())
    )
    here, beyond = target.log_p(further).tolist()
    return not here - 1e3 < beyond < here - 1e-3


def refuse_runaway(target: Target, history: list[Summary], position: Tensor) -> None:
    """An improper posterior's chains spread without end, or pile up where floats run out."""
    width = target.num_continuous
    suspect = (position[:, :width].abs() > 1e30).double().mean(0) > 0.1
    if isinstance(target, ModelTarget):
        columns = target.logarithmic_columns().to(position.device)
        extreme = (position[:, columns].abs() > _LOG_LIMIT).double().mean(0) > 0.1
        for column in columns[extreme][:8].tolist():
            suspect[column] |= _ends_at_overflow(target, position, column)
    if len(history) > 4:
        spreads = torch.stack([summary.spread[:-1] for summary in history])
        growing = (spreads[-4:] > 1.5 * spreads[-5:-1]).all(0) & (spreads[-5] > 0)
        suspect[history[0].columns] |= growing & (spreads[-1] > _RUNAWAY_GROWTH * spreads[-5])
    counts = position[:, width:]
    suspect = torch.cat([suspect, (counts - counts[0]).abs().amax(0) > _COUNT_LIMIT])
    if suspect.any():
        raise improper(target, int(suspect.nonzero()[0]))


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
