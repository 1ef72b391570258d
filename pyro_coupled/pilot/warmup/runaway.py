"""Telling from the warm-up's chains that a posterior is improper."""

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...model.targets.model import ModelTarget
from ...model.targets.target import Target
from ..rounding import refuse_noise
from .r_hat import SplitRHat

_RUNAWAY_WINDOWS, _RUNAWAY_RATE, _RUNAWAY_GROWTH = 4, 1.5, 1e7
_RUNAWAY_SHARE, _MOST_SUSPECTS = 0.1, 8
_VALUE_LIMIT, _COUNT_LIMIT = 1e30, 1e9  # of a coordinate, and of the range of a discrete one
_LOG_LIMIT, _BEYOND_OVERFLOW = 300.0, 800.0  # exp overflows near 709
_LEAST_REACH = 1.5  # times the furthest value
_LEAST_DROP, _MOST_DROP = 1e-3, 1e3  # nats there; outside these, rounding decides the density


def _ends_at_overflow(target: Target, position: Tensor, column: int) -> bool:
    """Whether the density along a log coordinate is cut off by floating point, not by the model."""
    further = position[position[:, column].abs().argmax()].repeat(2, 1)
    value = float(further[1, column])
    further[1, column] = value * max(_LEAST_REACH, _BEYOND_OVERFLOW / abs(value))
    here, beyond = target.log_p(further).tolist()
    return not here - _MOST_DROP < beyond < here - _LEAST_DROP


def refuse_runaway(target: Target, r_hat: SplitRHat, position: Tensor) -> None:
    """An improper posterior's chains spread without end, or pile up where floats run out."""
    width, history = target.num_continuous, r_hat.history
    is_suspect = (position[:, :width].abs() > _VALUE_LIMIT).double().mean(0) > _RUNAWAY_SHARE
    if isinstance(target, ModelTarget):
        columns = target.logarithmic_columns().to(position.device)
        is_extreme = (position[:, columns].abs() > _LOG_LIMIT).double().mean(0) > _RUNAWAY_SHARE
        for column in columns[is_extreme][:_MOST_SUSPECTS].tolist():
            is_suspect[column] |= _ends_at_overflow(target, position, column)
    if len(history) > _RUNAWAY_WINDOWS:
        spreads = torch.stack([summary.spread[:-1] for summary in history[-_RUNAWAY_WINDOWS - 1 :]])
        is_growing = (spreads[1:] > _RUNAWAY_RATE * spreads[:-1]).all(0) & (spreads[0] > 0)
        is_suspect[r_hat.columns] |= is_growing & (spreads[-1] > _RUNAWAY_GROWTH * spreads[0])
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
