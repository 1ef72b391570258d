"""Choosing how far to non-centre a hierarchical model (Gorinova, Moore and Hoffman 2020)."""

import math

import torch
from torch import Tensor

from ...model.coordinates.centring import best_weights
from ...model.targets.model import ModelTarget

_FEWEST_DRAWS, _MOST_DRAWS, _SITE_RUNS = 24, 48, 400  # each draw takes a plain run of the model
_LEAST_CHANGE = 0.3  # of a site's weights; less does not repay recording the model again


def choose_centring(target: ModelTarget, names: list[str], draws: Tensor) -> dict[str, Tensor]:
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
