"""Which chains share a mode, by single linkage, and which lie where there is no mass."""

import torch
from torch import Tensor

from ...scales import Scale
from ..search.basins import negligible_gap
from .population import Stage

_GAP = 6.0  # sds between two chains; between Gaussians that far apart lies a valley of 4 nats
_NOISE_MARGIN = 4.0
_WOBBLE_MARGIN = 3.0
_DISCRETE_ENTROPY = 17.0  # 2πe, for a discretised Gaussian of the same variance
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


def cluster(stage: Stage, scale: Scale, width: int, before: Tensor | None) -> Tensor:
    """A label for each chain, from a stage without jumps. Chains that shared one `before` still do.

    Noise alone puts the means of two chains far apart in high dimension. A gap counts only as far
    as it lasts from the first half of the stage to the second.
    """
    steps, chains = stage.log_p.shape
    heights = stage.log_p.double().nan_to_num(neginf=-1e100)
    level, wobble = heights.mean(0), heights.std(0).clamp(min=0.5)
    is_linked = (level[:, None] - level).abs() <= _GAP * wobble.maximum(wobble[:, None])
    values = stage.position[..., width:]
    frozen = values[0][:, (values == values[0]).all(0).all(0)]
    if frozen.numel():
        kinds = frozen.unique(dim=0, return_inverse=True)[1]
        is_linked = is_linked & (kinds[:, None] == kinds)
    if width:
        points = stage.position[..., :width]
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
    return _components(is_linked | torch.eye(chains, dtype=torch.bool, device=level.device))


def log_volumes(stage: Stage, scale: Scale, log_step: Tensor, width: int) -> Tensor:
    """[estimates, chains]: roughly, the log of the room that each chain has around it.

    The model's own axes miss correlations. Those of `scale` flatter a chain that has hardly moved
    since it was fitted.
    """
    variances = stage.position.double().var(0)[:, width:]
    volumes = 0.5 * (_DISCRETE_ENTROPY * variances).log1p().sum(1)
    if stage.grad is None:
        return (volumes + width * log_step[:, 0].double())[None]
    whitened = scale.pull(stage.grad.flatten(0, 1)).reshape(stage.grad.shape)
    slopes = torch.stack([whitened, stage.grad]).double()
    return volumes - 0.5 * slopes.square().mean(1).clamp(1e-60, 1e60).log().sum(2)


def negligible(
    stage: Stage, volumes: Tensor, labels: Tensor, at_peak: Tensor, width: int
) -> Tensor:
    """The chains of clusters with negligible mass, by every estimate of the `volumes`.

    Low density alone is no fault: a wide mode, or the mouth of a funnel, may hold most mass. Nor
    is low mass alone at a peak, since the shared scale may suit that mode badly.
    """
    late = stage.log_p[len(stage.log_p) // 2 :].double().nan_to_num(neginf=-1e100)
    heights, wobble = late.mean(0), float(late.std(0).median())
    margin = negligible_gap(width) + _WOBBLE_MARGIN * wobble
    members = labels == labels.unique()[:, None]

    def typical(values: Tensor) -> Tensor:
        return values.where(members, torch.nan).nanquantile(_BEST_QUANTILE, 1)

    masses, tops = torch.stack([typical(heights + each) for each in volumes]), typical(heights)
    heaviest, places = masses.max(1, keepdim=True)
    is_light, is_low = (masses < heaviest - margin).all(0), (tops < tops[places] - margin).all(0)
    has_peak = (members & at_peak).any(1)
    return (is_light & (is_low | ~has_peak))[labels]
