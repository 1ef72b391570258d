"""Adding pairs when the first ones fall short, without bias and without wasting any.

Stopping once the same pairs' standard error looks small enough would bias their average. So the
first pairs are dealt into folds, and a pair's weight is 1 / N, where N is the number of pairs that
the *other* folds say is needed. Further pairs share whatever weight is left.

Each first pair is independent of its own weight, and each further pair of all weights. So for
weights w that add up to one, E Σ w (H - μ) = Σ E[w] E[H - μ] = 0.
"""

import math
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .intervals import rebalanced
from .record import LOST_IN_SUMS, NUM_FOLDS, PairRecord, combine

_SLACK = 1.2  # of the variance; a smaller shortfall is within the noise of its own estimate
_OUTLIER_RATIO = 1.5


@dataclass(frozen=True)
class Aim:
    """What decides whether pairs are added."""

    precision: float
    counted: Tensor  # [p]: which quantities must reach it
    most_pairs: int
    fewest_pairs: int = 0

    def refined(self, precision: float) -> "Aim":
        """If that is finer, with a budget in proportion."""
        if precision >= self.precision:
            return self
        most = min(sys.maxsize, self.most_pairs * (self.precision / precision) ** 2)
        return replace(self, precision=precision, most_pairs=math.ceil(most))


class TopUp(NamedTuple):
    further_pairs: int
    weights: list[float]  # of a first pair, by fold


def fold_numbers(records: Sequence[PairRecord]) -> Tensor:
    return torch.cat([torch.arange(len(record.replicates)) % NUM_FOLDS for record in records])


def _needed(offsets: Tensor, squares: Tensor, aim: Aim) -> float:
    """The number of pairs, from some pairs' centred estimates and their summed second moments."""
    second, spread = squares / len(offsets), offsets.var(0)
    # Signed weights can put the posterior variance below that of its own estimate.
    variance = (second - offsets.mean(0) ** 2).maximum(spread)
    ratios = (spread / variance).where(aim.counted & (variance > LOST_IN_SUMS * second), 0.0)
    return float(ratios.nan_to_num(0.0, 0.0).max()) / aim.precision**2


def top_up(records: Sequence[PairRecord], replicates: Tensor, aim: Aim) -> TopUp:
    """From the blocks of the first pairs, and the `replicates` that are to reach the precision."""
    folds, count = fold_numbers(records).to(replicates.device), len(replicates)
    squares = torch.stack([record.folds.squares for record in records if record.folds]).sum(0)
    offsets, fewest = replicates - records[0].centre, max(count, aim.fewest_pairs)

    def total(is_used: Tensor, used_folds: Tensor) -> float:
        needed = _needed(offsets[is_used], squares[used_folds].sum(0), aim)
        # The largest of many noisy estimates is its own margin.
        return fewest if needed <= _SLACK * fewest else max(fewest, min(needed, aim.most_pairs))

    every = torch.arange(NUM_FOLDS, device=folds.device)
    totals = [total(folds != fold, every != fold) for fold in range(NUM_FOLDS)]
    weights = [1 / size for size in totals]
    if max(totals) == fewest:
        return TopUp(fewest - count, weights)
    left = 1 - float(torch.tensor(weights, dtype=torch.float64)[folds.cpu()].sum())
    # An outlier keeps its weight, however many pairs are added, so it should not buy many.
    wanted = min(statistics.median_high(totals), _OUTLIER_RATIO * min(totals))
    return TopUp(max(2, math.ceil(left * wanted)), weights)


def weighted(
    first: Sequence[PairRecord], further: Sequence[PairRecord], weights: list[float]
) -> PairRecord:
    """The record of a whole run. Its replicates are rescaled so that they average to its mean."""
    whole = combine([*first, *further])
    total, like = len(whole.replicates), whole.replicates
    by_fold = total * like.new_tensor(weights)
    early = by_fold[fold_numbers(first).to(like.device)]
    late = (total - early.sum()) / (total - len(early))
    shares = torch.cat([early, late.expand(total - len(early))])
    squares, distances = torch.zeros_like(whole.squares), torch.zeros_like(whole.distances)
    for number, record in enumerate([*first, *further]):
        assert record.folds is not None
        factors = by_fold if number < len(first) else late.expand(NUM_FOLDS)
        squares += factors @ record.folds.squares
        distances[: len(record.distances)] += factors @ record.folds.distances
    return whole._replace(
        replicates=rebalanced(whole.replicates, shares),
        squares=squares,
        distances=distances,
        shares=shares,
        atoms=whole.atoms and whole.atoms._replace(shares=shares),
    )
