"""Fitting a preconditioner to draws and their gradients, as nutpie does (Seyboldt et al.).

The fit is the geometric mean of the draws' covariance and the inverse of the gradients'. It has
the least Fisher divergence, and for a Gaussian it is exact from any points that span the space.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.scales import Dense, Diagonal, LowRank, Scale
from ..trace.batching.cost import product_cost

DENSE_LIMIT = 400
_ALWAYS_DENSE = 24  # up to this dimension a matrix costs no more than its leading directions
_RANKS = (8, 24, 64)  # few, since each is compiled for
_LARGEST_CHANGE = 1e3  # of a standard deviation, in one fit
_RIDGE = 0.1  # times (dimension / draws)³, toward the last fit, in directions that few draws show
_OUTLIER_FACTOR, _BULK = 3.0, 0.8  # a row is shrunk to this factor times that quantile of sizes
_DRAWS_PER_DIRECTION = 4
_LEAST_VARIANCE = 1e-4  # of the last fit's, where no chain moved
_PRODUCTS_PER_KICK = 1.5  # in double precision, with its share of those that end a trajectory
_WIDE, _WIDEST_BELIEVED, _WIDENING_POWER = 1.3, 10.0, 0.6  # a higher power delays meetings
_NOTABLE_STRETCH, _INFLATING_STRETCH = 0.25, 1.5  # in logs
_MOST_ROWS = 768  # for a low-rank fit


def marginal_sizes(scale: Scale) -> Tensor:
    """Each coordinate's standard deviation."""
    if isinstance(scale, LowRank):
        return scale.diagonal * (1 + scale.basis**2 @ (scale.stretch**2 - 1)).sqrt()
    return scale.matrix.norm(dim=1) if isinstance(scale, Dense) else scale.stored()["diagonal"]


