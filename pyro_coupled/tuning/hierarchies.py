"""Choosing how far to non-centre a hierarchical model, from short explorations."""

import math

import torch
from torch import Tensor

from ..targets.centring import best_weights
from ..targets.model_target import ModelTarget
from .pilot import Pilot

_STAGES = 4
_MOST_DRAWS, _SITE_RUNS = 128, 4000


def choose_centring(pilot: Pilot) -> dict[str, Tensor]:
    """Weights by site. The second round sees the neck, which centred chains cannot enter."""
    target = pilot.target
    if not isinstance(target, ModelTarget) or not (names := target.hierarchical_sites()):
        return {}
    count = min(_MOST_DRAWS, max(32, _SITE_RUNS // len(target.model.first.masks)))
    for _ in range(2):
        draws = pilot.explore(most_stages=_STAGES).draws
        laws = [target.model.laws_at(point) for point in draws[:: math.ceil(len(draws) / count)]]
        found = {n: best_weights(*torch.stack([law[n] for law in laws], 1).double()) for n in names}
        weights = {name: weight.cpu() for name, weight in found.items() if weight.any()}
        target.recentre(weights)
        if not weights:
            break
    return weights
