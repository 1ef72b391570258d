"""The posterior's modes as a mixture: found by the climb or by clustering, then refitted."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..proposals.mixture import Mixture
from ..proposals.scales import Scale
from .climbing import Summits

MOST_MODES = 32
_FULL_LIMIT = 128  # above this dimension a mode keeps only the shared preconditioner's shape
_SPLIT_LIMIT = 24


class Modes(NamedTuple):
    weights: Tensor  # [K]
    centres: Tensor  # [K, d]
    roots: Tensor  # [K, d, d] square roots of covariances; or [K, d], relative to the scale

    def mixture(self, scale: Scale) -> Mixture:
        origin, factors = self.centres[0], self.roots
        if factors.dim() == 3:
            factors = scale.whiten(factors.mT.flatten(0, 1)).reshape(factors.shape).mT
        return Mixture(origin, scale, self.weights, scale.whiten(self.centres - origin), factors)


def negligible_gap(dim: int) -> float:
    """How far below the best a rough log mass must be for its mode to be dropped."""
    return 12 + 3 * math.sqrt(dim)


def distinct_summits(summits: Summits) -> tuple[list[int], list[int]]:
    """One summit for each mode that matters, best first, and how many climbers reached it."""
    dim, score = summits.centre.shape[1], summits.score.nan_to_num(-math.inf, -math.inf, -math.inf)
    # A climber that stopped short of a maximum may only be sliding down a funnel.
    gap = torch.where(summits.converged, negligible_gap(dim), negligible_gap(dim) / 4)
    left = score >= score.max() - gap
    leaders, counts = list[int](), list[int]()
    while left.any() and len(leaders) < MOST_MODES:
        leader = int(
            torch.where(left, score.clamp(min=-1e300) + 3 * summits.converged, -math.inf).argmax()
        )
        offsets = (summits.centre - summits.centre[leader]).T
        distance = torch.linalg.solve_ex(summits.root[leader], offsets)[0].norm(dim=0)
        radius = torch.where(summits.converged & summits.converged[leader], 1.0, 4 + 2 * dim**0.5)
        members = left & ~(distance > radius)
        members[leader] = True
        leaders.append(leader)
        counts.append(int(members.sum()))
        left &= ~members
    return leaders, counts


def modes_at(centres: Tensor, roots: Tensor | None, scale: Scale) -> Modes:
    count, dim = centres.shape
    if dim > _FULL_LIMIT:
        roots = torch.ones_like(centres)
    elif roots is None:
        roots = scale.color(torch.eye(dim).to(centres)).T.expand(count, -1, -1)
    return Modes(centres.new_full((count,), 1 / count), centres, roots.to(centres))


def cluster(points: Tensor, log_p: Tensor, scale: Scale) -> Modes:
    """Modes at the densest points that are further apart than draws from one mode would be."""
    dim, whitened = points.shape[1], scale.whiten(points - points[0])
    left, centres = torch.ones_like(log_p, dtype=torch.bool), list[Tensor]()
    while left.any() and len(centres) < MOST_MODES // 2:
        leader = torch.where(left, log_p, -math.inf).argmax()
        members = left & ~(
            (whitened - whitened[leader]).square().sum(1) > 3 * dim + 17 * dim**0.5 + 16
        )
        centres.append(points[members].mean(0))
        left &= ~members
    return modes_at(torch.stack(centres), None, scale)


def _moments(rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Counts, means and scatter matrices of rows under [K, n] weights."""
    counts = weights.sum(1)
    means = weights @ rows / counts.clamp(min=1e-12)[:, None]
    offsets = rows - means[:, None]
    return counts, means, (offsets * weights[..., None]).mT @ offsets


def _root(covariances: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariances)
    return vectors * values.maximum(1e-12 * values[:, -1:]).clamp(min=1e-30).sqrt()[:, None]


def refit(modes: Modes, points: Tensor, labels: Tensor, scale: Scale) -> Modes:
    """Each mode fitted to its own draws. One with few draws stays near what it was."""
    (count, dim), origin = modes.centres.shape, points[0]
    members = (labels == torch.arange(count, device=labels.device)[:, None]).double()
    counts = members.sum(1)
    weights = counts / counts.sum() + 0.1 / count  # no mode is ever forgotten
    rows, old_centres = (scale.whiten(p - origin).double() for p in (points, modes.centres))
    trust = (counts / (counts + 1))[:, None]
    means = trust * (members @ rows) / counts.clamp(min=1)[:, None] + (1 - trust) * old_centres
    if modes.roots.dim() == 2:
        spread = members @ (rows - means[labels]).square().mean(1)
        roots = ((spread + 20) / (counts + 20)).sqrt()[:, None].expand(-1, dim)
    else:
        old = modes.mixture(scale).factors.double()
        scatter, prior = _moments(rows, members)[2], max(4.0 * dim, dim**2 / 4)
        # The preconditioner has the shape of a mode that holds most draws, and of no other.
        seen = (counts > 0.9 * counts.sum())[:, None, None]
        size = (scatter.diagonal(0, 1, 2).mean(1) / counts.clamp(min=1)).clamp(min=0.01)
        guess = torch.where(seen, size[:, None, None] * torch.eye(dim).to(old), old @ old.mT)
        factors = _root((scatter + prior * guess) / (counts + prior)[:, None, None])
        roots = _colored(factors, scale, points)
    centres = origin + scale.color(means.to(points))
    return Modes((weights / weights.sum()).to(points), centres, roots.to(points))


