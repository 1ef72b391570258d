"""Newton's method from many starts at once, to find the modes and their shapes.

Curvature comes from differences along each climber's own whitened axes, which makes the climb
blind to scales and correlations. The densest point is often no guide, as at the neck of a funnel,
so each climber reports the point of its path whose Gaussian holds the most mass.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import batches
from ..targets.target import Target

_STRIDES = (4.0, 2.0, 1.0, 0.5, 0.2, 0.05, 0.01, 1e-3)
_MOST_ITERATIONS = 80
_ITERATION_SECONDS = 0.03
_PROBES = 5


class Summits(NamedTuple):
    centre: Tensor  # [n, d]
    root: Tensor  # [n, d, d], a square root of the covariance
    score: Tensor  # [n], about the log mass
    converged: Tensor


def can_climb(target: Target) -> bool:
    if target.noisy or target.num_continuous < target.dim:
        return False
    return target.dim <= 300 and _climber_seconds(target) < 0.5


def _climber_seconds(target: Target) -> float:
    dim, plain = target.dim, target.cost().per_chain
    slope = target.cost(grad=True).per_chain if target.has_gradient else 2 * dim * plain
    return (dim + 1) * slope + (len(_STRIDES) + _PROBES) * plain + 1e-9 * dim**3 + 1e-7 * dim**2


def climber_count(target: Target) -> int:
    return int(min(64, max(4, _ITERATION_SECONDS / _climber_seconds(target))))


def _log_p(target: Target, points: Tensor) -> Tensor:
    flat = points.reshape(-1, target.dim).to(target.probes)
    return target.log_p(flat).double().reshape(points.shape[:-1])


def _slopes(target: Target, points: Tensor, root: Tensor, step: float) -> Tensor:
    """Whitened gradients at [n, m, d] points."""
    if target.has_gradient:
        flat = points.reshape(-1, target.dim).to(target.probes)
        return target.gradient(flat).double().reshape(points.shape) @ root
    axes = step * root.mT[:, None]
    ends = _log_p(target, points[:, :, None] + torch.stack([axes, -axes]))
    return ((ends[0] - ends[1]) / (2 * step)).nan_to_num(0.0, 0.0, 0.0)


def _curvature(target: Target, point: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """New axes, the slope along them, and whether the old ones already fitted a maximum."""
    exact = target.has_gradient and target.method == "trace"
    step = 1e-3 if exact else 0.05
    offsets = torch.cat([torch.zeros_like(root[:, :1]), step * root.mT], 1)
    slopes = _slopes(target, point[:, None] + offsets, root, step).clamp(-1e100, 1e100)
    hessian = (slopes[:, :1] - slopes[:, 1:]) / step
    values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
    turn = vectors * values.abs().clamp(1e-2, 1e6).rsqrt()[:, None]
    return root @ turn, (slopes[:, :1] @ turn)[:, 0], ((values > 0.5) & (values < 2)).all(1)


def _heights(target: Target, points: Tensor, origin: Tensor, usable: Tensor) -> Tensor:
    """The log density at [n, m, d] points, without showing the model those not `usable`."""
    heights = _log_p(target, torch.where(usable[..., None], points, origin[:, None]))
    return heights.masked_fill(~usable, -math.inf)


def _survey(
    target: Target, point: Tensor, root: Tensor, trials: Tensor, probes: Tensor
) -> tuple[Tensor, Tensor]:
    """The heights of the trial points, and the score of the Gaussian here, in one call."""
    offsets = probes @ root.mT
    near = (offsets.abs() < 30 * (1 + point.abs())[:, None]).all(2)
    points = torch.cat([trials, point[:, None] + offsets], 1)
    heights = _heights(target, points, point, torch.cat([trials.isfinite().all(2), near], 1))
    score = heights[:, -_PROBES:].median(1).values + torch.linalg.slogdet(root)[1]
    return heights[:, :-_PROBES], score


def _better(new: Summits, old: Summits) -> Summits:
    """A maximum is preferred, unless it scores worse by more than the noise of a score."""
    allowance = new.converged * (2 + new.centre.shape[1] ** 0.5)
    wins = new.score.isfinite() & (new.score >= old.score - allowance)
    return batches.select(wins | (old.score == -math.inf), new, old)


def climb(target: Target, starts: Tensor) -> Summits:
    point = starts.double()
    count, dim = point.shape
    root = torch.diag_embed(0.05 * (1 + point.abs()))
    log_p, strides = _log_p(target, point), point.new_tensor(_STRIDES)[:, None]
    probes = torch.randn(_PROBES, dim).to(point)
    probes *= dim**0.5 / probes.norm(dim=1, keepdim=True)
    best = Summits(point, root, torch.full_like(log_p, -math.inf), log_p.isnan())
    rows, failures = torch.arange(count, device=point.device), torch.zeros_like(log_p)
    for iteration in range(_MOST_ITERATIONS):
        root, slope, fitted = _curvature(target, point, root)
        direction = (root @ slope[..., None])[..., 0]
        reach = (direction.abs() / (1 + point.abs())).amax(1).clamp(min=1) * 1e3**failures
        trials = point[:, None] + strides * (direction / reach[:, None])[:, None]
        heights, score = _survey(target, point, root, trials, probes)
        converged, old = fitted & ((slope * slope).sum(1) < 0.01), batches.take(best, rows)
        best = batches.replace(best, rows, _better(Summits(point, root, score, converged), old))
        height, stride = heights.max(1)
        gain = height - log_p
        point = batches.select(gain > 0, trials[torch.arange(len(rows)), stride], point)
        log_p, failures = log_p.maximum(height), torch.where(gain > 0, 0, failures + 0.5)
        done = converged | (failures >= 3) | ~(point.abs().amax(1) < 1e30)
        if iteration > 10:
            too_slow = log_p + 300 * gain.clamp(min=0) < best.score.max() - 1e3 - 30 * dim
            down_a_funnel = score.isfinite() & (score < old.score - 30 - 3 * dim)
            done |= too_slow | down_a_funnel & (gain < 10 * dim)
        going = (~done).nonzero()[:, 0]
        if len(going) == 0 or iteration > 25 and len(going) < count / 4 and best.converged.any():
            break
        climbers = rows, point, root, log_p, failures
        rows, point, root, log_p, failures = batches.take(climbers, going)
    return best
