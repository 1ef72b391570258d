"""Maximal couplings of two laws, by rejection sampling of the residual.

Given proposals these are Q_MI (Algorithm 1) and Q_MR. Given whole Metropolis-Hastings kernels,
whose point mass is the rejection, they are P_MI (Algorithm 3) and P_MR (Algorithm 4).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import batches
from ..base.randomness import log_uniform_like
from ..model.scales import Scale
from .proposals.laws import Draw, Law

_FIRST_ROUND = 512  # tries that cost no more than one, since the calls dominate
_ROUND_NUMBERS = 2**22
_MOST_TRIES = 10**9
_MOST_FIRST_TRIES = 16


def log_excess(log_a: Tensor, log_b: Tensor) -> Tensor:
    """log(a - min(a, b)), without leaving log space."""
    excess = log_a + (-(log_b - log_a).expm1()).log()
    return excess.nan_to_num(-torch.inf, torch.inf, -torch.inf)


@dataclass(frozen=True)
class Mirror:
    """The reflection T_xy, which takes x to y and keeps volume. It is its own inverse."""

    middle: Tensor
    axis: Tensor  # x - y
    whitened_axis: Tensor  # divided by its squared length; zero where x = y
    scale: Scale | None

    @classmethod
    def between(cls, x: Tensor, y: Tensor, scale: Scale | None) -> "Mirror":
        axis = x - y
        whitened = scale.whiten(axis) if scale else axis
        dual = (whitened / (whitened * whitened).sum(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
        return cls(y.add(axis, alpha=0.5), axis, dual, scale)

    def __call__(self, point: Tensor) -> Tensor:
        offset = point - self.middle
        whitened = self.scale.whiten(offset) if self.scale else offset
        return point.sub((whitened * self.whitened_axis).sum(1, keepdim=True) * self.axis, alpha=2)

    def take(self, rows: Tensor) -> "Mirror":
        parts = batches.take((self.middle, self.axis, self.whitened_axis), rows)
        return Mirror(*parts, self.scale)


def _excess_at(point: Tensor, own: Law, other: Law) -> tuple[Draw, Tensor]:
    draw = own.at(point)
    return draw, log_excess(draw.log_density, other.score(draw).log_density)


def _passes(draw: Draw, log_bound: Tensor) -> Tensor:
    """Whether a uniform times the draw's density falls below the bound. Never so at zero."""
    return log_uniform_like(log_bound) <= log_bound - draw.log_density


def maximal(
    p: Law, q: Law, mirror: Mirror | None = None, most_tries: int = _MOST_TRIES
) -> tuple[Draw, Draw, Tensor, Tensor]:
    """Draws from `p` and `q`, whether they are equal, and the density of `q` at the first."""
    x = p.draw()
    y = shared = q.score(x)
    moved = torch.ones_like(x.log_density, dtype=torch.bool) if x.atom is None else ~x.atom
    decided = met = moved & _passes(x, shared.log_density)
    if mirror is not None:
        reflected, room = _excess_at(mirror(x.point), q, p)
        left_over = x._replace(log_density=log_excess(x.log_density, shared.log_density))
        decided = met | moved & _passes(left_over, room)
        y = batches.select(met, shared, reflected)

    def try_residual(rows: Tensor) -> tuple[Draw, Tensor]:
        p_rows, q_rows = p.take(rows), q.take(rows)
        draw = q_rows.draw()
        residual = log_excess(draw.log_density, p_rows.score(draw).log_density)
        if mirror is not None:
            _, claimed = _excess_at(mirror.take(rows)(draw.point), p_rows, q_rows)
            residual = log_excess(residual, claimed)
        kept = _passes(draw, residual)
        return draw, kept if draw.atom is None else kept | draw.atom

    return x, _until_accepted(try_residual, y, ~decided, most_tries), met, shared.log_density


def _until_accepted(
    attempt: Callable[[Tensor], tuple[Draw, Tensor]],
    result: Draw,
    undecided: Tensor,
    most_tries: int,
) -> Draw:
    """Give each undecided row its first accepted attempt.

    Tries per row double each round, so a row that needs thousands takes a dozen rounds. Cutting
    the loop short would change the law, so it can only raise.
    """
    rows, tries, total = undecided.nonzero()[:, 0], 0, 0
    room = max(1, _ROUND_NUMBERS // max(1, result.point[0].numel()))
    while count := len(rows):
        tries = max(
            1, min(max(2 * tries, min(_MOST_FIRST_TRIES, _FIRST_ROUND // count)), room // count)
        )
        draws, accepted = attempt(rows.repeat(tries))
        found, first = accepted.view(tries, count).max(0)
        done = found.nonzero()[:, 0]
        result = batches.replace(
            result, rows[done], batches.take(draws, first[done] * count + done)
        )
        if len(done) == count:
            break
        rows, total = rows[~found], total + tries
        if total > most_tries:
            raise RuntimeError(
                f"A rejection loop has not ended after {total} tries. Check that the proposal's "
                "`log_prob` is the density of what it samples."
            )
    return result
