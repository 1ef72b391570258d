"""Integrals, histograms and quantiles of the pairs' signed measures."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .intervals import Estimate, average, rebalanced
from .record import Atoms, PairRecord

_CHUNK_NUMBERS = 2**21
_TAIL = 1e-3  # automatic bins leave out this much of each tail, so that outliers cannot squash them
CENTRING_DRAWS = 9  # any point near the posterior will do as a centre
RowFunction = Callable[[Tensor], Tensor]  # [n, p] -> [n, q]


def _chunk_rows(atoms: Atoms, width: int) -> int:
    return max(1, _CHUNK_NUMBERS // max(1, width, atoms.chain.shape[2]))


def integrate(atoms: Atoms, function: RowFunction, width: int) -> Tensor:
    """[pairs, width]: each pair's unbiased estimate of `function`, which sees a chunk at a time."""
    pairs, length, _ = atoms.chain.shape
    total, rows = atoms.chain.new_zeros(pairs, width), _chunk_rows(atoms, width)
    together = max(1, rows // length)
    for part, chains in zip(total.split(together), atoms.chain.split(together), strict=True):
        for window in chains.split(rows, 1):
            part += function(window.flatten(0, 1)).reshape(*window.shape[:2], width).sum(1)
    total /= length
    for start in range(0, len(atoms.pair), rows):
        pair, weight, value = (field[start : start + rows] for field in atoms[1:4])
        total.index_add_(0, pair, weight[:, None] * function(value))
    return total


def record_of(record: PairRecord, function: RowFunction, width: int) -> PairRecord:
    """The record that a run with kept atoms would have left, had it estimated `function`."""
    atoms = record.measure
    assert atoms is not None
    few = function(atoms.chain[:CENTRING_DRAWS, -1])
    centre = few.median(0).values.nan_to_num(0.0, 0.0, 0.0)

    def moments(rows: Tensor) -> Tensor:
        centred = function(rows) - centre
        return torch.cat([centred, centred * centred], 1)

    first, second = integrate(atoms, moments, 2 * width).tensor_split(2, 1)
    first, second = (rebalanced(part, atoms.shares) for part in (first, second))
    return record._replace(
        replicates=centre + first,
        centre=centre,
        squares=second.sum(0),
        atoms=None,
        sample=None,
        floor=(few == few.round()).all(0) * centre.new_tensor(least_chance(atoms)),
    )


def push_forward(atoms: Atoms, function: RowFunction, width: int) -> Atoms:
    """The signed measures of `function`'s values."""

    def apply(points: Tensor) -> Tensor:
        parts = points.split(_chunk_rows(atoms, width)) if len(points) else ()
        return torch.cat([points.new_zeros(0, width), *map(function, parts)])

    chain = apply(atoms.chain.flatten(0, 1)).reshape(*atoms.chain.shape[:2], width)
    return atoms._replace(chain=chain, value=apply(atoms.value))


def select(atoms: Atoms, columns: slice) -> Atoms:
    return atoms._replace(chain=atoms.chain[..., columns], value=atoms.value[:, columns])


def _coordinates(atoms: Atoms) -> list[Atoms]:
    return [select(atoms, slice(i, i + 1)) for i in range(atoms.chain.shape[2])]


def _masses(atoms: Atoms, bin_of: Callable[[Tensor], Tensor], count: int) -> Tensor:
    """[pairs, count]: the weight that each measure of one coordinate puts in each bin."""
    bins = bin_of(atoms.chain[..., 0].contiguous())
    masses = atoms.chain.new_zeros(len(bins), count)
    masses.scatter_add_(1, bins, masses.new_ones(()).expand(bins.shape)).div_(bins.shape[1])
    places = atoms.pair, bin_of(atoms.value[:, 0].contiguous())
    return masses.index_put_(places, atoms.weight, accumulate=True)


def least_chance(atoms: Atoms) -> float:
    """The floor on the standard error of a probability: that of one draw among them all."""
    return 1 / (atoms.chain.shape[0] * atoms.chain.shape[1])


def _chances(replicates: Tensor, atoms: Atoms) -> Estimate:
    found = average(replicates, atoms.shares)
    return Estimate(found.mean, found.stderr.clamp(min=least_chance(atoms)), found.num_pairs)


def _as_written(
    bin_of: Callable[[Tensor, Tensor], Tensor], limits: Tensor, dtype: torch.dtype | None
) -> Callable[[Tensor], Tensor]:
    """Values that fit the quantity's own `dtype` meet the limits as that dtype holds them.

    A discrete value of 0.3 in single precision is then at most 0.3. Others keep all their digits.
    """
    if dtype is None or not dtype.is_floating_point or dtype.itemsize >= limits.dtype.itemsize:
        return lambda values: bin_of(values, limits)
    stored = limits.to(dtype).to(limits)
    return lambda values: torch.where(
        values.to(dtype) == values, bin_of(values, stored), bin_of(values, limits)
    )


def histogram(atoms: Atoms, edges: Tensor, dtype: torch.dtype | None = None) -> Estimate:
    """Of one coordinate. A bin holds its left edge, and the last one its right edge too."""

    def bin_of(values: Tensor, edges: Tensor) -> Tensor:
        bins = torch.bucketize(values, edges, right=True)
        return torch.where(values == edges[-1], len(edges) - 1, bins)

    masses = _masses(atoms, _as_written(bin_of, edges, dtype), len(edges) + 1)
    return _chances(masses[:, 1:-1], atoms)


def automatic_edges(atoms: Atoms, count: int) -> Tensor:
    """`count` equal bins for one coordinate; for whole numbers, no more, and none cut in two."""
    values = atoms.chain[atoms.chain.isfinite()]
    if len(values) == 0:
        raise ValueError("Every draw is infinite, so there is no range to divide into bins")
    rank = int(_TAIL * len(values))
    low, high = (float(values.kthvalue(k).values) for k in (rank + 1, len(values) - rank))
    kind: dict[str, Any] = {"dtype": values.dtype, "device": values.device}
    if (values == values.round()).all():
        if values.max() - values.min() < count:  # there is room for the rare values too
            low, high = float(values.min()), float(values.max())
        width = math.ceil((high - low + 1) / count)
        return low - 0.5 + width * torch.arange(math.ceil((high - low + 1) / width) + 1, **kind)
    margin = 0.5 if low == high else 0.0
    return torch.linspace(low - margin, high + margin, count + 1, **kind)


def distribution_function(
    atoms: Atoms, points: Tensor, dtype: torch.dtype | None = None
) -> Estimate:
    """[points, p]: the probability that each coordinate is at most each point."""
    ordered, places = points.unique(return_inverse=True)
    bin_of, parts = _as_written(torch.bucketize, ordered, dtype), []
    for coordinate in _coordinates(atoms):
        masses = _masses(coordinate, bin_of, len(ordered) + 1)
        parts.append(_chances(masses.cumsum(1)[:, places], atoms))
    mean, stderr = zip(*((part.mean, part.stderr) for part in parts), strict=True)
    return Estimate(torch.stack(mean, 1), torch.stack(stderr, 1), len(atoms.chain))


def quantiles(atoms: Atoms, probs: Tensor) -> Tensor:
    """[probs, p], from the pooled measure.

    Negative weights can make its distribution function dip. Sorting the function's values mends
    that, and never takes them further from an increasing function.
    """
    pairs, length, _ = atoms.chain.shape
    # As counts the weights add up exactly, so rounding cannot decide a tie with a probability.
    counts = torch.cat([atoms.weight.new_ones(pairs * length), (atoms.weight * length).round()])
    parts = []
    for coordinate in _coordinates(atoms):
        values = torch.cat([coordinate.chain.flatten(), coordinate.value[:, 0]])
        support, places = values.unique(return_inverse=True)
        below = torch.zeros_like(support).index_add_(0, places, counts).cumsum(0) / (pairs * length)
        parts.append(support[torch.searchsorted(below.sort().values, probs)])
    return torch.stack(parts, 1)


def _centred(atoms: Atoms) -> tuple[Atoms, Tensor]:
    """The measures about their pooled mean, and each one's own mean after that."""
    width = atoms.chain.shape[2]
    centre = integrate(atoms, lambda rows: rows, width)
    centre = rebalanced(centre, atoms.shares).mean(0)
    centred = atoms._replace(chain=atoms.chain - centre, value=atoms.value - centre)
    return centred, integrate(centred, lambda rows: rows, width)


def covariance(first: Atoms, second: Atoms) -> Estimate:
    """[p, q], from two functions' values at the same atoms.

    Centring on estimated means takes off their covariance. That is estimated across the pairs and
    put back, which leaves a U-statistic.
    """
    (a, means_a), (b, means_b) = _centred(first), _centred(second)
    pairs, length, width = a.chain.shape
    parts, step = [], max(1, _CHUNK_NUMBERS // (max(pairs, len(a.pair)) * b.chain.shape[2]))
    for start in range(0, width, step):
        rows = slice(start, start + step)
        products = a.chain[..., rows].mT @ b.chain / length
        signed = a.weight[:, None] * a.value[:, rows]
        products.index_add_(0, a.pair, signed[:, :, None] * b.value[:, None])
        parts.append(
            average(products + means_a[:, rows, None] * means_b[:, None] / (pairs - 1), a.shares)
        )
    mean, stderr = zip(*((part.mean, part.stderr) for part in parts), strict=True)
    return Estimate(torch.cat(mean), torch.cat(stderr), pairs)
