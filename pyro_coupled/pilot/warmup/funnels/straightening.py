"""Whether a `Rescaling` makes the posterior more nearly Gaussian, by enough to repay its price."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....model.scales import Dense, Diagonal, Scale
from ....model.targets.rescaled import rescaled, unrescaled
from ....model.targets.rescaling import Compression, Rescaling
from ....model.targets.target import Target
from ....trace.batching.cost import product_cost
from ...fisher import DENSE_LIMIT, Fisher, fitted_root
from ...meter import Meter
from ..chains import Chains
from ..compression import bounded, compression_of
from ..transform import Transform, leapfrog_price
from ..windows import Warmup
from .fields import field_axes, is_field
from .fitting import Sample, fit_rescaling, in_coordinates, iterations
from .globals import candidates_of, choose_globals, sites_of
from .tail_points import in_the_tails

_MOST_DRAWS, _MOST_NUMBERS, _FEWEST_DRAWS = 2048, 2**18, 512
_REAL_MODE = 0.15  # a share of the chains; no one map suits two such modes ...
_STUCK = 0.85  # ... unless they are only chains so stuck, by their split R-hat
_LEAST_MISFIT, _CLEAR_MISFIT = 0.3, 2.0
_HANDICAP = 1.3  # of the last map, which chose the outer points
_UNSEEN_NECK = 2.0  # chains that have not yet entered one seem about so much quicker than they are
_TIME_LEFT = 2.0  # the autocorrelation time that even a map along a field's axes leaves
_QUARTER_PERIOD = 1.5
_SECONDS_PER_NUMBER = 3e-8  # nominal, of one iteration of a fit


class _Map(NamedTuple):
    transform: Transform
    misfit: float


def _misfit(scale: Scale, sample: Sample, typical: int) -> float:
    """The Fisher divergence, from the mean size of its root so that no outlier decides it."""
    points, grads = (part - part[:typical].mean(0) for part in sample)
    sizes = (scale.whiten(points) + scale.pull(grads)).norm(dim=1)
    return float(sizes.nan_to_num(1e30, 1e30).mean()) ** 2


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


def _dearest_leapfrog(warm: Warmup) -> float:
    """At this price, independent draws of a standard normal would cost what the chains' do now."""
    now = warm.transform.price * warm.draws.leapfrogs * warm.r_hat.final().autocorrelation_time
    return now / (_QUARTER_PERIOD * warm.target.dim**0.25)


@dataclass(frozen=True)
class _Fitting:
    target: Target  # without any map
    plain: Sample
    typical: int
    compression: Compression | None
    meter: Meter

    @property
    def sample(self) -> Sample:
        if self.compression is None:
            return self.plain
        rows = self.compression.compressed(self.plain.points)
        return Sample(rows, self.compression.pull(rows, self.plain.grads))

    def fitted(self, columns: Tensor, basis: Dense | None) -> _Map | None:
        sample, typical, sites = self.sample, self.typical, sites_of(self.target)[0]
        self.meter.charge(_SECONDS_PER_NUMBER * iterations(sample, typical) * sample.points.numel())
        groups = sites if basis is None else torch.zeros_like(sites)
        rescaling = fit_rescaling(sample, typical, columns, groups, basis)
        rescaling = replace(rescaling, compression=self.compression)
        new, target = in_coordinates(rescaling, self.plain), rescaled(self.target, rescaling)
        offsets, slopes = (part[:typical] - part[:typical].mean(0) for part in new)
        if not (offsets.isfinite().all() and slopes.isfinite().all()):
            return None
        if target.dim <= DENSE_LIMIT:
            fisher = Fisher(Dense.of(fitted_root(offsets, slopes)))
        else:
            unit = Fisher(Diagonal(torch.ones_like(rescaling.origin)))
            fisher = unit.update(offsets, slopes, leapfrog_price(target))
        transform = Transform.of(target, fisher, True, offsets)
        return _Map(transform, _misfit(fisher.whole, new, typical))

    def along_axes(self, columns: Tensor, last: Rescaling | None) -> _Map | None:
        """A field's level is better left among the coordinates that the axes mix."""
        scales = columns[: max(1, int(torch.isin(columns, bounded(self.target)).sum()))]
        if last is not None and isinstance(last.basis, Dense):
            columns = columns[torch.isin(columns, torch.cat([last.columns, scales]))]
        else:
            columns = scales
        basis = field_axes(self.target, self.sample, columns, len(scales), self.meter)
        return None if basis is None else self.fitted(columns, basis)


