"""Which optima belong to one mode, by the hill-valley test (Ursem 1999), and which modes matter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .curvature import laplace_roots
from .density import Density
from .optimiser import Optima, mass_noise

MOST_MODES = 32
_SHARES = (0.15, 0.33, 0.5, 0.67, 0.85)  # of the way from one optimum to the other
_VALLEY = 1.5  # nats below the lower of the two; chains cross a shallower one at ease
_NEGLIGIBLE = 10.0  # nats: a share of 5e-5
_ORDINARY_DISTANCE = 10.0  # sds; at which such a share is half a percent of the variance
_GREATEST_LEVERAGE = 1e12
_HIDDEN_PER_COORDINATE = 1.0  # nats, as where the others explain 86% of each one's variance


class Basins(NamedTuple):
    leaders: list[int]  # one optimum for each mode that matters, the heaviest first
    labels: Tensor  # [n]: each optimum's place in `leaders`, or -1


def negligible_gap(width: int) -> float:
    """How far below the best a rough log mass must be for its mode to be dropped."""
    return _NEGLIGIBLE + 2 * mass_noise(width)


def log_leverage(offsets: Tensor) -> Tensor:
    """What to add to the log masses of modes that lie [n, w] sds away, as they move means more."""
    distances = pad(offsets.nan_to_num(0.0, 0.0, 0.0).abs(), (1, 0)).amax(1)
    return (distances / _ORDINARY_DISTANCE).clamp(1, _GREATEST_LEVERAGE**0.5).square().log()


def share_a_hill(density: Density, point: Tensor, height: Tensor, others: Optima) -> Tensor:
    """Whether no valley lies on the straight way from `point` to each of the `others`."""
    width, shares = density.width, point.new_tensor(_SHARES)[:, None, None]
    between = others.point + shares * (point - others.point)
    between[..., width:] = point[width:]
    lowest = density.remote_heights(between.flatten(0, 1)).view(len(shares), -1).amin(0)
    is_alike = (others.point[:, width:] == point[width:]).all(1)
    return is_alike & (lowest > others.log_p.minimum(height) - _VALLEY)


def group(density: Density, optima: Optima, drops_light: bool = True) -> Basins:
    width = density.width
    gap = negligible_gap(width) if drops_light else math.inf
    left = optima.log_mass >= optima.log_mass.max() - gap
    preference = optima.log_mass.clamp(min=-1e300)
    preference = torch.where(optima.is_peak, preference + mass_noise(width), preference)
    leaders, labels = list[int](), torch.full_like(left, -1, dtype=torch.long)
    while left.any() and len(leaders) < MOST_MODES:
        leader = int(preference.masked_fill(~left, -math.inf).argmax())
        # A low optimum on the same hill counts as a visit too: its path may have stopped short.
        rows = (labels < 0).nonzero()[:, 0]
        others = Optima(*(field[rows] for field in optima))
        is_member = share_a_hill(density, optima.point[leader], optima.log_p[leader], others)
        is_member = is_member & (left[rows] | ~others.is_peak) | (rows == leader)
        labels[rows[is_member]] = len(leaders)
        leaders.append(leader)
        left = left & (labels < 0)
    return Basins(leaders, labels)


def reprieved(density: Density, optima: Optima, basins: Basins, may_weigh: int) -> Basins:
    """With those of the peaks that were dropped by their rough masses that matter after all.

    A rough mass is blind to correlations, and so may be far too low. Up to `may_weigh` peaks are
    weighed by their whole Hessians. Of any others, those near the line are left to the chains.
    """
    best, width = basins.leaders[0], density.width
    dropped = (optima.is_peak & (basins.labels < 0)).nonzero()[:, 0]
    if len(dropped) == 0 or not optima.is_peak[best]:
        return basins
    light = group(density, Optima(*(field[dropped] for field in optima)), drops_light=False)
    rows = dropped[light.leaders]
    offsets = (optima.point[rows] - optima.point[best])[:, :width]
    deficits = optima.log_mass[best] - optima.log_mass[rows]
    deficits = deficits - log_leverage(offsets / optima.sizes[best])
    matters = deficits < negligible_gap(width) + _HIDDEN_PER_COORDINATE * width
    if count := min(len(rows), may_weigh - 1) if may_weigh > 1 else 0:
        weighed = torch.cat([rows.new_tensor([best]), rows[:count]])
        point, sizes, log_p, _, is_peak = (field[weighed] for field in optima)
        roots = laplace_roots(density, point, sizes, is_peak)
        masses = log_p + torch.linalg.slogdet(roots)[1]
        leverage = log_leverage(offsets[:count] / roots[0].norm(dim=1))
        matters[:count] = masses[1:] + leverage > masses[0] - negligible_gap(width)
    leaders, labels = [*basins.leaders], basins.labels.clone()
    for place in matters.nonzero()[: MOST_MODES - len(leaders), 0]:
        labels[dropped[light.labels == place]] = len(leaders)
        leaders.append(int(rows[place]))
    return Basins(leaders, labels)