def _colored(factors: Tensor, scale: Scale, like: Tensor) -> Tensor:
    return scale.color(factors.mT.flatten(0, 1).to(like)).reshape(factors.shape).mT


def merged(modes: Modes, scale: Scale) -> Modes:
    """Without the modes whose centre lies well inside a heavier one."""
    if len(modes.weights) == 1:
        return modes
    mixture, dim = modes.mixture(scale), modes.centres.shape[1]
    parts = mixture.log_parts(modes.centres)
    inside = parts.diagonal()[:, None] - parts < 2 + dim / 8
    kept: list[int] = []
    for mode in modes.weights.argsort(descending=True).tolist():
        if not (inside[kept, mode] & inside[mode, kept]).any():
            kept.append(mode)
    weights = modes.weights[kept]
    return Modes(weights / weights.sum(), modes.centres[kept], modes.roots[kept])


def _log_gaussians(rows: Tensor, weights: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    factors = torch.linalg.cholesky(covariances)
    whitened = torch.linalg.inv(factors) @ (rows.T - means[..., None])
    log_weights = weights.log() - factors.diagonal(0, 1, 2).log().sum(1)
    return log_weights[:, None] - 0.5 * whitened.square().sum(1)


def _expectation_maximisation(
    rows: Tensor, shares: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    dim = rows.shape[1]
    for _ in range(iterations):
        counts, means, scatter = _moments(rows, shares)
        size = (scatter.diagonal(0, 1, 2).mean(1) / counts.clamp(min=1))[:, None, None]
        covariances = (scatter + (dim * size + 1e-3) * torch.eye(dim).to(rows)) / (counts + dim)[
            :, None, None
        ]
        fit = (counts + 1) / (counts + 1).sum(), means, covariances
        shares = _log_gaussians(rows, *fit).softmax(0)
    return fit


def _split(rows: Tensor, held_out: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Doubles the components for as long as unseen draws are explained better."""
    fit = _expectation_maximisation(rows, torch.ones_like(rows[:, :1]).T, 1)
    best = _log_gaussians(held_out, *fit).logsumexp(0).mean()
    while 2 * len(fit[0]) <= most and len(rows) > 40 * len(fit[0]) * rows.shape[1]:
        shares = _log_gaussians(rows, *fit).softmax(0)
        offsets = (rows - fit[1][:, None]) @ torch.linalg.inv(torch.linalg.cholesky(fit[2])).mT
        # Each component is cut across its most skewed direction.
        skew = (offsets * (shares * offsets.square().sum(2))[..., None]).sum(1)
        side = (offsets @ skew[..., None])[..., 0] > 0
        trial = _expectation_maximisation(rows, torch.cat([shares * side, shares * ~side]), 12)
        score = _log_gaussians(held_out, *trial).logsumexp(0).mean()
        if not score > best + 0.015:
            break
        fit, best = trial, score
    return fit


def refined(modes: Modes, points: Tensor, scale: Scale) -> Modes:
    """Modes split into several Gaussians each. The halves of `points` come from other chains."""
    count, dim = modes.centres.shape
    if dim > _SPLIT_LIMIT or count > 4:
        return modes
    labels, origin = modes.mixture(scale).log_parts(points).argmax(0), points[0]
    rows = scale.whiten(points - origin).double()
    unseen = torch.arange(len(rows), device=rows.device) >= 0.7 * len(rows)
    parts = []
    for mode in range(count):
        own = Modes(*(field[mode : mode + 1] for field in modes))
        fitted, held_out = rows[(labels == mode) & ~unseen], rows[(labels == mode) & unseen]
        if len(fitted) > 80 * dim and len(held_out) > 50:
            try:
                weights, means, covariances = _split(fitted, held_out, 8 // count)
            except torch.linalg.LinAlgError:  # draws so wild that no Gaussian fits them
                weights = rows.new_ones(1)
            if len(weights) > 1:
                centres, roots = (
                    origin + scale.color(means.to(points)),
                    _colored(_root(1.1 * covariances), scale, points),
                )
                own = Modes(own.weights * weights.to(points), centres, roots)
        parts.append(own)
    return Modes(*map(torch.cat, zip(*parts, strict=True)))
