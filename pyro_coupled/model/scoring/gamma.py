"""Ratios of gamma functions and powers that stay accurate when their terms are huge.

Stirling's formula splits lgamma(x) into x log x - x and a mild remainder. The large parts of a
density then add up to deviances, which are small at the mode and never negative. Everything here
is in double precision.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...trace.passes.rough import HUGE
from ...trace.recording.recorder import is_readable, is_recorded

BOUNDLESS = 1e30  # a concentration that no data can tell from infinity, and whose square fits
_NEAR = 2.0**-10  # within this, three terms of a deviance's series are better than its formula
# Adds terms over the categories, which may be the items of a list or their last dimension.
Adder = Callable[[Sequence[Tensor]], Tensor]


class Share(NamedTuple):
    """A count or a concentration, and the proportion that goes with it."""

    amount: Tensor
    log_proportion: Tensor


def over_items(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def over_last(terms: Sequence[Tensor]) -> Tensor:
    return over_items(terms).sum(-1, keepdim=True)


def may_be_huge(x: Tensor) -> bool:
    """Fixed numbers of an ordinary size pay for no extra care."""
    return not is_readable(x) or bool((x > HUGE).any())


def has_huge_counts(*counts: Tensor) -> bool:
    """On a tape, a latent count is taken to be under 1e11 or so.

    `trace.analyses.noise` guards the rest.
    """
    return any(may_be_huge(x) for x in counts if not is_recorded(x))


def _lgamma_unless_huge(x: Tensor) -> Tensor:
    return torch.where(x > HUGE, 1.0, x).lgamma()


def _remainder(x: Tensor) -> Tensor:
    """lgamma(x) - x log x + x."""
    log = x.log()
    return torch.where(
        x > HUGE, (math.log(math.tau) - log) / 2, _lgamma_unless_huge(x) + x * (1 - log)
    )


def _deviance(x: Tensor, mean: Tensor, log_ratio: Tensor) -> Tensor:
    """mean - x - x log(mean / x)."""
    t = log_ratio.clamp(-_NEAR, _NEAR)
    series = t * t * (1 / 2 + t * (1 / 6 + t * (1 / 24)))
    return torch.where((x > HUGE) & (t == log_ratio), x * series, mean - x - x * log_ratio)


def log_rising(a: Tensor, steps: Tensor | float) -> Tensor:
    """lgamma(a + steps) - lgamma(a)."""
    if not may_be_huge(a):
        return (a + steps).lgamma() - a.lgamma()
    small, large = torch.where(a > HUGE, 1.0, a), a.clamp(HUGE, BOUNDLESS)
    growth = (large - 0.5 + steps) * (steps * large.reciprocal()).log1p()
    far = growth + steps * (a.clamp(min=HUGE).log() - 1)
    return torch.where(a > HUGE, far, (small + steps).lgamma() - small.lgamma())


def log_gamma_density(a: Tensor, rate: Tensor, x: Tensor, log_x: Tensor, power: Tensor) -> Tensor:
    """`power` is (a - 1) log x, which the caller may know at x = 0."""
    mean, log_rate = rate * x, rate.log()
    if not may_be_huge(a):
        return power - mean + (a * log_rate - a.lgamma())
    ordinary = power - mean + (a * log_rate - _lgamma_unless_huge(a))
    log_a = a.log()
    deviance = _deviance(a, mean, log_x + (log_rate - log_a))
    return torch.where(a > HUGE, (log_a - math.log(math.tau)) / 2 - deviance - log_x, ordinary)


def log_dirichlet_density(shares: Sequence[Share], power: Tensor, add: Adder) -> Tensor:
    """`power` is the sum of (a - 1) log x, likewise. The proportions must add up to one."""
    amounts = [share.amount for share in shares]
    total = add(amounts)
    if not may_be_huge(total):
        return power + (total.lgamma() - add([a.lgamma() for a in amounts]))
    ordinary = power + (_lgamma_unless_huge(total) - add([*map(_lgamma_unless_huge, amounts)]))
    parts = [
        _remainder(a) + log_x + _deviance(a, total * log_x.exp(), log_x + (total.log() - a.log()))
        for a, log_x in shares
    ]
    return torch.where(total > HUGE, (math.log(math.tau) - total.log()) / 2 - add(parts), ordinary)


def log_poisson(count: Tensor, mean: Tensor, log_ratio: Callable[[Tensor], Tensor]) -> Tensor:
    """`log_ratio` gives log(mean / x). The count need not be whole."""
    x = torch.where(count == 0, 1.0, count)
    positive = _remainder(x) + x.log() + _deviance(x, mean, log_ratio(x))
    return -torch.where(count == 0, mean, positive)


def log_multinomial(shares: Sequence[Share], add: Adder) -> Tensor:
    """That of independent Poisson counts, given their total."""
    total = add([share.amount for share in shares])
    positive = torch.where(total == 0, 1.0, total)

    def part(count: Tensor, log_p: Tensor) -> Tensor:
        return log_poisson(count, total * log_p.exp(), lambda x: log_p - (x / positive).log())

    return add([part(*share) for share in shares]) - log_poisson(total, total, torch.zeros_like)
