"""What finished pairs leave behind."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

NUM_FOLDS = 8
_CHUNK_NUMBERS = 2**20
_ROUNDING = 16 * 2.0**-52  # relative; what a constant that is computed from latents may wander by
LOST_IN_SUMS = 1e-12  # relative; what rounding may add to a long sum about the centre


class Atoms(NamedTuple):
    """Each pair's signed measure, whose weights add up to one."""

    chain: Tensor  # [pairs, length, p]: X_k to X_m, each of weight 1 / length
    pair: Tensor  # [c]: the pair of each correction atom
    weight: Tensor  # [c]
    value: Tensor  # [c, p]
    shares: Tensor | None = None  # as in `PairRecord`

    @classmethod
    def uncorrected(cls, chain: Tensor) -> "Atoms":
        return cls(chain, chain.new_zeros(0, dtype=torch.long), chain.new_zeros(0), chain[:0, 0])


class Corrections(NamedTuple):
    """As in `Atoms`."""

    pair: Tensor
    weight: Tensor
    value: Tensor


class Folds(NamedTuple):
    """A block's sums over pairs, kept apart by each pair's place modulo `NUM_FOLDS`."""

    squares: Tensor  # [folds, p]
    distances: Tensor  # [folds, s]


class PairRecord(NamedTuple):
    replicates: Tensor  # [pairs, p]: one unbiased estimate of each quantity
    centre: Tensor  # [p], fixed before the run, so that a large mean cannot cancel a variance
    squares: Tensor  # [p]: the sum over pairs of the estimate of (quantity - centre)²
    meeting_times: Tensor  # [pairs]
    distances: Tensor  # [s]: the sum over pairs of ‖X_{L+s} - Y_s‖
    divergences: Tensor  # [pairs]
    atoms: Atoms | None = None
    floor: Tensor | None = None  # [p]: the least standard errors; see `floors`
    folds: Folds | None = None  # only in a block
    shares: Tensor | None = None  # [pairs]: their weights times their number, if those are unequal
    sample: Tensor | None = None  # [some pairs, steps, p]: thinned draws, where no atoms are kept
    ends: Tensor | None = None  # [a few, d]: the highest positions at which chains stopped
    corrections: Corrections | None = None  # which make the sample a signed measure

    @property
    def measure(self) -> Atoms | None:
        """The whole or the thinned one. Versions 1 and 2 stored a sample with no corrections."""
        if self.sample is None or self.corrections is None:
            return self.atoms
        return Atoms(self.sample, *self.corrections)

    @property
    def kept(self) -> Atoms | None:
        """Whatever draws there are."""
        return self.measure or (None if self.sample is None else Atoms.uncorrected(self.sample))

    @property
    def mean(self) -> Tensor:
        parts = self.replicates.split(max(1, _CHUNK_NUMBERS // len(self.centre)))
        total = torch.stack([(part - self.centre).sum(0) for part in parts]).sum(0)
        return self.centre + total / len(self.replicates)

    @property
    def sampling_error(self) -> Tensor:
        return self.replicates.std(0) / len(self.replicates) ** 0.5

    @property
    def stderr(self) -> Tensor:
        error = self.sampling_error
        return error if self.floor is None else error.maximum(self.floor)

    def _variance(self) -> Tensor:
        """Zero where it is lost in the rounding of the sums."""
        second = self.squares / len(self.replicates)
        variance = second - (self.mean - self.centre) ** 2
        return variance.masked_fill(variance.abs() <= LOST_IN_SUMS * second, 0.0)

    @property
    def sd(self) -> Tensor:
        """NaN where the variance estimate is negative, from signed weights, or lost in rounding."""
        variance = self._variance()
        return variance.masked_fill(self.varies & (variance == 0), torch.nan).sqrt()

    @property
    def varies(self) -> Tensor:
        """The quantities that are finite, and not constant up to rounding."""
        mean, spread = self.mean, self.replicates.std(0)
        rounding = _ROUNDING * mean.abs() + LOST_IN_SUMS * (mean - self.centre).abs()
        # The pairs' averages may agree to the last few places although their draws do not.
        draws_vary = (self._variance() > rounding**2) & (self.stderr > 0)
        return spread.isfinite() & ((spread > rounding) | draws_vary)

    @property
    def relative_error(self) -> Tensor:
        """The sampling error in posterior standard deviations; zero for a constant."""
        return torch.where(self.varies, (self.sampling_error / self.sd).nan_to_num(1.0, 1.0), 0.0)


def combine(records: Sequence[PairRecord], replicates: Tensor | None = None) -> PairRecord:
    """`replicates` holds those of all the records, if they have been joined already."""
    first = records[0]
    if len(records) == 1:
        return first._replace(folds=None)
    distances = first.distances.new_zeros(max(len(record.distances) for record in records))
    for record in records:
        distances[: len(record.distances)] += record.distances
    offsets = [0, *accumulate(len(record.replicates) for record in records)]

    def joined(parts: Sequence[Any]) -> list[Tensor]:
        moved = (p._replace(pair=p.pair + n) for p, n in zip(parts, offsets, strict=False))
        return [*map(torch.cat, zip(*(part[:4] for part in moved), strict=True))]

    samples = [record.sample for record in records if record.sample is not None]
    corrections = [record.corrections for record in records[: len(samples)]]
    ends = [record.ends for record in records if record.ends is not None]
    return PairRecord(
        torch.cat([record.replicates for record in records]) if replicates is None else replicates,
        first.centre,
        torch.stack([record.squares for record in records]).sum(0),
        torch.cat([record.meeting_times for record in records]),
        distances,
        torch.cat([record.divergences for record in records]),
        Atoms(*joined([record.atoms for record in records])) if first.atoms else None,
        sample=torch.cat(samples) if samples else None,
        ends=torch.cat(ends) if ends else None,
        corrections=Corrections(*joined(corrections)) if samples and all(corrections) else None,
    )


_PARTS: dict[str, Any] = {"atoms": Atoms, "folds": Folds, "corrections": Corrections}


def record_to_dict(record: PairRecord) -> dict[str, Any]:
    parts = {name: getattr(record, name) for name in _PARTS}
    return record._asdict() | {name: part and part._asdict() for name, part in parts.items()}


def record_from_dict(stored: dict[str, Any]) -> PairRecord:
    """Version 1 lacks the optional fields but for the atoms, and version 2 nests the floor."""
    stored = dict(stored)
    if adjustments := stored.pop("adjustments", None):
        stored["floor"] = adjustments["floor"]
    parts = {name: kind(**stored[name]) for name, kind in _PARTS.items() if stored.get(name)}
    return PairRecord(**stored | parts)
