"""Fitting a preconditioner to pilot draws and their gradients.

The fit is the geometric mean of the draws' covariance and the inverse of the gradients'. For a
Gaussian target that is exact from any points that span the space, mixed or not.
"""

import torch
from torch import Tensor

from ..proposals.scales import Dense, Diagonal, LowRank, Scale, restore_scale

DENSE_LIMIT = 256
_RANK = 48
_LARGEST_CHANGE = 1e3  # of a standard deviation, in one fit


def first_scale(points: Tensor) -> Scale:
    diagonal = 0.1 * (1 + points.abs().median(0).values)
    return Dense.of(diagonal.diag()) if 0 < len(diagonal) <= DENSE_LIMIT else Diagonal(diagonal)


def marginal_sizes(scale: Scale) -> Tensor:
    """Each coordinate's standard deviation."""
    if isinstance(scale, LowRank):
        return scale.diagonal * (1 + scale.basis**2 @ (scale.stretch**2 - 1)).sqrt()
    return scale.matrix.norm(dim=1) if isinstance(scale, Dense) else scale.stored()["diagonal"]


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=1e-30) ** exponent @ vectors.T


def _tamed(offsets: Tensor, slopes: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Shrink the rows that are far larger than most, alike in both, so none decides the fit."""
    weight = torch.ones_like(offsets[:, 0])
    for rows in (offsets, slopes):
        if rows is not None:
            sizes = rows.norm(dim=1).nan_to_num(1e300, 1e300)
            limit = 3 * sizes.quantile(0.8)
            weight = (
                weight.minimum(torch.where(sizes > limit, limit / sizes, 1.0))
                if limit > 0
                else weight
            )
    return offsets * weight[:, None], None if slopes is None else slopes * weight[:, None]


def _spectrum(offsets: Tensor, slopes: Tensor | None) -> tuple[Tensor, Tensor]:
    """Standard deviations and their axes. A direction that the rows miss keeps 1."""
    count, dim = offsets.shape
    identity, covariance = torch.eye(dim).to(offsets), offsets.T @ offsets / count
    if slopes is None:
        share = dim / (dim + count / 4)
        covariance = (
            (1 - share) * covariance + share * covariance.diagonal().diag() + 1e-4 * identity
        )
    else:
        information = slopes.T @ slopes / count
        ridge = 1e-8 * (covariance.trace() * information.trace()).sqrt() / dim + 1e-30
        information = information + ridge * identity
        root, inverse_root = _power(information, 0.5), _power(information, -0.5)
        covariance = (
            inverse_root @ _power(root @ (covariance + ridge * identity) @ root, 0.5) @ inverse_root
        )
    values, vectors = torch.linalg.eigh(covariance.nan_to_num(0.0, 1e12, -1e12))
    return values.clamp(_LARGEST_CHANGE**-2, _LARGEST_CHANGE**2).sqrt(), vectors


def _with_low_rank(diagonal: Tensor, offsets: Tensor, slopes: Tensor) -> Scale:
    offsets, slopes = offsets / diagonal, slopes * diagonal
    rank = min(_RANK, len(offsets) // 4)
    leading = [torch.svd_lowrank(rows, rank)[2] for rows in (offsets, slopes)]
    span = torch.linalg.qr(torch.cat(leading, 1)).Q
    stretch, axes = _spectrum(offsets @ span, slopes @ span)
    kept = stretch.log().abs() > 0.35
    return (
        LowRank(diagonal, span @ axes[:, kept], stretch[kept]) if kept.any() else Diagonal(diagonal)
    )


def _fit_low_rank(previous: Tensor, offsets: Tensor, grads: Tensor | None) -> Scale:
    def bounded(change: Tensor) -> Tensor:
        return change.nan_to_num(1.0).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)

    offsets, slopes = _tamed(offsets / previous, None if grads is None else grads * previous)
    marginal = offsets.square().mean(0).sqrt()
    if slopes is None:
        return Diagonal(previous * bounded(marginal))
    conditional = slopes.square().mean(0).rsqrt()

    def misfit(scale: Scale) -> float:
        """The Fisher divergence from a standard normal, up to a constant."""
        return float(scale.whiten(offsets).square().mean() + scale.pull(slopes).square().mean())

    # A few wide directions inflate the marginal sizes, and a few narrow ones the conditional.
    diagonals = [bounded((marginal * conditional).sqrt()), bounded(conditional), bounded(marginal)]
    best = _with_low_rank(diagonals[0], offsets, slopes)
    if isinstance(best, LowRank):
        best = min([best, *(_with_low_rank(d, offsets, slopes) for d in diagonals[1:])], key=misfit)
    return restore_scale(best.stored() | {"diagonal": previous * best.stored()["diagonal"]})


def fit_scale(previous: Scale, offsets: Tensor, grads: Tensor | None) -> Scale:
    """`offsets` and `grads` are centred rows."""
    if not isinstance(previous, Dense):
        diagonal = previous.stored()["diagonal"].double()
        return _fit_low_rank(
            diagonal, offsets.double(), None if grads is None else grads.double()
        ).to(offsets)
    slopes = None if grads is None else previous.pull(grads).double()
    stretch, axes = _spectrum(*_tamed(previous.whiten(offsets).double(), slopes))
    matrix = previous.matrix.double() @ (axes * stretch @ axes.T)
    return Dense(matrix, axes / stretch @ axes.T @ previous.inverse.double()).to(offsets)
