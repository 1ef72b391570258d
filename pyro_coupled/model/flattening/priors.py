"""Draws of one site from its prior, as places to start from."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..coordinates.charts import Chart
from ..coordinates.lattices import Integers
from ..scoring.flags import parameter_flags
from ..scoring.wrappers import peel, unrejected

_RARE = 0.05  # a likelier choice is among the ordinary draws


def prior_draw(fn: Any, chart: Chart) -> Tensor | None:
    if not all(flag.all() for flag in parameter_flags(peel(fn).base)):
        return None  # a rejection sampler would not end
    try:
        with warnings.catch_warnings(action="ignore"):
            return unrejected(fn).sample().detach().expand(chart.shape)
    except (NotImplementedError, RuntimeError, ValueError):  # improper, or absurd parameters
        return None


def _rarest(chances: Tensor) -> Tensor | None:
    least, places = chances.where(chances > 0, 1.0).min(-1)
    return places if (least < _RARE).any() else None


def rare_draw(fn: Any, chart: Chart) -> Tensor | None:
    """One with the least likely category or component, if the prior seldom draws that."""
    base = peel(fn).base
    if isinstance(base, td.Bernoulli):
        draw = _rarest(torch.stack([1 - base.probs, base.probs], -1))
    elif isinstance(base, td.Categorical):
        draw = _rarest(base.probs)
    elif isinstance(base, td.MixtureSameFamily):
        chances = base.mixture_distribution.probs
        if (draw := _rarest(chances)) is not None:
            sure = torch.zeros_like(chances).scatter(-1, draw[..., None], 1.0)
            parts = td.Categorical(sure), base.component_distribution
            return prior_draw(td.MixtureSameFamily(*parts, validate_args=False), chart)
    else:
        return None
    return None if draw is None else draw.expand(chart.shape)


def free_guess(chart: Chart, draw: Tensor | None, from_prior: bool) -> Tensor:
    """Free coordinates: of a draw from the prior if wanted and usable, or else near the origin."""
    free = 4 * torch.rand(chart.free_shape, dtype=torch.float64) - 2
    if isinstance(chart, Integers):
        free = free.round().minimum(chart.upper.cpu()).maximum(chart.lower.cpu())
    if draw is None or not (from_prior or chart.discrete):
        return free
    try:
        drawn = chart.inverse(draw.double() if chart.discrete else draw).to(free)
    except torch.linalg.LinAlgError:
        return free
    return torch.where(drawn.isfinite(), drawn, free)


def free_draws(fn: Any, chart: Chart, count: int) -> Tensor | None:
    """The coordinates of `count` draws, where both `fn` and `chart` can work in a batch."""
    try:
        with warnings.catch_warnings(action="ignore"):
            drawn = unrejected(fn).sample((count,)).detach()
        free = chart.inverse(drawn.double() if chart.discrete else drawn)
    except (NotImplementedError, RuntimeError, ValueError, TypeError, IndexError):
        return None
    return free.double().cpu() if free.shape == (count, *chart.free_shape) else None
