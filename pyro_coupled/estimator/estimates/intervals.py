"""Estimates with standard errors, and confidence intervals from Student's t."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...base.arguments import check_probability

_MOST_DEGREES = 100_000  # beyond this, the usual quantiles change only in their fifth digit
_BISECTIONS = 55  # one for each binary digit of an angle


def _central_mass(angle: float, degrees: int) -> float:
    """P(|T| ≤ √degrees · tan(angle)), which is a finite series for whole degrees of freedom."""
    odd, cos = degrees % 2, math.cos(angle)
    denominators = np.arange(2 + odd, degrees, 2)
    first_term = 1.0 if degrees > 1 else 0.0
    series = first_term + float(np.cumprod((1 - 1 / denominators) * cos**2).sum())
    if odd:
        return (angle + math.sin(angle) * cos * series) * 2 / math.pi
    return math.sin(angle) * series


@lru_cache(maxsize=64)
def critical_value(prob: float, degrees: int) -> float:
    """The t with P(|T| ≤ t) = `prob`."""
    degrees, low, high = min(degrees, _MOST_DEGREES), 0.0, math.pi / 2
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if _central_mass(middle, degrees) < prob else (low, middle)
    return math.sqrt(degrees) * math.tan(high)


class Interval(NamedTuple):
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True, eq=False)
class Estimate:
    """An average over independent pairs, with its standard error."""

    mean: Tensor
    stderr: Tensor
    num_pairs: int
    sd: Tensor | None = field(default=None, kw_only=True)  # of a quantity, in the posterior

    def confidence_interval(self, prob: float = 0.95) -> Interval:
        """Covers the exact value with a probability that tends to ``prob`` as pairs are added."""
        check_probability("prob", prob)
        half = critical_value(float(prob), self.num_pairs - 1) * self.stderr
        return Interval(self.mean - half, self.mean + half)


def reshaped(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    mean, stderr = estimate.mean.reshape(shape), estimate.stderr.reshape(shape)
    sd = None if estimate.sd is None else estimate.sd.reshape(shape)
    return Estimate(mean, stderr, estimate.num_pairs, sd=sd)


def rebalanced(replicates: Tensor, shares: Tensor | None) -> Tensor:
    """Rows whose plain mean and standard error are those under weights of `shares` / n."""
    if shares is None:
        return replicates
    shares, offsets = shares.reshape(-1, *[1] * (replicates.dim() - 1)), replicates - replicates[0]
    mean = (shares * offsets).mean(0)
    return (replicates[0] + (mean + shares * (offsets - mean))).where(mean.isfinite(), replicates)


def average(replicates: Tensor, shares: Tensor | None = None) -> Estimate:
    replicates, count = rebalanced(replicates, shares), len(replicates)
    return Estimate(replicates.mean(0), replicates.std(0) / count**0.5, count)
