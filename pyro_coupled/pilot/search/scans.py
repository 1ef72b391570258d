"""Dense scans along single coordinates, which see narrow peaks and steps that no slope shows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base import batches
from ...model.targets.spread import Spread
from .density import Density

_FEWEST_POINTS, _MOST_FIRST_POINTS = 12, 1024  # on a line
_REFINEMENT = 8
_NEARBY_SHARE, _NEARBY_REACH = 0.25, 7.0  # of the points lie within sinh(reach) sizes of the base
_OUTSIDE_SHARE, _OUTSIDE_REACH = 0.06, 100.0  # and those within so many ranges of the prior
_DIP = 1.0  # nats; a peak behind a shallower valley belongs to the same mode
_POINTS_PER_PEAK = 32  # with fewer, narrower peaks may lie between the points
_BEND = 1e-3  # the relative rise in slope that shows a line not to be concave
_CHUNK_NUMBERS = 2**21
MOST_PEAKS = 16
_MOST_JOINT_COORDINATES = 4
_FIRST_LOOK = 64  # one part in so many of the budget goes to the first, coarse scan


class Peaks(NamedTuple):
    points: Tensor  # [m, d]: the highest local maxima behind a valley
    base: Tensor  # [m]: the base of each
    is_rugged: bool  # whether any line had several
    unresolved: int | None  # a coordinate with more of them than its scan could tell apart


class _Lines(NamedTuple):
    base: Tensor  # [lines]
    column: Tensor


def heights_along(
    density: Density, bases: Tensor, base: Tensor, column: Tensor, grid: Tensor
) -> Tensor:
    """[lines, points]: at `bases[base]`, with the coordinate `column` set to each row of `grid`."""
    rows = torch.arange(grid.numel(), device=grid.device)
    parts = []
    for part in rows.split(max(1, _CHUNK_NUMBERS // bases.shape[1])):
        line = part // grid.shape[1]
        points = bases.T[:, base[line]]
        points[column[line], part - part[0]] = grid.flatten()[part]
        parts.append(density.remote_heights(points.T))
    return torch.cat(parts).view_as(grid)


def dips(grid: Tensor, heights: Tensor, centre: Tensor) -> Tensor:
    """How far each point stands above the lowest between it and `centre`. Rows are sorted."""
    is_right = grid >= centre[:, None]
    right = heights.masked_fill(~is_right, math.inf).cummin(1).values
    left = heights.masked_fill(is_right, math.inf).flip(1).cummin(1).values.flip(1)
    return (heights - torch.where(is_right, right, left)).nan_to_num(0.0, math.inf)


def line_grid(spread: Spread, column: Tensor, centre: Tensor, size: Tensor, count: int) -> Tensor:
    """Sorted points around `centre`, over the prior's range and beyond, one in each stratum."""

    def levels(number: int) -> Tensor:
        jitter = torch.rand(number, len(column), dtype=centre.dtype, device=centre.device)
        return (torch.arange(number).to(centre)[:, None] + jitter) / number

    nearby, outside = math.ceil(_NEARBY_SHARE * count), int(_OUTSIDE_SHARE * count)
    around = centre + size * (_NEARBY_REACH * (2 * levels(nearby) - 1)).sinh()
    across = spread.quantiles(levels(count - nearby - outside).to(spread.knots), column).to(centre)
    low, high = spread.knots[[0, -1]][:, column].to(centre)
    sides = 2 * levels(outside) - 1
    beyond = (low + high) / 2 + (high - low) / 2 * sides.sign() * _OUTSIDE_REACH ** sides.abs()
    return torch.cat([around, across, beyond]).T.sort(1).values


def _is_concave(grid: Tensor, heights: Tensor) -> Tensor:
    slopes = heights.diff() / grid.diff()
    rises = slopes.diff() > _BEND * slopes[:, 1:].abs()
    return ~(rises & slopes.diff().isfinite()).any(1)


