"""The axes along which a latent field scales, such as the frequencies of a random walk.

If the precision is Q / σ² + D, the axes that make both Q and D diagonal do so for every σ. They
come from the Hessians at low and at high values of the global coordinates.
"""

import torch
from torch import Tensor

from ....model.scales import Dense
from ....model.targets.target import Target
from ...meter import Meter
from .fitting import Sample

_FEWEST_COORDINATES, _MOST_COORDINATES = 6, 1024
_CLOSE_TIE, _TIED_SHARE = 0.4, 0.25  # a correlation of gradients; in a random walk it is 0.5
_POINTS, _TAIL_SHARE = 3, 0.12  # on each side of a global coordinate
_STEP = 0.05  # of a conditional sd
_WEIGHTS = (1.0, 0.37, 0.13, 0.05)  # unlike, so that the axes of two fields keep apart
_LEAST_CURVATURE = 1e-7  # in units of the diagonal


def _hessian(target: Target, points: Tensor, sizes: Tensor, meter: Meter) -> Tensor:
    """Of minus the log density in units of `sizes`, averaged over `points`."""
    steps = torch.cat([torch.zeros_like(sizes)[None], (_STEP * sizes).diag()])
    probes = (points[:, None] + steps).flatten(0, 1)
    meter.charge(target.cost(grad=True).seconds(len(probes)))
    grads = target.state(probes, grad=True).grad
    assert grads is not None
    grads = grads.reshape(len(points), len(steps), -1).mean(0) * sizes
    hessian = (grads[0] - grads[1:]) / _STEP
    return (hessian + hessian.T) / 2


def is_field(grads: Tensor, columns: Tensor) -> bool:
    """Whether many coordinates, other than those global ones, are tied closely to another."""
    dim = grads.shape[1]
    if dim > _MOST_COORDINATES:
        return False
    ties = (
        grads.float().index_fill(1, columns, 0.0).T.corrcoef().nan_to_num(0.0).fill_diagonal_(0.0)
    )
    return bool((ties.abs().amax(1) > _CLOSE_TIE).sum() > _TIED_SHARE * dim)


def field_axes(
    target: Target, sample: Sample, columns: Tensor, num_scales: int, meter: Meter
) -> Dense | None:
    """Of all but the global `columns`, the first of which are scales.

    None if they would cost too much, or the Hessian is not finite.
    """
    points, sizes, dim = sample.points, 1 / sample.grads.std(0), target.dim
    if not _FEWEST_COORDINATES <= dim <= _MOST_COORDINATES or not sizes.isfinite().all():
        return None
    rest = torch.ones(dim, dtype=torch.bool, device=points.device).index_fill(0, columns, False)
    places = rest.nonzero()[:, 0]
    total = change = points.new_zeros(len(places), len(places))
    ranks = torch.linspace(0, _TAIL_SHARE * len(points), _POINTS + 1)[1:].long()
    for column, weight in zip(columns[:num_scales], _WEIGHTS, strict=False):
        order = points[:, column].argsort()
        low, high = (
            _hessian(target, points[order[side]], sizes, meter)[rest][:, rest]
            for side in (ranks, -1 - ranks)
        )
        total, change = total + (low + high) / (2 * num_scales), change + weight * (low - high)
    if not total.isfinite().all():
        return None
    values, vectors = torch.linalg.eigh(total)
    root = vectors * values.abs().clamp(min=_LEAST_CURVATURE).rsqrt()
    turned = torch.linalg.eigh(root.T @ change @ root)[1]
    axes, inverse = root @ turned, turned.T @ (root / root.square().sum(0)).T
    order = axes.abs().argmax(0).argsort()  # so that an axis has the place of a site that it moves
    matrix, undo = torch.eye(dim).to(points), torch.eye(dim).to(points)
    matrix[places[:, None], places], undo[places[:, None], places] = axes[:, order], inverse[order]
    return Dense(sizes[:, None] * matrix, undo / sizes)
