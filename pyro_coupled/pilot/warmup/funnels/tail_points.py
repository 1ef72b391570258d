"""Points far out along the global coordinates, where a short run has no draws to fit a map to.

The globals are held there while the rest follow. Where the map is wrong, a start lies high on the
wall of a ridge, and free globals would be thrown back from just the places that the fit needs.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ....model.scales import Dense, Diagonal, LowRank, Scale
from ....model.targets.target import Target
from ...geometry import Geometry
from ...meter import Meter
from ..chains import Chains, Window

_CHAINS = 128
_REACH = 2.0  # times as far from their median as the draws are
_WINDOW = Window(2, 1.5, 8)  # of quarter periods, in which the rest forget where they began
_CAUTION = 0.5  # of the step size in the bulk


def _holding(scale: Scale, columns: Tensor, like: Tensor, speed: float) -> Scale:
    """It keeps its form, since a move of the other coordinates alone would be compiled afresh."""
    speeds = torch.ones_like(like).index_fill(0, columns, speed)
    if isinstance(scale, Dense):
        return Dense(scale.matrix * speeds[:, None], scale.inverse / speeds)
    assert isinstance(scale, Diagonal | LowRank)
    return replace(scale, diagonal=scale.diagonal * speeds)


def in_the_tails(target: Target, geometry: Geometry, columns: Tensor, meter: Meter) -> Tensor:
    """`target` is rescaled, so that its other coordinates hardly depend on those `columns`."""
    draws = geometry.draws
    starts = draws[torch.randint(len(draws), (_CHAINS,), device=draws.device)]
    # Not zero, which is only where the chains were when the map was fitted.
    centre = draws[:, columns].median(0).values
    starts[:, columns] = centre.lerp(starts[:, columns], _REACH)
    chains = Chains.at(target, starts, torch.zeros_like(starts[:, 0], dtype=torch.long), True)
    chains.step.log_sizes.fill_(math.log(_CAUTION * geometry.step_size))
    scale = _holding(geometry.scale, columns, draws[0], meter.limits.warmup.held_speed)
    seen = chains.run(_WINDOW, scale, [], meter)[1]
    return seen.position[seen.log_p.isfinite() & (seen.position != starts).any(2)]
