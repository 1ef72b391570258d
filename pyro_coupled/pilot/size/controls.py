"""Fitting control variates by least squares, and keeping those that help on chains unseen."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...base import batches
from ...base.errors import PerformanceWarning, warn
from ...estimator.estimates.floors import Floor, rounding_error
from ...estimator.runs.controls import Controls, Langevin, Terms
from ...model.scales import Dense, Scale
from ...model.targets.target import State, Target
from ..geometry import Geometry
from .needs import Needs, Trace
from .work import Sizing

_PLAIN_SAMPLE_SIZE = 2500  # puts an sd within 2%, and the ends of a 90% interval within 0.05 sd
_MOST_TERMS = 160  # of both orders; beyond that they cost more than the move
_DRAWS_PER_TERM, _FEWEST_DRAWS_PER_TERM = 10, 4
_MOST_POOLED_SITES = 32
_RIDGE = 1e-12
_LEAST_GAIN = 1.3
_UNSEEN_TAIL = 10.0  # it is taken to hold so many times the variance of the largest draw seen
_DOMINANCE, _SPARE = 6.0, 0.55  # in sds of what is left; and of the sd that the run could afford
_MOST_COEFFICIENTS = 2**23
_STEP_SIZES = tuple(0.5 / 3**power for power in range(7))
_TRIED_STATES = 512
_LARGEST_NOISE = 3.5  # of a few thousand standard normal draws
_ABOVE_FLOOR = 1.5  # a standard error is kept so far above its floor, to be nearly Gaussian


class _Controlled(NamedTuple):
    controls: Controls
    steps: float  # that the run needs with them
    floor: Floor


def _trial_step(target: Target, scale: Scale, states: State, work: Sizing) -> Langevin:
    """The one for the shortest run. A long step is often refused, and a short one sees little."""
    few = batches.take(states, slice(-_TRIED_STATES, None))
    sample_size = work.options.sample_size
    best, fewest = Langevin(scale, _STEP_SIZES[0]), math.inf
    for size in _STEP_SIZES:
        for_floor = _ABOVE_FLOOR * _LARGEST_NOISE * math.sqrt(2 / size * sample_size)
        if for_floor >= fewest or fewest <= _PLAIN_SAMPLE_SIZE * _SPARE**2:
            break
        work.meter.charge(target.cost(grad=True).seconds(len(few.log_p)))
        trial = Langevin(scale, size).tried(target, few)
        noise = float((trial.refusal * trial.velocity).square().mean(0).max())
        if (steps := max(noise * sample_size, for_floor)) < fewest:
            best, fewest = Langevin(scale, size), steps
    return best


def _pooling(target: Target, draws: int, geometry: Geometry) -> Tensor | None:
    """The [w, f] matrix that sums second-order terms by site, unless all pairs can be fitted."""
    width = target.num_continuous
    has_room = width * (width + 3) // 2 <= min(_MOST_TERMS, draws // _DRAWS_PER_TERM)
    if has_room and isinstance(geometry.scale, Dense):
        return None
    # Summed over a site, they follow the scale that governs it.
    sizes = torch.tensor([size for size in target.coordinates.sizes if size])
    sites = torch.arange(len(sizes)).repeat_interleave(sizes)[:width].clamp(max=_MOST_POOLED_SITES)
    return torch.nn.functional.one_hot(sites).to(geometry.draws)


def _regression(features: Tensor, values: Tensor) -> Tensor:
    """[f, p] coefficients, from [steps, chains, ...] series."""
    x, y = features.flatten(0, 1), values.flatten(0, 1)
    x, sizes = x - x.mean(0), x.std(0).clamp(min=1e-150)
    x = x / sizes
    gram = x.T @ x + _RIDGE * len(x) * torch.eye(x.shape[1]).to(x)
    return torch.linalg.solve_ex(gram, x.T @ (y - y.mean(0)))[0] / sizes[:, None]


def _strengths(offsets: Tensor, left: Tensor, needed_gain: float) -> Tensor:
    """By quantity, the share of the fitted controls to use.

    What they leave has heavier tails than the quantity itself. So enough of the quantity is left
    too, for its variance to cover that of the tail which no chain has seen. More is left where the
    run has no need of the whole gain.
    """
    count = offsets.shape[0] * offsets.shape[1]
    largest = (left - left.mean((0, 1))).abs().amax((0, 1))
    sd = offsets.std((0, 1))
    affordable = (_DOMINANCE * left.std((0, 1)) / sd).clamp(max=_SPARE * needed_gain**-0.5)
    strengths = 1 - affordable.maximum(largest * (_UNSEEN_TAIL / count) ** 0.5 / sd)
    left = offsets.lerp(left, strengths)
    by_chain = offsets.mean(0).var(0) / left.mean(0).var(0)
    by_draw = offsets.var((0, 1)) / left.var((0, 1))
    helps = (by_chain * by_draw > _LEAST_GAIN**2) & (by_chain > 1) & (strengths > 0)
    return strengths.where(helps, 0.0)


def _cross_fitted(features: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients, and each half of the chains as the other half's would predict it."""
    halves = features.chunk(2, 1)
    first, second = map(_regression, halves, offsets.chunk(2, 1))
    return (first + second) / 2, torch.cat([halves[0] @ second, halves[1] @ first], 1)


