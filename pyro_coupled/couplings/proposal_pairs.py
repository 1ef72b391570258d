"""Couplings of two chains' proposals."""

from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from ..base.randomness import log_uniform_like, normal_like
from .maximal import Mirror, maximal
from .proposals.laws import Gaussian, Law

_ROUNDING = 1e-3  # relative, of a log density that may be in single precision


class Proposed(NamedTuple):
    """Two proposals. A share is log(q^m / q): the part of a chain's density spent on meeting."""

    x: Tensor
    y: Tensor
    equal: Tensor
    share_x: Tensor
    share_y: Tensor


@runtime_checkable
class ProposalCoupling(Protocol):
    """A user's own coupling of the proposals from ``x`` and ``y``, maximal or not."""

    def sample(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A pair of [n, d] proposals, each with the law of the kernel's proposal."""

    def log_overlap(self, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """The log density, [n], of both proposals being ``z``."""


def meet_or_reflect(noise: Tensor, gap: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The maximal reflection coupling of N(gap, I) and N(0, I), over the last dimension.

    Given the first draw's noise: whether the draws are equal; the multiple of `gap` that reflection
    takes from the noise; and the log ratio of the second density to the first at the first draw.
    """
    along, square = (noise * gap).sum(-1), (gap * gap).sum(-1)
    log_ratio = torch.sub(-along, square, alpha=0.5)
    equal = log_uniform_like(log_ratio) <= log_ratio  # always so at gap = 0, where the axis is 0/0
    return equal, (2 * along / square)[..., None], log_ratio


def reflected_gaussians(p: Gaussian, q: Gaussian) -> Proposed:
    """Q_MR for two Gaussians of one scale, where no rejection loop is needed."""
    noise, apart = normal_like(p.loc), p.loc - q.loc
    equal, flip, log_ratio = meet_or_reflect(noise, p.scale.whiten(apart))
    step = p.scale.color(noise)
    x = p.loc + step
    y = torch.where(equal[:, None], x, q.loc + step - flip * apart)
    share_y = torch.where(equal, -log_ratio, log_ratio).clamp(max=0)
    return Proposed(x, y, equal, log_ratio.clamp(max=0), share_y)


def maximal_proposals(p: Law, q: Law, mirror: Mirror | None) -> Proposed:
    """Q_MI, or with a mirror Q_MR for proposals that need not be symmetric."""
    x, y, equal, q_at_x = maximal(p, q, mirror)
    shares = q_at_x - x.log_density, p.score(y).log_density - y.log_density
    return Proposed(x.point, y.point, equal, *(share.clamp(max=0) for share in shares))


def _users_share(
    coupling: ProposalCoupling, x: Tensor, y: Tensor, point: Tensor, law: Law
) -> Tensor:
    overlap, log_q = coupling.log_overlap(x, y, point), law.at(point).log_density
    if not isinstance(overlap, Tensor) or overlap.shape != log_q.shape or overlap.isnan().any():
        raise ValueError(f"proposal_coupling.log_overlap must return {len(x)} numbers, none NaN")
    share = (overlap.to(log_q) - log_q).nan_to_num(-torch.inf, torch.inf, -torch.inf)
    if ((share > _ROUNDING * (1 + log_q.abs())) | (share == torch.inf)).any():
        raise ValueError(
            "proposal_coupling.log_overlap exceeds the proposal's own log density, so it is "
            "not the overlap of a coupling of this kernel's proposal"
        )
    return share.clamp(max=0)


def users_proposals(coupling: ProposalCoupling, x: Tensor, y: Tensor, p: Law, q: Law) -> Proposed:
    points = coupling.sample(x.clone(), y.clone())
    if [getattr(point, "shape", None) for point in points] != [x.shape] * 2:
        raise ValueError(f"proposal_coupling.sample must return two tensors of shape {[*x.shape]}")
    new_x, new_y = (point.detach().to(x) for point in points)
    shares = _users_share(coupling, x, y, new_x, p), _users_share(coupling, x, y, new_y, q)
    # Common random numbers give equal proposals from equal states, though they declare no overlap.
    # Those belong to the residual: as a proposed meeting, P_C would always accept them.
    return Proposed(new_x, new_y, (new_x == new_y).all(1) & (shares[0] > -torch.inf), *shares)


def _unit(vectors: Tensor) -> Tensor:
    return (vectors / (vectors * vectors).sum(1, keepdim=True).sqrt()).nan_to_num(0.0, 0.0, 0.0)


def _without(vectors: Tensor, unit: Tensor, times: int = 1) -> Tensor:
    return vectors - times * (vectors * unit).sum(1, keepdim=True) * unit


def gradient_aligned(
    p: Gaussian, q: Gaussian, grads: tuple[Tensor, Tensor], reflect: bool, near: float
) -> Proposed:
    """GCRN, or GCRefl (Papp and Sherlock 2022); Q_MR within the whitened distance `near`."""
    gap = p.scale.whiten(p.loc - q.loc)
    noise, uphill = normal_like(p.loc), normal_like(p.loc[:, :1])
    noises, slopes = [noise, noise], [p.scale.pull(grad) for grad in grads]
    if reflect:
        axis = _unit(gap)
        noises[1], slopes = _without(noise, axis, 2), [_without(slope, axis) for slope in slopes]
    x, y = (
        law.loc + p.scale.color(_without(z, slope) + uphill * slope)
        for law, z, slope in zip((p, q), noises, map(_unit, slopes), strict=True)
    )
    close, met = (gap * gap).sum(1) <= near**2, reflected_gaussians(p, q)
    points = (torch.where(close[:, None], a, b) for a, b in ((met.x, x), (met.y, y)))
    shares = (torch.where(close, share, -torch.inf) for share in (met.share_x, met.share_y))
    return Proposed(next(points), next(points), close & met.equal, *shares)
