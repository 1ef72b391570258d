"""How wide the density is around a point, for Laplace's approximation of the mass there."""

import torch
from torch import Tensor

from .density import Density

NUM_PROBES = 3
# Differences span a share of the width itself, so that a kink or a rounding error counts little.
_PROBE_STEP, _HESSIAN_STEP = 0.1, 0.2
_LEAST_FACTOR, _MOST_FACTOR = 1e-3, 30.0  # of a size, in one update
_WALL_FACTOR = 0.1  # when every probe has left the support
_FLATTEST = 1e-11  # the least curvature that differences resolve, relative to the diagonal's
_FLATTEST_OFF_PEAK = 0.02  # away from a maximum, curvatures near zero are accidents


def random_signs(width: int, like: Tensor) -> Tensor:
    """All points share them, so that their noise cancels from a difference of log masses."""
    return torch.randn(NUM_PROBES, width).sign().to(like)


def equilibrated(
    density: Density, points: Tensor, slopes: Tensor, sizes: Tensor, signs: Tensor
) -> Tensor:
    """Sizes under which the Hessian's rows are nearer to unit length (Bradley and Murray 2011).

    They approach the conditional sds, at the price of a few gradients in any dimension.
    """
    sizes = sizes[:, None]
    probes = density.shifted(points[:, None], _PROBE_STEP * sizes * signs)
    heights, found = density.slopes(probes, sizes.expand(-1, len(signs), -1))
    is_valid = heights.isfinite()[..., None]
    changes = torch.where(is_valid, (found - slopes[:, None]) * sizes / _PROBE_STEP, 0.0)
    factors = (changes.square().sum(1) / is_valid.sum(1)).pow(-0.25)
    return sizes[:, 0] * factors.nan_to_num(_WALL_FACTOR).clamp(_LEAST_FACTOR, _MOST_FACTOR)


def hessian_seconds(density: Density) -> float:
    """Nominal, for one point."""
    return 2 * density.width * density.slope_cost.per_chain + 1e-9 * density.width**3


def laplace_roots(
    density: Density, points: Tensor, sizes: Tensor, at_peak: Tensor, held: Tensor | None = None
) -> Tensor:
    """[n, w, w] square roots of the inverse Hessian. `held` coordinates keep their size."""
    axes = torch.diag_embed(_HESSIAN_STEP * sizes)
    probes = density.shifted(points[:, None], torch.stack([axes, -axes]))
    heights, slopes = density.slopes(probes, sizes[:, None].expand(*probes.shape[:-1], -1))
    hessian = (slopes[1] - slopes[0]) * sizes[:, None] / (2 * _HESSIAN_STEP)
    # An axis that ends beyond a wall shows nothing.
    is_known = heights.isfinite().all(0) & hessian.isfinite().all(2)
    if held is not None:
        is_known = is_known & ~held
    identity = torch.eye(density.width).to(hessian)
    known = is_known[:, None] & is_known[..., None]
    values, vectors = torch.linalg.eigh(torch.where(known, (hessian + hessian.mT) / 2, identity))
    floor = torch.where(at_peak, _FLATTEST, _FLATTEST_OFF_PEAK)[:, None]
    # Along a coordinate with no curvature at all, its size is all that is known.
    is_flat = (hessian == 0).all(2).any(1, keepdim=True) & (values.abs() <= _FLATTEST)
    values = torch.where(is_flat, 1.0, values.abs().maximum(floor))
    return sizes[..., None] * vectors * values.rsqrt()[:, None]
