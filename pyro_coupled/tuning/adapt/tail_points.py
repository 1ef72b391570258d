"""Points far out along the global coordinates, where a short run has no draws to fit a map to."""

import torch
from torch import Tensor

from ...targets.target import Target
from ..meter import Meter
from .geometry import Geometry
from .population import Population

_CHAINS, _STEPS = 128, 2
_REACH = 2.5  # times as far from the centre as the draws are
_DURATION, _LEAPFROGS = 0.7, 5  # for the rest to follow, and too short for the globals to return
_CAUTION = 0.5  # of the step size in the bulk


def in_the_tails(target: Target, geometry: Geometry, columns: Tensor, meter: Meter) -> Tensor:
    """`target` is rescaled, so that its other coordinates hardly depend on those `columns`."""
    draws = geometry.draws
    starts = draws[torch.randint(len(draws), (_CHAINS,), device=draws.device)]
    starts[:, columns] *= _REACH
    chains = Population(target, starts, torch.zeros_like(starts[:, 0], dtype=torch.long), meter)
    chains.log_step.fill_(_CAUTION * geometry.step_size).log_()
    stage = chains.run_stage(_STEPS, geometry.scale, _DURATION, _LEAPFROGS, [])
    return stage.position[stage.log_p.isfinite() & (stage.position != starts).any(2)]
