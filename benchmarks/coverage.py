"""How often intervals hold the exact answer."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple


class Interval(NamedTuple):
    mean: float
    stderr: float
    lower: float
    upper: float


class Coverage(NamedTuple):
    share: float
    error: float  # the binomial standard error of `share`
    z_mean: float
    z_sd: float


def coverage(intervals: Sequence[Interval | None], exact: float) -> Coverage:
    """None is a run that failed. It is a miss, and like a stderr of 0 or NaN it gives no z."""
    given = [interval for interval in intervals if interval is not None]
    share = sum(i.lower <= exact <= i.upper for i in given) / len(intervals)
    error = math.sqrt(share * (1 - share) / len(intervals))
    z = [(i.mean - exact) / i.stderr for i in given if i.stderr > 0]
    if len(z) < 2:
        return Coverage(share, error, math.nan, math.nan)
    centre = fmean(z)
    return Coverage(share, error, centre, math.dist(z, [centre] * len(z)) / math.sqrt(len(z) - 1))
