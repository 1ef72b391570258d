"""Whether a `Rescaling` makes the posterior more nearly Gaussian, and which kind does so best."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.scales import Dense, Diagonal, Scale
from ...model.targets.model import ModelTarget
from ...model.targets.rescaling import Compression, Rescaling
from ...model.targets.target import Target
from ..meter import Meter
from .fields import field_axes, is_field
from .funnels import MOST_GLOBALS, Sample, choose_globals, fit_rescaling, in_coordinates, iterations
from .nonlinearity import nonlinearity
from .preconditioner import DENSE_LIMIT, fit_scale, fitted_root

_MOST_DRAWS, _MOST_NUMBERS, _FEWEST_DRAWS = 2048, 2**18, 512
_SMALL_SITE, _MOST_IN_SMALL_SITES, _MOST_NONLINEAR = 8, 48, 6
_LONG_TAIL = 10.0  # the range of a log or a logit, between its outer twentieths
# Shares of the Fisher divergence that may be left, to repay a dearer gradient.
_WORTH_RESCALING, _WORTH_AXES = 0.6, 0.6
_HANDICAP = 1.3  # of the last map, which chose the outer points
_LEAST_MISFIT, _CLEAR_MISFIT = 0.3, 2.0
_FEW_CANDIDATES, _REST_PER_GLOBAL = 3, 8
_SECONDS_PER_NUMBER = 3e-8  # nominal, of one iteration of a fit


class Straightened(NamedTuple):
    rescaling: Rescaling
    points: Tensor  # the sample in the new coordinates
    scale: Scale
    misfit: float


def _misfit(scale: Scale, sample: Sample, typical: int) -> float:
    """The Fisher divergence, from the mean size of its root so that no outlier decides it."""
    points, grads = (part - part[:typical].mean(0) for part in sample)
    sizes = (scale.whiten(points) + scale.pull(grads)).norm(dim=1)
    return float(sizes.nan_to_num(1e30, 1e30).mean()) ** 2


def _sites(target: Target) -> tuple[Tensor, Tensor]:
    """For each coordinate, the number of its site and that site's size."""
    sizes = torch.tensor(target.coordinates.sizes, device=target.device)
    numbers = torch.arange(len(sizes), device=target.device).repeat_interleave(sizes)
    return numbers, sizes[numbers]


def _candidates(target: Target, sample: Sample, scale: Scale) -> Tensor:
    """The coordinates of small sites, or else the least linear of all."""
    sizes, ranked = _sites(target)[1], nonlinearity(*sample, scale).argsort(descending=True)
    small = ranked[sizes[ranked] <= _SMALL_SITE][:_MOST_IN_SMALL_SITES]
    return small if len(small) else ranked[:_MOST_NONLINEAR]


def _bounded(target: Target) -> Tensor:
    """Such coordinates are scales more often than not, and so come first among the globals."""
    columns = target.bounded_columns() if isinstance(target, ModelTarget) else torch.zeros(0)
    return columns.to(target.device, torch.long)


def _compression(target: Target, points: Tensor, last: Rescaling | None) -> Compression | None:
    columns = _bounded(target)
    if len(columns) == 0:
        return None
    low, high = points[:, columns].quantile(points.new_tensor([0.05, 0.95]), 0)
    columns = columns[high - low > _LONG_TAIL]
    if last is not None and last.compression is not None:
        columns = torch.cat([columns, last.compression.columns]).unique()
    return Compression(columns) if len(columns) else None


def _tried(rescaling: Rescaling, sample: Sample, typical: int, kick: float) -> Straightened:
    new = in_coordinates(rescaling, sample)
    points, grads = (part[:typical] for part in new)
    unit = Diagonal(torch.ones_like(rescaling.origin))
    if not (points.isfinite().all() and grads.isfinite().all()):
        return Straightened(rescaling, points, unit, torch.inf)
    offsets, slopes = points - points.mean(0), grads - grads.mean(0)
    is_small = offsets.shape[1] <= DENSE_LIMIT
    scale = (
        Dense.of(fitted_root(offsets, slopes))
        if is_small
        else fit_scale(unit, offsets, slopes, kick)
    )
    return Straightened(rescaling, points, scale, _misfit(scale, new, typical))


