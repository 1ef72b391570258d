"""Which counts are large enough to move as continuous coordinates, with what they are tied to."""

from dataclasses import replace

import torch
from torch import Tensor

from ...model.targets.model import ModelTarget
from ...model.targets.reduced.target import ReducedTarget
from ...model.targets.reparameterisation import Reduction
from ...model.targets.target import Target

_LEAST_SD = 2.0  # given all else. Smaller counts are tied loosely, and Gibbs updates do well.
_LEAST_RANGE = 32
_NO_SLOPE = 1e-9  # beyond that of the coordinate's own volume
_MOST_AT_WALLS = 1  # since any one of them would end a trajectory
_MOST_PROBED, _MOST_KEPT = 512, 16


def _curvatures(target: ModelTarget, point: Tensor, columns: Tensor) -> Tensor:
    """Of minus the log density along each of the `columns`; infinite at a wall."""
    steps = torch.nn.functional.one_hot(columns, target.dim).to(point)
    heights = target.log_p(torch.cat([point[None], point + steps, point - steps]))
    return (2 * heights[0] - heights[1:].view(2, -1).sum(0)).abs().nan_to_num(torch.inf, torch.inf)


def _sees_the_counts(smooth: ReducedTarget, point: Tensor) -> bool:
    """A count that is only compared or used as an index, as a change point is, has no slope."""
    width = smooth.whole.num_continuous
    own = smooth.gradient(point)[0, width:] - point[0, width : smooth.num_continuous].tanh()
    return bool(own.abs().median() > _NO_SLOPE)


def with_counts_relaxed(target: Target, point: Tensor) -> ReducedTarget | None:
    """`point` is a typical position. None if no site gains."""
    if not isinstance(target, ModelTarget) or target.whole_tape is None:
        return None
    if target.num_continuous in (0, target.dim) or not target.has_gradient:
        return None
    whole = target.whole if isinstance(target, ReducedTarget) else target
    zeros, point = torch.zeros(whole.model.discrete.size), point.to(target.probes)
    how = target.reparameterisation.reduction or Reduction(zeros.double(), zeros.long())
    is_kept = how.sizes == 0
    places, is_relaxed = is_kept.cumsum(0) - 1, torch.zeros_like(is_kept)
    lower, upper = (bound.cpu() for bound in target.discrete_range(point[None]))
    for name, own in whole.model.discrete.split(torch.arange(len(zeros))).items():
        latent = whole.model.latents[name]
        if not (latent.is_own_coordinates and is_kept[own].all()):
            continue
        if not len(own) or (upper - lower)[places[own]].min() < _LEAST_RANGE:
            continue
        columns = target.num_continuous + places[own][:: -(-len(own) // _MOST_PROBED)]
        curvatures = _curvatures(target, point, columns.to(point.device))
        is_clear = curvatures.isinf().double().mean() * len(own) <= _MOST_AT_WALLS
        is_relaxed[own] = bool(is_clear and curvatures.median() < _LEAST_SD**-2)
    if not is_relaxed.any() or (is_kept & ~is_relaxed).sum() > _MOST_KEPT:
        return None
    summation = target.summation if isinstance(target, ReducedTarget) else None
    smooth = ReducedTarget(whole, replace(how, relaxed=is_relaxed), summation)
    if smooth.method != "trace" or len(smooth.probes) == 0:
        return None
    return smooth if _sees_the_counts(smooth, smooth.adopted(target, point[None])) else None
