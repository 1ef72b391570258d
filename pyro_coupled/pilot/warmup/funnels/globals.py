"""Which coordinates set the location and scale of the rest."""

import torch
from torch import Tensor

from ....model.scales import Scale
from ....model.targets.rescaling import Rescaling
from ....model.targets.target import Target
from ...fisher import nonlinearity
from ..compression import bounded
from .fitting import CLIP, Sample, standardised

_MOST_GLOBALS = 4
_SMALL_SITE, _MOST_IN_SMALL_SITES, _MOST_NONLINEAR = 8, 48, 6
_FEW_CANDIDATES, _REST_PER_GLOBAL = 3, 8
# A global's precision rises by about this share of itself through what depends on it.
_LEAST_GAIN, _LEAST_SHARE_OF_FIRST = 0.25, 0.03


def sites_of(target: Target) -> tuple[Tensor, Tensor]:
    """For each coordinate, the number of its site and that site's size."""
    sizes = torch.tensor(target.coordinates.sizes, device=target.device)
    numbers = torch.arange(len(sizes), device=target.device).repeat_interleave(sizes)
    return numbers, sizes[numbers]


def candidates_of(target: Target, sample: Sample, scale: Scale) -> Tensor:
    """The coordinates of small sites, or else the least linear of all."""
    sizes, ranked = sites_of(target)[1], nonlinearity(*sample, scale).argsort(descending=True)
    small = ranked[sizes[ranked] <= _SMALL_SITE][:_MOST_IN_SMALL_SITES]
    return small if len(small) else ranked[:_MOST_NONLINEAR]


def _gains(free: Tensor, slope: Tensor, values: Tensor, candidates: Tensor) -> Tensor:
    """By candidate, from one step of the fit. Each half gives one factor of every square."""
    residual, response = free + slope, free - slope
    limit = CLIP**2 * (residual * response).abs().mean(0)
    for_scale = (residual * response).clamp(-limit, limit) / response.square().mean(0)
    values = values.clamp(-CLIP, CLIP)
    squares = values.square() - values.square().mean(0)
    for_shift = residual / residual.square().mean(0).sqrt().clamp(min=1)
    squares = squares / squares.square().mean(0)
    gains = torch.zeros_like(values.T @ residual)
    for weight, regressors, rows in ((2, values, for_scale), (4, squares, for_shift)):
        first, second = (
            (x - x.mean(0)).T @ y / len(x)
            for x, y in zip(regressors.chunk(2), rows.chunk(2), strict=True)
        )
        gains += weight * first * second
    gains[torch.arange(len(candidates)), candidates] = 0
    return gains.nan_to_num(0.0, 0.0, 0.0).sum(1)


def _scores(points: Tensor) -> Tensor:
    return (points - points.median(0).values) / points.std(0)


def _by_gain(sample: Sample, candidates: Tensor) -> Tensor:
    """Those of the `candidates` on which the other coordinates depend most, and not linearly."""
    offsets = sample.points - sample.points.mean(0)
    _, free, slope = standardised(offsets.float(), sample.grads.float())
    values, chosen, first = _scores(offsets[:, candidates]).float(), list[int](), 0.0
    unexplained = values - values.mean(0)
    while len(chosen) < min(_MOST_GLOBALS, offsets.shape[1] - 1):
        gains = _gains(free, slope, unexplained, candidates)
        gains[chosen] = 0
        best = int(gains.argmax())
        first = first or float(gains[best])
        if gains[best] < max(_LEAST_GAIN, _LEAST_SHARE_OF_FIRST * first):
            break
        chosen.append(best)
        along = torch.nn.functional.normalize(unexplained[:, best], dim=0)
        unexplained = unexplained - along[:, None] * (along @ unexplained)
    return candidates[chosen]


def choose_globals(
    target: Target, sample: Sample, candidates: Tensor, last: Rescaling | None, is_needed: bool
) -> Tensor:
    """Bounded ones come first. If a map `is_needed`, there is at least one."""
    columns = _by_gain(sample, candidates)
    # Few draws may not show which of only a few matter, and a spare one costs little.
    is_few = len(candidates) <= min(_FEW_CANDIDATES, target.dim // _REST_PER_GLOBAL)
    spare = candidates if is_few else candidates[: 0 if last or len(columns) else 1]
    kept = last.columns.tolist() if last else []  # a global that stays needs nothing compiled again
    ranked = dict.fromkeys([*kept, *columns.tolist(), *(spare.tolist() if is_needed else ())])
    columns = columns.new_tensor([*ranked][: min(_MOST_GLOBALS, target.dim - 1)])
    return columns[(~torch.isin(columns, bounded(target))).long().argsort(stable=True)]
