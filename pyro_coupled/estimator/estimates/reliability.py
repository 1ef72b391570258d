"""Signs, in a finished run, that its error bars are not to be trusted."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...base.layout import Layout
from .floors import VISITS, LightMode
from .record import PairRecord
from .weights import Schedule

_PRECISION_SLACK = 1.25  # the run is sized from a pilot, whose own estimate is noisy
_DIVERGENT_SHARE = 0.005
_FEWEST_VISITS = VISITS / 2  # that are expected to a light mode, whose mass is only roughly known
_JOINING_SLACK, _MOST_NAMED = 3, 3
_BOUNDED_RANGE = 2.0  # of a whole number's replicates, which only late meetings would spread wider
_FEW_PAIRS = 64  # below this, shares of the variance say little
_MOST_OUTLIERS, _PAIRS_PER_OUTLIER = 5, 100
_HEAVY_INDEX = 0.55  # a little above that of a tail with no variance
_SHARE_IF_HEAVY, _SHARE_IN_ANY_CASE = 0.5, 0.88  # of the variance, that the outliers may carry
_LUCK = 0.02  # for each factor e of coordinates, since one of many is bound to look worse
_CHUNK_NUMBERS = 2**20
_LATE_SHARE, _LATEST_FACTOR = 0.1, 8  # the longest time may be so many times what those suggest


def _missed_precision(
    record: PairRecord, precision: float, is_judged: Tensor, owner: Callable[[int], str]
) -> str | None:
    worst, column = record.relative_error.where(is_judged & ~record.sd.isnan(), 0.0).max(0)
    if worst <= _PRECISION_SLACK * precision:
        return None
    pairs = math.ceil(len(record.replicates) * (float(worst) / precision) ** 2)
    return (
        f"precision={precision:g} was not reached: the standard error of {owner(int(column))!r} is "
        f"{float(worst):.3g} of its sd. Run more pairs (about num_pairs={pairs}), or "
        "reparameterise."
    )


def _not_finite(record: PairRecord, owner: Callable[[int], str]) -> str | None:
    columns = (~record.mean.isfinite()).nonzero()[:, 0]
    if len(columns) == 0:
        return None
    return (
        f"{owner(int(columns[0]))!r} was NaN or infinite at some draws, so it has no estimate. "
        "Estimate a bounded function of it, or its logarithm."
    )


def _tail_index(distances: Tensor) -> Tensor:
    """Hill's estimate for each column: above 0.5 there is no variance, and above 1 no mean."""
    largest = distances.topk(int(2 * len(distances) ** 0.5) + 1, 0).values.log()
    return (largest[:-1] - largest[-1]).mean(0)


