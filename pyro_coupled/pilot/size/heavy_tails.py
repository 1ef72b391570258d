"""Telling which quantities have no finite variance, for which no number of pairs would do."""

import math

import torch
from torch import Tensor

from ...model.targets.functions import Quantities
from ...model.targets.rescaled import unrescaled
from ...model.targets.target import Target

_NO_VARIANCE = 0.5  # a tail index above this; above 1 there is no mean either
_FEWEST_DRAWS, _MOST_NUMBERS = 400, 2**22
_EFFECTIVE_SHARE = 0.5  # of the largest draws, since neighbours in a chain are alike
_SITE_ERROR = 0.06  # the least error of a site's average index, which its bias sets
_REACH, _FAR_DRAWS = 4.0, 64
_MOST_SUSPECTS, _EXTREME_DRAWS = 16, 8
_NEAR, _FAR = 4.0, 8.0  # sds beyond an extreme draw, between which a tail is measured
_LEAST_GROWTH = 10.0  # of the quantity between those; less may be a bound, or another mode


def tail_indices(draws: Tensor) -> tuple[Tensor, float]:
    """By column, the estimate of Dekkers, Einmahl and de Haan (1989), and its standard error."""
    count = int(3 * math.sqrt(len(draws)))
    distances = (draws - draws.median(0).values).abs()
    logs = distances.topk(count + 1, 0).values.log()
    excess = logs[:-1] - logs[-1]
    first, second = excess.mean(0), excess.square().mean(0)
    indices = first + 1 - 0.5 / (1 - first**2 / second)
    error = math.sqrt((1 + _NO_VARIANCE**2) / (_EFFECTIVE_SHARE * count))
    return indices.nan_to_num(0.0, 0.0, 0.0).clamp(-1, 2), error


def _largest_far_out(
    target: Target, quantities: Quantities, positions: Tensor, draws: Tensor
) -> Tensor:
    """The size of each quantity at positions far beyond the draws."""
    width, centre = target.num_continuous, positions.median(0).values
    far = positions[draws.abs().argmax(0)[:_FAR_DRAWS]]
    far = torch.cat([far, positions[torch.randint(len(positions), (_FAR_DRAWS,))]])
    far[:, :width] = centre[:width].lerp(far[:, :width], _REACH)
    try:
        return quantities(target.state(far)).draw.abs().nan_to_num(0.0, math.inf).amax(0)
    except Exception:  # the user's code need not work where no chain goes
        return draws.new_full((quantities.layout.size,), math.inf)


def _falls_too_slowly(
    target: Target, quantities: Quantities, positions: Tensor, draws: Tensor, columns: Tensor
) -> Tensor:
    """For those `columns`, whether density times square rises along the coordinate that drives it.

    The variance is then infinite given the other coordinates, and so it is over all.
    """
    plain, points, _ = unrescaled(target, positions)
    width, rows = target.num_continuous, torch.arange(len(columns), device=draws.device)
    centres, sds = draws[:, columns].median(0).values, points[:, :width].std(0)
    extreme = points[(draws[:, columns] - centres).abs().topk(_EXTREME_DRAWS, 0).indices]
    scores = ((extreme.mean(0) - points.mean(0))[:, :width] / sds).nan_to_num(0.0)
    drivers = scores.abs().argmax(1)
    log_p, sizes = [], []
    for distance in (_NEAR, _FAR):
        far = extreme[0].clone()
        far[rows, drivers] += distance * sds[drivers] * scores[rows, drivers].sign()
        try:
            state = plain.state(far)
            values = quantities(state).draw[rows, columns]
        except Exception:  # the user's code need not work where no chain goes
            return torch.zeros_like(columns, dtype=torch.bool)
        log_p.append(state.log_p)
        sizes.append((values - centres).abs())
    growth, drop = sizes[1] / sizes[0], log_p[0] - log_p[1]
    is_tail = (growth > _LEAST_GROWTH) & growth.isfinite() & (drop > 0)
    return is_tail & (drop < 2 * growth.log())


def without_variance(
    target: Target, quantities: Quantities, positions: Tensor, draws: Tensor
) -> Tensor:
    """[p], from [n, p] draws of the quantities. A site is judged as a whole."""
    is_heavy = draws.new_zeros(draws.shape[1], dtype=torch.bool)
    if len(draws) < _FEWEST_DRAWS or not target.num_continuous:
        return is_heavy
    stride = max(1, min(math.ceil(draws.numel() / _MOST_NUMBERS), len(draws) // _FEWEST_DRAWS))
    indices, error = tail_indices(draws[::stride])
    # The index of one heavy element among many is hard to tell from luck, but its density is not.
    suspects = indices.topk(min(_MOST_SUSPECTS, len(indices))).indices
    if len(suspects := suspects[indices[suspects] > _NO_VARIANCE]):
        is_heavy[suspects] = _falls_too_slowly(target, quantities, positions, draws, suspects)
    sizes = quantities.layout.sizes
    for flags, own in zip(is_heavy.split(sizes), indices.split(sizes), strict=True):
        if len(own):
            pooled = max(_SITE_ERROR, error / math.sqrt(len(own)))
            luck = math.sqrt(2 * math.log(len(indices) + 1))
            has_outlier = own.max() > _NO_VARIANCE + (1 + luck) * error
            flags |= flags.any() | has_outlier | (own.mean() > _NO_VARIANCE + 2 * pooled)
    is_heavy = is_heavy & ~quantities.is_averaged  # the means of finite tables
    if not is_heavy.any():
        return is_heavy
    largest = _largest_far_out(target, quantities, positions, draws[:, is_heavy])
    # A probability that is nearly always tiny has a long tail too, but one that ends.
    is_bounded = (largest <= 1) & (draws.abs().amax(0) <= 1)
    return is_heavy & ~is_bounded
