"""Where a target's coordinates may lie before any data are seen."""

from dataclasses import dataclass

import torch
from torch import Tensor

_BOX = 2.0  # Stan's and Pyro's range for starting values
_FLAT_REACH = 8.0  # sinh of it is 1,500: a flat prior is sampled most densely near zero
_FLAT_KNOTS = 33
_WIDENING = 0.5  # of the distance from the median, added beyond the most extreme draws


def box(count: int, dim: int, like: Tensor) -> Tensor:
    return _BOX * (2 * torch.rand(count, dim, dtype=like.dtype, device=like.device) - 1)


def _flat_knots(count: int, like: Tensor) -> Tensor:
    levels = torch.linspace(-1, 1, count).to(like)
    return (_FLAT_REACH * levels * (1 + levels**2) / 2).sinh()


@dataclass(frozen=True)
class Spread:
    """Each coordinate's prior by itself, and some draws that keep the dependence between them."""

    knots: Tensor  # [K, continuous coordinates]: evenly spaced quantiles
    is_flat: Tensor  # [continuous coordinates]: whether there is no prior, and `knots` are made up
    values: Tensor  # [K', discrete coordinates]: draws
    joint: Tensor  # [R, d]: whole draws, which satisfy the supports that depend on other latents
    by_site: Tensor  # [K', continuous coordinates]: draws of whole sites; NaN with no prior
    rare: Tensor  # [R', d]: whole draws, each after a choice that the prior seldom makes

    @classmethod
    def flat(cls, dim: int, like: Tensor) -> "Spread":
        knots = _flat_knots(_FLAT_KNOTS, like)[:, None].expand(-1, dim)
        is_flat, unknown = like.new_ones(dim, dtype=torch.bool), like.new_full((1, dim), torch.nan)
        return cls(knots, is_flat, like.new_zeros(1, 0), box(1, dim, like), unknown, unknown[:0])

    @classmethod
    def of(cls, draws: Tensor, joint: Tensor, width: int, rare: Tensor) -> "Spread":
        """From [K, d] draws, which are NaN where a continuous coordinate has no prior."""
        knots = draws[:, :width].sort(0).values
        middle = knots[len(knots) // 2]
        knots[[0, -1]] += _WIDENING * (knots[[0, -1]] - middle)
        has_prior = knots.isfinite().all(0)
        knots = torch.where(has_prior, knots, _flat_knots(len(knots), knots)[:, None])
        return cls(knots, ~has_prior, draws[:, width:], joint, draws[:, :width], rare)

    def quantiles(self, levels: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """[n, columns] values at as many `levels` in [0, 1)."""
        knots, places = self.knots[:, columns], levels * (len(self.knots) - 1)
        below = places.long().clamp(max=len(knots) - 2)
        return knots.gather(0, below).lerp(knots.gather(0, below + 1), places - below)

    def _with_discrete(self, continuous: Tensor) -> Tensor:
        """Half of the rows take each value from another draw, and half take a whole draw's."""
        count, width = continuous.shape
        if self.values.shape[1] == 0:
            return continuous
        device = continuous.device
        donors = torch.randint(len(self.values), (count, self.values.shape[1]), device=device)
        whole = self.joint[torch.randint(len(self.joint), (count,), device=device), width:]
        is_whole = torch.rand(count, 1, device=device) < 0.5
        return torch.cat(
            [continuous, torch.where(is_whole, whole, self.values.gather(0, donors))], 1
        )

    def draws(self, count: int) -> Tensor:
        levels = torch.rand_like(self.knots[:1].expand(count, -1))
        return self._with_discrete(self.quantiles(levels))

    def site_draws(self, count: int) -> Tensor:
        """These lie in the prior's own modes, which independent coordinates would miss."""
        rows = self.by_site[torch.randint(len(self.by_site), (count,), device=self.knots.device)]
        return self._with_discrete(rows.where(~self.is_flat, self.quantiles(torch.rand_like(rows))))

    def near_origin(self, count: int) -> Tensor:
        return self._with_discrete(box(count, self.knots.shape[1], self.knots))

    def guesses(self, count: int) -> Tensor:
        """At least `count` positions of every kind. They may have zero density."""
        half = -(-count // 2)
        return torch.cat([self.joint, self.near_origin(half), self.draws(half)])