def _sample(target: Target, draws: Tensor, outer: Tensor, meter: Meter) -> tuple[Sample, int]:
    """And how many of its first rows are `draws`."""
    most = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _MOST_NUMBERS // target.dim))
    points = draws[:: -(-len(draws) // most)]
    points = points[len(points) % 2 :]
    rows = torch.cat([points.T, outer.T], 1).T
    meter.charge(target.cost(grad=True).seconds(len(rows)))
    grads = target.state(rows, grad=True).grad
    assert grads is not None
    return Sample(rows, grads), len(points)


@dataclass(frozen=True)
class Straightening:
    """`target` is in the old coordinates. The chains are in those of the `last` map, if any."""

    target: Target
    last: Rescaling | None
    scale: Scale  # of the chains' coordinates
    has_mixed: bool  # if so, the last map is of a good enough kind
    kick: float  # nominal seconds of a gradient
    meter: Meter

    def _globals(self, sample: Sample, candidates: Tensor, is_needed: bool) -> Tensor:
        # Few draws may not show which of only a few matter, and a spare one costs little.
        is_few = len(candidates) <= min(_FEW_CANDIDATES, self.target.dim // _REST_PER_GLOBAL)
        columns = choose_globals(sample, candidates)
        if is_few and is_needed:
            columns = torch.cat([columns, candidates[~torch.isin(candidates, columns)]])
        if self.last is not None:  # a global that stays needs nothing compiled again
            old = self.last.columns
            columns = torch.cat([old, columns[~torch.isin(columns, old)]])
            columns = columns[: min(MOST_GLOBALS, self.target.dim - 1)]
        elif is_needed and len(columns) == 0:
            columns = candidates[:1]
        return columns[(~torch.isin(columns, _bounded(self.target))).long().argsort(stable=True)]

    def better_map(self, draws: Tensor, outer: Tensor) -> Straightened | None:
        """One that beats the last, or else beats none by enough to repay its price.

        `draws` are ordered by chain, and `outer` points lie further out.
        """
        target, last, meter = self.target, self.last, self.meter
        plain, typical = _sample(target, draws, outer, meter)
        present = plain if last is None else in_coordinates(last, plain)
        before = _misfit(self.scale, present, typical)
        if last is None and before < _LEAST_MISFIT:  # a map may suit the bulk and miss its tails
            return None
        sample, compression = plain, _compression(target, plain.points[:typical], last)
        if compression:
            rows = compression.compressed(plain.points)
            sample = Sample(rows, compression.pull(rows, plain.grads))
        bulk = Sample(*(part[:typical] for part in sample))
        candidates = _candidates(target, Sample(*(part[:typical] for part in present)), self.scale)
        columns = self._globals(bulk, candidates, compression is not None or before > _CLEAR_MISFIT)
        if len(columns) == 0:
            return None
        scales = columns[: max(1, int(torch.isin(columns, _bounded(target)).sum()))]

        def fitted(columns: Tensor, has_axes: bool) -> Straightened | None:
            basis = None
            if (
                has_axes
                and (basis := field_axes(target, sample, columns, len(scales), meter)) is None
            ):
                return None
            meter.charge(_SECONDS_PER_NUMBER * iterations(sample, typical) * plain.points.numel())
            groups = torch.zeros_like(_sites(target)[0]) if has_axes else _sites(target)[0]
            rescaling = fit_rescaling(sample, typical, columns, groups, basis)
            return _tried(replace(rescaling, compression=compression), plain, typical, self.kick)

        wanted, best = before * (_HANDICAP if last else _WORTH_RESCALING), None
        if last and isinstance(last.basis, Dense) and not compression:
            best = fitted(columns[torch.isin(columns, torch.cat([last.columns, scales]))], True)
        if best is None:
            best = fitted(columns, False)
            assert best is not None
            may_change = not compression and (last is None or not self.has_mixed)
            has_field = may_change and is_field(bulk.grads, columns)
            if has_field or may_change and last is None and best.misfit > wanted:
                # A field's level is better left among the coordinates that the axes mix.
                other = fitted(scales if has_field else columns, True)
                best = other if other and other.misfit < _WORTH_AXES * best.misfit else best
        return best if best.misfit < wanted else None
