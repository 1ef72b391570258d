"""Which chains share a mode, by single linkage, and which lie where there is no mass."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.scales import Scale
from ..search.basins import log_leverage, negligible_gap
from ..search.survey import Survey
from .chains import Chains, Snapshots

_GAP = 6.0  # sds between two chains; between Gaussians that far apart lies a valley of 4 nats
_NOISE_MARGIN = 4.0
_WOBBLE_MARGIN = 3.0
_DISCRETE_ENTROPY = 17.0  # 2πe, for a discretised Gaussian of the same variance
_MEAN_LOG_NORMAL = -0.635  # E log |z|
_BEST_QUANTILE = 0.9  # of a cluster's chains; the very best may be so by luck


def _pairwise(first: Tensor, second: Tensor) -> Tensor:
    """For each i and j, (first[i] - first[j]) · (second[i] - second[j])."""
    products = first @ second.T
    own = products.diagonal()
    return own[:, None] + own - products - products.T


def _components(is_linked: Tensor) -> Tensor:
    labels = torch.arange(len(is_linked), device=is_linked.device)
    while not (lowest := labels.where(is_linked, len(labels)).amin(1)).equal(labels):
        labels = lowest[lowest]
    return labels.unique(return_inverse=True)[1]


def _sides_of_gaps(points: Tensor) -> Tensor:
    """From [steps, chains, w]: a label that differs across a wide gap in any one coordinate."""
    points = points.double() - points[-1].median(0).values
    means, order = points.mean(0).sort(0)
    squares = points.square().mean(0).gather(0, order)
    counts = torch.arange(1, len(means) + 1).to(means)[:, None]

    def variance_up_to(first: Tensor, second: Tensor) -> Tensor:
        return (second.cumsum(0) / counts - (first.cumsum(0) / counts).square())[:-1]

    below, above = variance_up_to(means, squares), variance_up_to(means.flip(0), squares.flip(0))
    is_gap = means.diff(dim=0).square() > _GAP**2 * (below + above.flip(0))
    sides = torch.zeros_like(order).scatter(0, order[1:], is_gap.cumsum(0))
    sides = pad(sides[:, is_gap.any(0)], (1, 0))
    return sides.unique(dim=0, return_inverse=True)[1]


def _clusters(
    seen: Snapshots, plain: Tensor, scale: Scale, width: int, before: Tensor | None
) -> Tensor:
    """A label for each chain, from a window without jumps. Those that shared one `before` still do.

    Noise alone puts the means of two chains far apart in high dimension. A gap counts only as far
    as it lasts from the first half of the window to the second. A scale or a map that was fitted
    across two modes hides their gap, so it is also sought in the `plain` positions, before either.
    """
    steps, chains = seen.log_p.shape
    heights = seen.log_p.double().nan_to_num(neginf=-1e100)
    level, wobble = heights.mean(0), heights.std(0).clamp(min=0.5)
    is_linked = (level[:, None] - level).abs() <= _GAP * wobble.maximum(wobble[:, None])
    values = seen.position[..., width:]
    frozen = values[0][:, (values == values[0]).all(0).all(0)]
    if frozen.numel():
        kinds = frozen.unique(dim=0, return_inverse=True)[1]
        is_linked = is_linked & (kinds[:, None] == kinds)
    if width:
        points = seen.position[..., :width]
        rows = scale.whiten((points - points[-1].median(0).values).flatten(0, 1))
        rows = rows.double().reshape(steps, chains, width)
        first, second = (half.mean(0) for half in rows.chunk(2))
        # A mode may be wider or narrower than the shared scale.
        variance = rows.var(0).mean(1)
        variance = variance.maximum(variance[:, None])
        drift = (first - second).square().sum(1) / width**0.5
        allowed = _GAP**2 * variance + _NOISE_MARGIN * (drift[:, None] + drift) / 2
        is_linked = is_linked & (_pairwise(first, second) <= allowed)
    if before is not None:
        is_linked = is_linked | (before[:, None] == before)
    if width:
        sides = _sides_of_gaps(plain[..., :width])
        is_linked = is_linked & (sides[:, None] == sides)
    return _components(is_linked | torch.eye(chains, dtype=torch.bool, device=level.device))


def _by_slopes(seen: Snapshots, scale: Scale, log_step: Tensor, width: int) -> Tensor:
    """For each chain, the entropy that its gradients imply. Correlations would only add to it.

    A mean of logs, since the log of a mean would flatter a chain that has hardly moved.
    """
    if seen.grad is None:
        return width * log_step[:, 0].double() + scale.log_det()
    whitened = scale.pull(seen.grad.flatten(0, 1)).reshape(seen.grad.shape)
    logs = torch.stack([whitened, seen.grad]).double().abs().clamp(1e-30, 1e30).log()
    in_whitened, in_own = -(logs.mean(1) - _MEAN_LOG_NORMAL).sum(2)
    return in_own.maximum(in_whitened + scale.log_det())


def _sds(rows: Tensor) -> Tensor:
    return (rows - rows.mean(0)).double().square().mean(0).sqrt()


def _by_spread(points: Tensor, scale: Scale) -> Tensor:
    """The entropy that the spread of [n, w] points implies. Correlations would only lessen it."""
    offsets = points - points[0]
    in_whitened = _sds(scale.whiten(offsets)).log().sum() + scale.log_det()
    return in_whitened.minimum(_sds(offsets).log().sum())


def _negligible(
    seen: Snapshots, scale: Scale, log_step: Tensor, labels: Tensor, at_peak: Tensor, width: int
) -> Tensor:
    """The chains of clusters whose greatest mass is negligible beside another's least.

    A log mass is a mean log density plus an entropy, which the gradients bound from below (Stam
    1959) and the spread from above. Where the bounds leave a doubt the chains stay, and then a jump
    must weigh their mode or the run is warned of. So does a peak that is light but not low, since
    chains may not yet have spread under a scale that suits it badly.
    """
    late = seen.log_p[len(seen.log_p) // 2 :].double().nan_to_num(neginf=-1e100)
    heights, wobble = late.mean(0), float(late.std(0).median())
    margin = negligible_gap(width) + _WOBBLE_MARGIN * wobble
    members = labels == labels.unique()[:, None]

    def typical(values: Tensor) -> Tensor:
        return values.where(members, torch.nan).nanquantile(_BEST_QUANTILE, 1)

    variances = seen.position.double().var(0)[:, width:]
    levels = heights + 0.5 * (_DISCRETE_ENTROPY * variances).log1p().sum(1)
    points = [seen.position[:, own, :width].flatten(0, 1) for own in members]
    by_slopes = typical(levels + _by_slopes(seen, scale, log_step, width))
    by_spread = typical(levels) + torch.stack([_by_spread(own, scale) for own in points])
    least, heaviest = by_slopes.fmin(by_spread).max(0)
    has_peak, tops = (members & at_peak).any(1), typical(heights)
    offsets = torch.stack([own.mean(0) for own in points]) - points[heaviest].mean(0)
    leverage = log_leverage(offsets / _sds(points[heaviest])).where(has_peak, 0.0)
    is_light = by_slopes.fmax(by_spread) + leverage < least - margin
    return (is_light & ((tops < tops[heaviest] - margin) | ~has_peak))[labels]


class SingleLinkage(NamedTuple):
    survey: Survey
    labels: Tensor | None = None  # by chain
    is_lost: Tensor | None = None

    @classmethod
    def init(cls, survey: Survey) -> "SingleLinkage":
        return cls(survey)

    def update(
        self, chains: Chains, seen: Snapshots, plain: Tensor, scale: Scale, remembers: bool
    ) -> "SingleLinkage":
        """`plain` are the positions before any map. If it `remembers`, no cluster is split."""
        width, log_sizes = chains.target.num_continuous, chains.step.log_sizes
        labels = _clusters(seen, plain, scale, width, self.labels if remembers else None)
        is_lost = torch.zeros_like(labels, dtype=torch.bool)
        if labels.any():
            at_peak = self.survey.is_peak[chains.origins]
            is_lost = _negligible(seen, scale, log_sizes, labels, at_peak, width)
        return self._replace(labels=labels, is_lost=is_lost)

    def final(self, origins: Tensor, is_kept: Tensor) -> tuple[Tensor, list[int]]:
        """The mode of each chain that is kept; and by mode, the starts that led there."""
        assert self.labels is not None
        survey, modes = self.survey, self.labels[is_kept].unique(return_inverse=True)[1]
        reached = torch.stack([modes, origins[is_kept]]).unique(dim=1)
        visits = modes.new_zeros(int(modes.max()) + 1)
        visits.index_add_(0, reached[0], survey.visits[reached[1]])
        # A start that stopped short of a peak, and whose chains were lost, found no other mode.
        is_spent = ~survey.is_peak.index_fill(0, reached[1], True)
        visits[modes.mode().values] += survey.visits[is_spent].sum()
        return modes, visits.tolist()