def _tamed(offsets: Tensor, slopes: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Shrink the rows that are far larger than most, alike in both, so none decides the fit."""
    weight = torch.ones_like(offsets[:, 0])
    for rows in (offsets,) if slopes is None else (offsets, slopes):
        sizes = rows.norm(dim=1).nan_to_num(1e300, 1e300)
        limit = _OUTLIER_FACTOR * sizes.quantile(_BULK)
        if limit > 0:
            weight = weight.minimum(limit / sizes)
    return offsets * weight[:, None], None if slopes is None else slopes * weight[:, None]


def fitted_root(offsets: Tensor, slopes: Tensor | None) -> Tensor:
    """From centred, roughly whitened rows. A direction that they miss keeps its unit size."""
    offsets, slopes = _tamed(offsets, slopes)
    count, dim = offsets.shape
    identity = torch.eye(dim).to(offsets)
    covariance = (offsets.T @ offsets / count).nan_to_num(0.0, 1e100, -1e100)
    if slopes is None:
        share = dim / (dim + count / _DRAWS_PER_DIRECTION)
        covariance = covariance.lerp(covariance.diagonal().diag(), share)
        values, vectors = torch.linalg.eigh(covariance + _LEAST_VARIANCE * identity)
        return vectors * values.clamp(_LEAST_VARIANCE, _LARGEST_CHANGE**2).sqrt()
    information = (slopes.T @ slopes / count).nan_to_num(0.0, 1e100, -1e100)
    # The ridge is in proportion to the rows, which chains that barely move make small.
    size = min(1.0, float((covariance.trace() * information.trace()).sqrt()) / dim)
    ridge = max(_RIDGE * (dim / count) ** 3 * size, 1e-30) * identity
    information = information + ridge + 1e-13 * information.diagonal().diag()
    lower = torch.linalg.cholesky_ex(information)[0]
    values, vectors = torch.linalg.eigh(
        (lower.T @ (covariance + ridge) @ lower).nan_to_num(0.0, 0.0, 0.0)
    )
    values = values.maximum(1e-15 * values[-1])
    root = torch.linalg.solve_triangular(lower.T, vectors * values**0.25, upper=True)
    sizes = root.norm(dim=1)
    if not sizes.isfinite().all() or not (sizes > 0).all():
        return identity
    return root * (sizes.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE) / sizes)[:, None]


def _leapfrogs(stretch: Tensor, dim: int) -> float:
    """For an independent draw, if directions keep these sds (Langmore et al. 2019)."""
    widest = max(1.0, float(stretch.max())) if len(stretch) else 1.0
    return widest * (dim + float((stretch**-4 - 1).clamp(min=0).sum())) ** 0.25


def _cheapest_rank(
    diagonal: Tensor, axes: Tensor, stretch: Tensor, kick: float
) -> tuple[Scale, float]:
    """The low-rank scale that gives a draw soonest when a gradient takes `kick` seconds."""
    dim, order = len(diagonal), stretch.log().abs().argsort(descending=True)
    if stretch.log().abs().max() < _NOTABLE_STRETCH:
        return Diagonal(diagonal), kick * _leapfrogs(stretch, dim)

    def seconds(rank: int) -> float:
        product = _PRODUCTS_PER_KICK * product_cost(2 * dim * rank).per_chain
        return (kick + product) * _leapfrogs(stretch[order[rank:]], dim)

    rank = min((min(rank, len(stretch)) for rank in _RANKS), key=seconds)
    kept = order[:rank]
    return LowRank(diagonal, axes[:, kept].contiguous(), stretch[kept]), seconds(rank)


def _cheapest_form(scale: Scale, kick: float) -> Scale:
    """`scale`, or its leading directions alone if the rest do not repay their cost in HMC."""
    if not isinstance(scale, Dense) or len(scale.matrix) <= _ALWAYS_DENSE:
        return scale
    matrix, dim = scale.matrix.double(), len(scale.matrix)
    diagonal = (matrix.norm(dim=1) / scale.inverse.double().norm(dim=0)).sqrt()
    relative = matrix / diagonal[:, None]
    values, axes = torch.linalg.eigh(relative @ relative.T)
    stretch = values.maximum(1e-15 * values[-1]).sqrt()
    typical = stretch.median()
    form, seconds = _cheapest_rank(diagonal * typical, axes, stretch / typical, kick)
    whole = (kick + _PRODUCTS_PER_KICK * product_cost(dim * dim).per_chain) * dim**0.25
    return scale if whole < seconds else form.to(scale.matrix)


def _with_low_rank(diagonal: Tensor, offsets: Tensor, slopes: Tensor, kick: float) -> Scale:
    offsets, slopes = offsets / diagonal, slopes * diagonal
    # Their sum is zero along every direction that the diagonal fits, and so has the least noise.
    views = offsets, slopes, offsets + slopes
    rank = min(_RANKS[-1] // 2, len(offsets) // _DRAWS_PER_DIRECTION)
    leading = [torch.svd_lowrank(rows.float(), rank, 1)[2].to(rows).nan_to_num() for rows in views]
    span = torch.linalg.qr(torch.cat(leading, 1)).Q
    axes, stretch, _ = torch.linalg.svd(fitted_root(offsets @ span, slopes @ span))
    return _cheapest_rank(diagonal, span @ axes, stretch, kick)[0]


def _fit_low_rank(previous: Tensor, offsets: Tensor, grads: Tensor | None, kick: float) -> Scale:
    def bounded(change: Tensor) -> Tensor:
        return previous * change.nan_to_num(1.0).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)

    offsets, slopes = _tamed(offsets / previous, None if grads is None else grads * previous)
    marginal = offsets.square().mean(0).sqrt()
    if slopes is None:
        return Diagonal(bounded(marginal))
    conditional = slopes.square().mean(0).rsqrt()
    offsets, slopes = offsets * previous, slopes / previous

    def misfit(scale: Scale) -> float:
        """The Fisher divergence from a standard normal, up to a constant."""
        return float(scale.whiten(offsets).square().mean() + scale.pull(slopes).square().mean())

    best = _with_low_rank(bounded((marginal * conditional).sqrt()), offsets, slopes, kick)
    if not isinstance(best, LowRank) or best.stretch.log().abs().max() < _INFLATING_STRETCH:
        return best
    # A few wide directions inflate the marginal sizes, and a few narrow ones the conditional.
    others = (_with_low_rank(bounded(d), offsets, slopes, kick) for d in (conditional, marginal))
    return min([best, *others], key=misfit)


def _refitted(previous: Scale, offsets: Tensor, grads: Tensor | None, kick: float) -> Scale:
    if not isinstance(previous, Dense):
        diagonal, stride = previous.stored()["diagonal"].double(), -(-len(offsets) // _MOST_ROWS)
        slopes = None if grads is None else grads[::stride].double()
        return _fit_low_rank(diagonal, offsets[::stride].double(), slopes, kick).to(offsets)
    slopes = None if grads is None else previous.pull(grads).double()
    root = fitted_root(previous.whiten(offsets).double(), slopes)
    inverse = torch.linalg.solve_ex(root, previous.inverse.double())[0]
    if not inverse.isfinite().all():
        return previous
    return Dense(previous.matrix.double() @ root, inverse).to(offsets)


class Fisher(NamedTuple):
    """The form of its scale, diagonal, low-rank or dense, depends on a gradient's `price`."""

    whole: Scale

    @classmethod
    def init(cls, root: Tensor) -> "Fisher":
        """From a [w, w] square root of a covariance, or from [w] standard deviations."""
        if root.dim() == 2:
            return cls(Dense.of(root))
        is_small = 0 < len(root) <= DENSE_LIMIT
        return cls(Dense(root.diag(), root.reciprocal().diag()) if is_small else Diagonal(root))

    def update(self, offsets: Tensor, grads: Tensor | None, price: float) -> "Fisher":
        """From centred rows."""
        return Fisher(_refitted(self.whole, offsets, grads, price))

    def final(self, price: float) -> Scale:
        return _cheapest_form(self.whole, price)


def widened(scale: Scale, offsets: Tensor) -> Scale:
    """Part of the way from the fit toward the spread of `offsets`, where that is far wider.

    Along a curved ridge the fit is a compromise between its length and its width. The step size
    is bound by the width in any case, so a chain may as well move faster along the length.
    """
    rows = scale.whiten(offsets).double()
    if isinstance(scale, Dense):
        values, axes = torch.linalg.eigh(rows.T @ rows / len(rows))
    elif isinstance(scale, LowRank):
        values = (rows @ scale.basis.double()).square().mean(0)
    else:
        values = rows.square().mean(0)
    sds = values.nan_to_num(1.0).clamp(max=_WIDEST_BELIEVED**2).sqrt()
    factors = torch.where(sds > _WIDE, sds**_WIDENING_POWER, 1.0).to(offsets)
    if isinstance(scale, Dense):
        turn = axes.to(offsets)
        return Dense(scale.matrix @ turn * factors, turn.T @ scale.inverse / factors[:, None])
    if isinstance(scale, LowRank):
        return LowRank(scale.diagonal, scale.basis, scale.stretch * factors)
    return Diagonal(marginal_sizes(scale) * factors)


def conditional_sizes(scale: Scale) -> Tensor:
    """Each coordinate's standard deviation when the others are held."""
    if isinstance(scale, LowRank):
        return scale.diagonal * (1 + scale.basis**2 @ (scale.stretch**-2 - 1)).rsqrt()
    return 1 / scale.inverse.norm(dim=0) if isinstance(scale, Dense) else marginal_sizes(scale)


def nonlinearity(points: Tensor, grads: Tensor, scale: Scale) -> Tensor:
    """By coordinate, the sd of x + Σ∇log π in sds of x. For a Gaussian it is zero."""
    residuals = points - points[0] + scale.covariance.times(grads)
    return (residuals.std(0) / points.std(0)).nan_to_num(0.0, 0.0)