def _peak_heights(grid: Tensor, heights: Tensor, centre: Tensor) -> Tensor:
    """`heights` at the local maxima behind a valley, and -inf elsewhere."""
    padded = pad(heights, (1, 1), value=-math.inf)
    is_top = (heights > padded[:, :-2]) & (heights >= padded[:, 2:])
    return heights.masked_fill(~(is_top & (dips(grid, heights, centre) > _DIP)), -math.inf)


def choose_lines(bases: Tensor, width: int, most: int, priority: Tensor) -> tuple[Tensor, Tensor]:
    """The bases and columns of up to `most` lines, those of the first base and `priority` first."""
    columns = (priority + torch.rand(width).to(priority)).argsort().to(bases.device)
    lines = torch.arange(min(most, len(bases) * width), device=bases.device)
    return lines // width, columns[lines % width]


def site_sizes(density: Density) -> Tensor:
    """For each continuous coordinate. Those of small sites govern the rest, and so come first."""
    sizes = torch.tensor(density.target.coordinates.sizes)
    return sizes.repeat_interleave(sizes)[: density.width].double()


def _joint_peaks(
    density: Density, spread: Spread, base: Tensor, columns: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The best of random values of several coordinates, for a peak that lies on no line."""
    points = base.repeat(min(count, _CHUNK_NUMBERS // len(base)), 1)
    levels = torch.rand(len(points), len(columns)).to(spread.knots)
    points[:, columns] = spread.quantiles(levels, columns).to(points)
    heights, rows = density.remote_heights(points).topk(min(len(points), MOST_PEAKS // 4))
    return points[rows], heights


def scan(density: Density, spread: Spread, bases: Tensor, sizes: Tensor, seconds: float) -> Peaks:
    """Scan every line coarsely within `seconds`, and then finely those that need it."""
    points = max(_FEWEST_POINTS, int(seconds / density.height_cost.per_chain))
    lines = _Lines(
        *choose_lines(bases, density.width, points // _FEWEST_POINTS, site_sizes(density))
    )
    count = min(points // len(lines.base), max(_MOST_FIRST_POINTS, points // _FIRST_LOOK))
    found, is_rugged, unresolved, is_first = [], False, None, True
    while True:
        centre = bases[lines.base, lines.column]
        grid = line_grid(spread, lines.column, centre, sizes[lines.base, lines.column], count)
        heights = heights_along(density, bases, *lines, grid)
        peaks = _peak_heights(grid, heights, centre)
        numbers = peaks.isfinite().sum(1)
        tops, places = peaks.flatten().topk(min(MOST_PEAKS, peaks.numel()))
        found.append((tops, *batches.take(lines, places // count), grid.flatten()[places]))
        is_rugged = is_rugged or bool((numbers > 1).any())
        needs_more = numbers * _POINTS_PER_PEAK > count
        if is_first:
            # A plateau or a shoulder may hide a peak that is narrower than the grid.
            needs_more = needs_more | ~_is_concave(grid, heights)
            suspects = lines.column[needs_more & (lines.base == 0)]
        if not needs_more.any():
            break
        # A rugged line earns the effort that no smooth one needs.
        room = points * (_REFINEMENT**2 if is_rugged else 1) // (_REFINEMENT * count)
        if room == 0:
            is_crowded = (numbers > 2) & (numbers * _REFINEMENT > count)
            unresolved = int(lines.column[numbers.argmax()]) if is_crowded.any() else None
            break
        order = (numbers - lines.base / len(bases)).argsort(descending=True, stable=True)
        lines = batches.take(lines, order[needs_more[order]][:room])
        count, is_first = _REFINEMENT * count, False
    tops, base, column, value = map(torch.cat, zip(*found, strict=True))
    best = tops.argsort(descending=True)[: min(MOST_PEAKS, int(tops.isfinite().sum()))]
    chosen, base = bases[base[best]].scatter(1, column[best, None], value[best, None]), base[best]
    if is_rugged and 1 < len(suspects) <= _MOST_JOINT_COORDINATES:
        joint, heights = _joint_peaks(density, spread, bases[0], suspects, _REFINEMENT * points)
        chosen = torch.cat([chosen, joint[heights.isfinite()]])
        base = pad(base, (0, len(chosen) - len(base)))
    return Peaks(chosen, base, is_rugged, unresolved)
