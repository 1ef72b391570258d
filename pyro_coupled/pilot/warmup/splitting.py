"""Describing a skewed or curved mode by several Gaussians, fitted by expectation maximisation."""

import torch
from torch import Tensor

from ...model.scales import Scale
from ..modes import Modes, coloured, square_roots

Fit = tuple[Tensor, Tensor, Tensor]  # weights, means and covariances
MOST_DIMENSIONS, _MOST_COMPONENTS = 24, 8
_DRAWS_PER_DIMENSION = 20  # for each component
_ITERATIONS = 8
_FITTED_SHARE, _FEWEST_HELD_OUT = 0.7, 50
_LEAST_GAIN = 0.015  # nats a draw
_LEAST_VARIANCE = 1e-3
_WIDENING = 1.1  # of a variance, since a proposal errs better on the wide side


def _log_gaussians(rows: Tensor, weights: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    factors = torch.linalg.cholesky(covariances)
    whitened = torch.linalg.inv(factors) @ (rows.T - means[..., None])
    log_weights = weights.log() - factors.diagonal(0, 1, 2).log().sum(1)
    return log_weights[:, None] - 0.5 * whitened.square().sum(1)


def _maximised(rows: Tensor, shares: Tensor) -> Fit:
    """Each component is shrunk toward a sphere, by as many draws as there are dimensions."""
    dim, counts = rows.shape[1], shares.sum(1)
    means = shares @ rows / counts.clamp(min=1e-12)[:, None]
    offsets = rows - means[:, None]
    scatter = (offsets * shares[..., None]).mT @ offsets
    size = (scatter.diagonal(0, 1, 2).mean(1) / counts.clamp(min=1))[:, None, None]
    sphere = (dim * size + _LEAST_VARIANCE) * torch.eye(dim).to(rows)
    return (
        (counts + 1) / (counts + 1).sum(),
        means,
        (scatter + sphere) / (counts + dim)[:, None, None],
    )


def _doubled(rows: Tensor, fit: Fit) -> Fit:
    """Each component is cut across its most skewed direction."""
    shares = _log_gaussians(rows, *fit).softmax(0)
    offsets = (rows - fit[1][:, None]) @ torch.linalg.inv(torch.linalg.cholesky(fit[2])).mT
    skew = (offsets * (shares * offsets.square().sum(2))[..., None]).sum(1)
    side = (offsets @ skew[..., None])[..., 0] > 0
    fit = _maximised(rows, torch.cat([shares.where(side, 0.0), shares.where(~side, 0.0)]))
    for _ in range(_ITERATIONS):
        fit = _maximised(rows, _log_gaussians(rows, *fit).softmax(0))
    return fit


def _split(rows: Tensor, held_out: Tensor, most: int) -> Fit:
    """Doubles the components for as long as unseen draws are explained better."""
    fit = _maximised(rows, torch.ones_like(rows[:, :1]).T)
    best = _log_gaussians(held_out, *fit).logsumexp(0).mean()
    most = min(most, len(rows) // (_DRAWS_PER_DIMENSION * rows.shape[1]))
    while 2 * len(fit[0]) <= most:
        trial = _doubled(rows, fit)
        score = _log_gaussians(held_out, *trial).logsumexp(0).mean()
        if not score > best + _LEAST_GAIN:
            break
        fit, best = trial, score
    return fit


def split_modes(modes: Modes, points: Tensor, labels: Tensor, scale: Scale) -> Modes:
    """The later rows of `points` must be independent of the earlier ones."""
    count, dim = modes.centres.shape
    if dim > MOST_DIMENSIONS or 2 * count > _MOST_COMPONENTS:
        return modes
    origin = points[0]
    rows = scale.whiten(points - origin).double()
    is_unseen = torch.arange(len(rows), device=rows.device) >= _FITTED_SHARE * len(rows)
    parts = [Modes(*(field[mode : mode + 1] for field in modes)) for mode in range(count)]
    for mode, whole in enumerate(parts):
        fitted, held_out = rows[(labels == mode) & ~is_unseen], rows[(labels == mode) & is_unseen]
        if len(held_out) < _FEWEST_HELD_OUT or len(fitted) < _FEWEST_HELD_OUT:
            continue
        try:
            weights, means, covariances = _split(fitted, held_out, _MOST_COMPONENTS // count)
        except torch.linalg.LinAlgError:  # draws so wild that no Gaussian fits them
            continue
        if len(weights) > 1:
            roots = coloured(square_roots(_WIDENING * covariances), scale, points)
            centres = origin + scale.color(means.to(points))
            parts[mode] = Modes(whole.weights * weights.to(points), centres, roots)
    return Modes(*map(torch.cat, zip(*parts, strict=True)))
