"""Weighing the modes that the pilot knows of, but that its chains seldom or never visit.

In equilibrium, the chance that a jump is accepted into a mode is at most that mode's mass. For a
light one, which the next jump leaves, it is nearly all of it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...estimator.estimates.floors import LightMode
from .work import Sizing

_LIGHT_SHARE = 0.01  # of the pilot's draws; any run visits a heavier mode often
_SECONDS, _FEWEST_JUMPS, _MOST_JUMPS = 0.01, 512, 4096  # nominal seconds
_FELT_SHARE = 0.1  # of a variance; without less than that, an sd is off by under 5%


class LightModes(NamedTuple):
    variance: Tensor  # [p]: what they add to that of a draw
    lightest: LightMode | None  # of those that an sd depends on


def light_modes(work: Sizing, centre: Tensor, variance: Tensor, is_whole: Tensor) -> LightModes:
    """`variance` is that of draws which may have missed them."""
    fitted, none = work.fitted, LightModes(torch.zeros_like(centre), None)
    if fitted is None or fitted.mixture is None or fitted.mixture.count == 1:
        return none
    mixture, (jump,), width = fitted.mixture, fitted.jump, fitted.target.num_continuous

    def members(positions: Tensor) -> Tensor:
        nearest = mixture.log_parts(positions[:, :width]).argmax(0)
        return torch.nn.functional.one_hot(nearest, mixture.count).to(centre)

    is_light = members(fitted.geometry.draws).mean(0) < _LIGHT_SHARE
    if not is_light.any():
        return none
    count = int(min(_MOST_JUMPS, max(_FEWEST_JUMPS, _SECONDS / jump.cost.per_chain)))
    work.meter.charge(jump.cost.seconds(count))
    new, log_a = jump.proposed(fitted.typical(jump, count))
    flows = members(new.position)[:, is_light] * log_a.exp()[:, None] / count
    if not len(rows := flows.any(1).nonzero()[:, 0]):
        return none
    offsets = work.quantities(jump.start(new.position[rows])).best - centre
    added = flows[rows].T @ offsets.square().nan_to_num(0.0, 0.0)
    # Whole numbers have a floor of their own, and no run could see all of their rare values.
    shares = (added / (variance + added.sum(0))).nan_to_num(0.0) * ~is_whole
    largest, columns = shares.max(1)
    mass, mode = flows.sum(0).where(largest > _FELT_SHARE, torch.inf).min(0)
    owner = work.quantities.layout.owner(int(columns[mode]))
    return LightModes(added.sum(0), LightMode(owner, float(mass)) if mass.isfinite() else None)
