"""L-BFGS from many starts at once (the compact form of Byrd, Nocedal and Schnabel 1994).

The densest point is often no guide, as at the neck of a funnel. So, as in Pathfinder (Zhang,
Carpenter, Gelman and Vehtari 2022), each path reports the point on it that holds the most mass.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...base import batches
from .curvature import NUM_PROBES, equilibrated, random_signs
from .density import Density

_MEMORY = 8
_ITERATIONS, _MOST_EPOCHS = 8, 14  # sizes and masses are updated once an epoch
_FIRST_SIZE = 0.1  # of 1 + |x|
_LONGEST_STEP = 2.0  # of 1 + |x|, since a step of many log units overflows
_LARGEST_SIZE = 10.0  # of 1 + |x|, along a coordinate with no curvature
_BACKTRACK, _LENGTHEN = 0.25, 2.0
_STILL_STEEP = 0.4  # of the slope before a step; more means that it was too short
_NO_GAIN = 0.02  # nats
_SETTLED_SIZES = 3.0  # a stall counts only if the sizes that it used changed by less than this
_HOPE = 3.0  # times its present rate, a path may yet gain
_FAR_BELOW = 50.0  # nats, and more with the dimension
_LEAST_BEND, _MOST_BEND = 1e-9, 1e2  # of the slope along a step, for its change to mean anything


class Optima(NamedTuple):
    point: Tensor  # [n, d]
    sizes: Tensor  # [n, continuous coordinates]: about the conditional sds
    log_p: Tensor
    log_mass: Tensor  # rough, and up to one constant
    is_peak: Tensor  # whether the path ended here, at a maximum


class _Paths(NamedTuple):
    row: Tensor
    point: Tensor
    log_p: Tensor
    slope: Tensor
    sizes: Tensor
    is_free: Tensor  # [n, w]
    steps: Tensor  # [n, memory, w], oldest first; zero where there is none
    changes: Tensor  # of minus the slope over those steps
    gain: Tensor  # [n, 1]: the multiple of sizes² that stands for the inverse Hessian at first
    stride: Tensor


def mass_noise(width: int) -> float:
    """About how far off a rough log mass may be."""
    return 2 + math.sqrt(width)


def path_seconds(density: Density) -> float:
    """Nominal, for one path of typical length."""
    return (_ITERATIONS + NUM_PROBES) * _MOST_EPOCHS / 2 * density.slope_cost.per_chain


def _direction(paths: _Paths) -> Tensor:
    steps, changes, slope = paths.steps, paths.changes, paths.slope[..., None]
    products = (steps @ changes.mT).triu()
    diagonal = products.diagonal(0, 1, 2)
    diagonal.masked_fill_(diagonal == 0, 1.0)
    first = torch.linalg.solve_triangular(products, steps @ slope, upper=True)
    inner = (paths.gain * paths.sizes.square())[..., None] * (slope - changes.mT @ first)
    excess = diagonal[..., None] * first - changes @ inner
    second = torch.linalg.solve_triangular(products.mT, excess, upper=False)
    return (inner + steps.mT @ second)[..., 0].nan_to_num(0.0, 0.0, 0.0)


def _iterate(density: Density, paths: _Paths, direction: Tensor) -> _Paths:
    """One trial point for each path. Its curvature is remembered even if it is no higher."""
    reach = _LONGEST_STEP * (1 + paths.point[:, : density.width].abs())
    stride = paths.stride.minimum((reach / direction.abs()).amin(1))
    step = stride[:, None] * direction
    trial = density.shifted(paths.point, step)
    log_p, slope = density.slopes(trial, paths.sizes)
    slope = slope.where(paths.is_free, 0.0)
    change = paths.slope - slope
    before, bend = (step * paths.slope).sum(1), (step * change).sum(1)
    is_higher = log_p > paths.log_p
    # A step that overshot by far says nothing about the curvature here.
    has_overshot = ~is_higher & ~((bend < _MOST_BEND * before) & log_p.isfinite())
    is_informative = (bend > _LEAST_BEND * before) & ~has_overshot
    gain = bend / (change * paths.sizes).square().sum(1)
    is_informative = (is_informative & (gain > 0) & gain.isfinite())[:, None]

    def remembered(old: Tensor, new: Tensor) -> Tensor:
        return torch.cat([old[:, 1:], torch.where(is_informative, new, 0.0)[:, None]], 1)

    was_short = before - bend > _STILL_STEEP * before
    stride = torch.where(
        is_higher, torch.where(was_short, _LENGTHEN * stride, 1.0), _BACKTRACK * stride
    )
    here = paths.point, paths.log_p, paths.slope
    point, log_p, slope = batches.select(is_higher, (trial, log_p, slope), here)
    return paths._replace(
        point=point,
        log_p=log_p,
        slope=slope,
        steps=remembered(paths.steps, step),
        changes=remembered(paths.changes, change),
        gain=torch.where(is_informative, gain[:, None], paths.gain),
        stride=stride,
    )


def _epoch(density: Density, paths: _Paths) -> tuple[_Paths, Tensor]:
    """The paths after it, and which have next to nothing left to gain."""
    for _ in range(_ITERATIONS):
        direction = _direction(paths)
        left = (paths.slope * direction).sum(1) + (paths.slope * paths.sizes).square().sum(1)
        if (is_done := left.abs() < _NO_GAIN / 4).all():
            break
        paths = _iterate(density, paths, direction)
    return paths, is_done


def _resized(density: Density, paths: _Paths, signs: Tensor) -> _Paths:
    sizes = torch.where(paths.is_free, paths.sizes, 0.0)
    sizes = equilibrated(density, paths.point, paths.slope, sizes, signs)
    largest = _LARGEST_SIZE * (1 + paths.point[:, : density.width].abs())
    return paths._replace(sizes=torch.where(paths.is_free, sizes.minimum(largest), paths.sizes))


def _at(density: Density, paths: _Paths, point: Tensor) -> _Paths:
    log_p, slope = density.slopes(point, paths.sizes)
    return paths._replace(point=point, log_p=log_p, slope=slope.where(paths.is_free, 0.0))


def _begin(density: Density, starts: Tensor, sizes: Tensor | None, held: Tensor | None) -> _Paths:
    count, continuous = len(starts), starts[:, : density.width]
    sizes = _FIRST_SIZE * (1 + continuous.abs()) if sizes is None else sizes
    is_free = torch.ones_like(sizes, dtype=torch.bool) if held is None else ~held
    rows, ones = torch.arange(count, device=starts.device), starts.new_ones(count)
    memory = starts.new_zeros(count, _MEMORY, density.width)
    paths = _Paths(rows, starts, ones, sizes, sizes, is_free, memory, memory, ones[:, None], ones)
    return _at(density, paths, starts)


def _take(batch: _Paths | Optima, rows: Tensor) -> tuple[Tensor, ...]:
    return tuple(field[rows] for field in batch)


def maximise(
    density: Density,
    starts: Tensor,
    *,
    sizes: Tensor | None = None,
    held: Tensor | None = None,
    sweep: Callable[[Tensor], Tensor] | None = None,
) -> Optima:
    """Maximise over the continuous coordinates, but for any that are `held`, by a [n, w] mask.

    `sweep` redraws the discrete coordinates between epochs. A path with `held` coordinates
    reports its end, and the others their point of most mass.
    """
    paths = _begin(density, starts.double(), sizes, held)
    signs, noise = random_signs(density.width, paths.point), mass_noise(density.width)
    paths = _resized(density, paths, signs)
    unknown = torch.full_like(paths.log_p, -math.inf)
    best = Optima(paths.point, paths.sizes, paths.log_p, unknown, unknown > 0)
    for epoch in range(_MOST_EPOCHS if sweep is None else _MOST_EPOCHS // 2):
        if sweep is not None and epoch > 0:
            paths = _at(density, paths, sweep(paths.point))
        before = paths
        paths, is_done = _epoch(density, paths)
        paths = _resized(density, paths, signs)
        gain = paths.log_p - before.log_p
        has_sizes = (paths.sizes / before.sizes).log().abs().amax(1) < math.log(_SETTLED_SIZES)
        has_ended = (is_done | (gain < _NO_GAIN)) & has_sizes
        if sweep is not None:
            has_ended = torch.zeros_like(has_ended)
        log_mass = (paths.log_p + paths.sizes.log().sum(1)).nan_to_num(
            -math.inf, -math.inf, -math.inf
        )
        old = Optima(*_take(best, paths.row))
        wins = log_mass >= old.log_mass - torch.where(has_ended, noise, 0.0)
        new = Optima(paths.point, paths.sizes, paths.log_p, log_mass, has_ended)
        kept = new if held is not None else batches.select(wins, new, old)
        best = batches.replace(best, paths.row, kept)
        is_over = has_ended | ~paths.log_p.isfinite()
        if held is None:
            hope = _HOPE * (_MOST_EPOCHS - epoch) * gain
            is_hopeless = log_mass + hope < best.log_mass.max() - _FAR_BELOW - density.width
            is_in_a_neck = log_mass < old.log_mass - 3 * noise
            is_over = is_over | (is_hopeless & has_sizes | is_in_a_neck)
        going = (~is_over).nonzero()[:, 0]
        if len(going) == 0:
            break
        if len(going) < len(is_over):
            paths = _Paths(*_take(paths, going))
    return best