def _fitted(work: Sizing, trace: Trace, centre: Tensor, least: float) -> _Controlled | None:
    """For a run of at `least` so many steps. None if they help no quantity."""
    assert work.fitted is not None
    target, geometry, values = work.move.target, work.fitted.geometry, trace.values
    (length, chains, count), width = values.shape, target.num_continuous
    if length * chains < _FEWEST_DRAWS_PER_TERM * width or 2 * width * count > _MOST_COEFFICIENTS:
        return None
    states, pooling = batches.join(trace.states), _pooling(target, length * chains, geometry)
    step = _trial_step(target, geometry.scale, states, work)
    terms = Terms(geometry.draws[:, :width].mean(0), step, has_all_pairs=pooling is None)
    trial = step.tried(target, states)
    expected, drawn = terms.parts(states, trial)
    features = (expected - trial.refusal * drawn).reshape(length, chains, -1)
    if pooling is not None:
        features = torch.cat([features[..., :width], features[..., width:] @ pooling], 2)
    offsets = (values - centre).where(values.isfinite().all(0).all(0) & ~trace.is_heavy, 0.0)
    coefficients, fitted = _cross_fitted(features, offsets)
    if pooling is not None:
        coefficients = torch.cat([coefficients[:width], pooling @ coefficients[width:]])

    sample_size, plain = work.options.sample_size, trace.steps_per_draw(values)
    plain_size = sample_size if work.options.keep_draws else min(sample_size, _PLAIN_SAMPLE_SIZE)
    strengths = _strengths(offsets, offsets - fitted, sample_size / plain_size)
    # An unseen event is a stay as far out as any yet, or the refusal of as long a trial step.
    stay = max(1.0, plain) * offsets.abs().amax((0, 1))
    reach = stay.maximum((drawn @ coefficients).abs().amax(0)).where(strengths > 0, 0.0)
    in_sds = _ABOVE_FLOOR * (reach / trace.variance.sqrt()).nan_to_num(0.0)
    least = max(least, plain_size * plain, float(in_sds.max()) * math.sqrt(sample_size))
    # Where the rest of the error would fall below the floor, less of the quantity is taken off.
    error = (trace.stride * length * offsets.mean(0).var(0) / least).sqrt()
    strengths = strengths.minimum(1 - _ABOVE_FLOOR * reach / least / error).clamp(min=0)
    if not (helps := strengths > 0).any():
        return None
    strengths = strengths.where(helps, 0.0)
    left = values - (strengths * fitted).where(helps, 0.0)
    rounding = rounding_error(centre, offsets.std((0, 1))).where(helps, 0.0)
    return _Controlled(
        Controls(terms, (strengths * coefficients).where(helps, 0.0)),
        work.meter.limits.size.margin * max(least, sample_size * trace.steps_per_draw(left)),
        Floor(rounding, reach.where(helps, 0.0), torch.zeros_like(reach)),
    )


def may_use_controls(work: Sizing, by_default: bool) -> bool:
    options, target = work.options, work.move.target
    # A run that needs its plain draws anyway gains no time by them.
    may_gain = options.sample_size > _PLAIN_SAMPLE_SIZE and not options.keep_draws
    asked = options.control_variates
    if not (by_default and may_gain if asked is None else asked):
        return False
    if work.fitted is not None and target.has_gradient and target.probes.dtype == torch.float64:
        return True
    if asked:
        warn(
            "Running without control variates. They need a density in double precision, and "
            "its whole gradient.",
            PerformanceWarning,
        )
    return False


def with_controls(work: Sizing, needs: Needs) -> tuple[Controls | None, Needs]:
    """If they are asked for, or save time."""
    assert needs.trace is not None
    is_asked, centre = work.options.control_variates, needs.centre
    if not is_asked and needs.steps <= needs.fewest_steps:
        return None, needs
    if (found := _fitted(work, needs.trace, centre, needs.fewest_steps)) is None:
        return None, needs
    seconds = found.steps * work.step_cost(centre, found.controls).per_chain
    if not is_asked and seconds >= needs.steps * work.step_cost(centre).per_chain:
        return None, needs
    return found.controls, replace(needs, steps=found.steps, floor=needs.floor | found.floor)