def _better_map(warm: Warmup, target: Target, draws: Tensor, meter: Meter) -> Transform | None:
    """`target` and its `draws` are without any map."""
    last, outer, limits = warm.transform.rescaling, draws[:0], meter.limits.warmup
    if last is not None:
        far = in_the_tails(warm.target, warm.geometry, last.columns, meter)
        outer = unrescaled(warm.target, far).position
    plain, typical = _sample(target, draws, outer, meter)
    present = plain if last is None else in_coordinates(last, plain)
    before = _misfit(warm.transform.fisher.whole, present, typical)
    if last is None and before < _LEAST_MISFIT:
        return None
    compression = compression_of(target, plain.points[:typical], last)
    work = _Fitting(target, plain, typical, compression, meter)
    bulk, present = (Sample(*(part[:typical] for part in each)) for each in (work.sample, present))
    candidates = candidates_of(target, present, warm.transform.fisher.whole)
    is_needed = compression is not None or before > _CLEAR_MISFIT
    if len(columns := choose_globals(target, bulk, candidates, last, is_needed)) == 0:
        return None
    had_axes = isinstance(last and last.basis, Dense) and compression is None
    best = work.along_axes(columns, last) if had_axes else None
    best, dearest = best or work.fitted(columns, None), _dearest_leapfrog(warm)
    may_turn = not had_axes and compression is None and not (last and warm.has_settled(meter))
    with_axes = leapfrog_price(target) + product_cost(target.dim**2).per_chain
    if may_turn and _TIME_LEFT * with_axes < dearest and is_field(bulk.grads, columns):
        other = work.along_axes(columns, last)
        if other and (not best or other.misfit < limits.misfit_left * best.misfit):
            best = other
    if best is None or last is None and best.transform.price > _UNSEEN_NECK * dearest:
        return None
    to_beat = before * (_HANDICAP if last else limits.misfit_left)
    return best.transform if best.misfit < to_beat else None


def _suits_a_map(warm: Warmup) -> bool:
    heavy = int((warm.geometry.shares > _REAL_MODE).sum())
    has_peaks = int(warm.linkage.survey.is_peak.sum()) > 1
    has_modes = has_peaks or heavy > 1 and warm.r_hat.final().between <= _STUCK
    return warm.is_smooth and 1 < warm.target.num_continuous == warm.target.dim and not has_modes


def straightened(warm: Warmup, meter: Meter) -> Warmup | None:
    """The same chains under a map that is fitted to their last window, if that helps."""
    if not _suits_a_map(warm):
        return None
    plain, draws, _ = unrescaled(warm.target, warm.draws.points)
    if (transform := _better_map(warm, plain, draws, meter)) is None:
        return None
    assert transform.rescaling is not None
    ends = unrescaled(warm.target, warm.chains.state.position).position
    points, ends = map(transform.rescaling.preimage, (draws, ends))
    chains = Chains.at(transform.target, ends, warm.chains.origins, by_hmc=True)
    if not (points.isfinite().all() and chains.state.log_p.isfinite().all()):
        return None
    grads = transform.target.state(points, grad=True).grad if warm.has_settled(meter) else None
    mapped = warm.draws._replace(points=points, grads=grads)
    return replace(
        warm, chains=replace(chains, step=warm.chains.step), transform=transform, draws=mapped
    )