def _concentrated_variance(
    record: PairRecord, is_judged: Tensor, owner: Callable[[int], str]
) -> str | None:
    """One outlier widens its own error bar. A heavy tail hides larger ones not yet drawn."""
    count = len(record.replicates)
    if count < _FEW_PAIRS:
        return None
    top, shares = min(_MOST_OUTLIERS, max(2, count // _PAIRS_PER_OUTLIER)), []
    luck = _LUCK * math.log(int(record.varies.sum()) + 1)
    for part in record.replicates.split(max(1, _CHUNK_NUMBERS // count), 1):
        distances = (part - part.median(0).values).abs()
        share = distances.topk(top, 0).values.square().sum(0) / distances.square().sum(0)
        heavy = _tail_index(distances) > _HEAVY_INDEX + luck
        # Most pairs never see a rare discrete event, and its error is small in any case.
        rare = (distances == 0).sum(0) > count / 2
        limit = torch.where(heavy, _SHARE_IF_HEAVY, _SHARE_IN_ANY_CASE + luck / 2)
        shares.append(share.where(~rare & (share > limit), 0.0))
    share, column = torch.where(record.varies & is_judged, torch.cat(shares), 0.0).max(0)
    if not share > 0:
        return None
    return (
        f"{top} of {count} pairs carry {float(share):.0%} of the variance of "
        f"{owner(int(column))!r}, so its standard error is unreliable. Either it has no finite "
        "posterior variance (estimate a bounded function of it), or pairs met late (raise burn_in "
        "and lag, or reparameterise)."
    )


def _heavy_tail(meeting_times: Tensor, schedule: Schedule) -> str | None:
    """Under a geometric tail, the longest time is a few times the 90% quantile's excess."""
    steps = (meeting_times - schedule.lag).double()
    if len(steps) < _FEW_PAIRS:
        return None
    ordered = steps.sort(descending=True).values
    tenth, longest = ordered[int(_LATE_SHARE * len(steps))], ordered[0]
    scale = max(2.0, float(tenth - ordered[len(steps) // 2]) / math.log(0.5 / _LATE_SHARE))
    expected = tenth + scale * math.log(_LATE_SHARE * len(steps))
    if longest < _LATEST_FACTOR * expected or longest < schedule.horizon:
        return None
    return (
        f"Meeting times are heavy-tailed: 90% of pairs met within {int(tenth)} steps, but one took "
        f"{int(longest)}. Chains get stuck somewhere, and the standard errors may be too small. "
        "Reparameterise the model, or raise burn_in and lag."
    )


def divergence_rate(record: PairRecord, schedule: Schedule) -> float:
    steps = record.meeting_times.clamp(min=schedule.horizon).sum()
    return float(record.divergences.sum() / steps)


def frequent_divergences(rate: float, harmless_share: Callable[[], float]) -> list[str]:
    if rate < _DIVERGENT_SHARE or rate * (1 - harmless_share()) < _DIVERGENT_SHARE:
        return []
    return [
        f"{rate:.1%} of HMC trajectories diverged, so the posterior has a region of high curvature "
        "that chains may have missed. Reparameterise (for a hierarchy, `LocScaleReparam`), or use "
        "a smaller step_size."
    ]


def _no_sd(record: PairRecord, is_judged: Tensor, owner: Callable[[int], str]) -> str | None:
    columns = (record.sd.isnan() & record.mean.isfinite() & is_judged).nonzero()[:, 0]
    if len(columns) == 0:
        return None
    return (
        f"The sd of {owner(int(columns[0]))!r} is NaN: the estimate of its variance is negative, "
        "overflows, or is lost in rounding. So its precision is unknown. If pairs met late, raise "
        "burn_in and lag; and if it is huge, estimate its logarithm."
    )


def unvisited(mode: LightMode | None, steps: int) -> list[str]:
    """Of a run that averaged so many steps in all."""
    if mode is None or mode.mass * steps >= _FEWEST_VISITS:
        return []
    return [
        f"A mode with about {mode.mass:.0e} of the mass carries much of the variance of "
        f"{mode.quantity!r}, but the run's {steps:,} steps are too few to weigh it. The standard "
        "error allows for it, and the sd may not. Raise num_pairs until they are about "
        f"{VISITS / mode.mass:.0e}, or estimate a bounded function."
    ]


def _no_variance(name: str) -> str:
    return (
        f"The posterior variance of {name!r} appears to be infinite, so its mean may not exist, "
        "its standard error is unreliable, and the precision was not asked of it. Estimate its "
        "logarithm, or a bounded function of it."
    )


def slow_joining(record: PairRecord, schedule: Schedule, steps: int) -> list[str]:
    """Pairs that all start on one side of a gap meet long before any chain crosses it."""
    longest = max(schedule.horizon, int(record.meeting_times.max()))
    if steps <= _JOINING_SLACK * longest:
        return []
    return [
        f"Chains from the starting values take about {steps} steps to join the posterior, but no "
        f"pair ran for more than {longest}, so the estimates may leave out some of the mass. Raise "
        "burn_in and lag, or leave them to the pilot."
    ]


def concerns(
    record: PairRecord,
    schedule: Schedule,
    precision: float | None,
    layout: Layout,
    heavy: Sequence[str] = (),
    is_averaged: Tensor | None = None,
) -> list[str]:
    """`heavy` names the quantities that are known to have no finite variance.

    Those that are averaged have conditional means in place of their draws.
    """
    owner, is_judged = layout.owner, torch.ones_like(record.centre, dtype=torch.bool)
    is_judged[layout.columns(list(heavy))] = False
    is_spread = is_judged
    if is_averaged is not None:
        # The conditional chance of a rare value has a long tail, but one that ends.
        is_small = record.replicates.amax(0) - record.replicates.amin(0) <= _BOUNDED_RANGE
        is_spread = is_judged & ~(is_averaged.to(is_small.device) & is_small)
    found = [
        _heavy_tail(record.meeting_times, schedule),
        _not_finite(record, owner),
        *map(_no_variance, heavy[:_MOST_NAMED]),
        _concentrated_variance(record, is_spread, owner),
        _no_sd(record, is_judged, owner),
        _missed_precision(record, precision, is_judged, owner) if precision else None,
    ]
    return [message for message in found if message]
