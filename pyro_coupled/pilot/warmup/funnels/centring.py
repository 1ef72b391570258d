"""Choosing how far to non-centre a hierarchical model (Gorinova, Moore and Hoffman 2020)."""

import math

import torch
from torch import Tensor

from ....base import batches
from ....model.coordinates.centring import best_weights
from ....model.targets.model import ModelTarget
from ....model.targets.reparameterisation import Reparameterisation
from ....model.targets.target import Target
from ..windows import Warmup

_FEWEST_DRAWS, _MOST_DRAWS, _SITE_RUNS = 24, 48, 400  # each draw takes a plain run of the model
_LEAST_CHANGE = 0.3  # of a site's weights; less does not repay recording the model again
_ONE_SD = (0.16, 0.84)  # as levels of quantiles


def _weights(target: ModelTarget, names: list[str], draws: Tensor) -> dict[str, Tensor]:
    """Weights for those of the sites `names` that gain by them."""
    count = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _SITE_RUNS // len(target.model.first.masks)))
    laws = [target.model.laws_at(point) for point in draws[:: math.ceil(len(draws) / count)]]
    found = {n: best_weights(*torch.stack([law[n] for law in laws], 1).double()) for n in names}
    old, chosen = target.reparameterisation.centring, {}
    for name, weights in found.items():
        before = old.get(name, torch.zeros(())).cpu()
        if (weights.cpu() - before).abs().mean() < _LEAST_CHANGE:
            weights = before
        if weights.any():
            chosen[name] = weights.cpu()
    return chosen


def hierarchical_sites(target: Target) -> list[str]:
    return target.hierarchical_sites() if isinstance(target, ModelTarget) else []


def better_centring(target: Target, names: list[str], draws: Tensor) -> Reparameterisation | None:
    """The one that suits the `draws`, unless `target` has it already."""
    if not names or not isinstance(target, ModelTarget):
        return None
    how = Reparameterisation(_weights(target, names, draws))
    return None if how.has_centring_of(target.reparameterisation) else how


def recentred(warm: Warmup, how: Reparameterisation) -> Warmup:
    """The same chains, beginning again in those coordinates."""
    other, chains = warm.target.reparameterised(how), warm.chains
    assert isinstance(other, ModelTarget)
    positions = other.converted(warm.target, chains.state.position)
    is_valid = positions.isfinite().all(1) & other.log_p(positions).isfinite()
    positions = batches.select(is_valid, positions, other.probes[:1])
    sds = positions.quantile(positions.new_tensor(_ONE_SD), 0).diff(dim=0)[0] / 2
    return Warmup.init(
        other, positions, chains.origins, sds.where(sds > 0, 1.0), warm.linkage.survey
    )
