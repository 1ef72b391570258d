"""A step size for each chain, by stochastic approximation (Robbins and Monro 1951).

The gain does not decay, so that a chain which enters a stiff region soon takes smaller steps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...moves.move import Report

_HMC_ACCEPTANCE, _WALK_ACCEPTANCE = 0.8, 0.3
_GAIN = 0.7  # of a log step size, for each unit of acceptance
_DISASTER = -50.0  # after such a log acceptance a leapfrog comes down twice as fast
_SMALLEST_LOG_SIZE = -40.0
_LARGEST_LEAPFROG, _LARGEST_WALK = 1.5, 10.0  # at 2, a standard normal diverges
_TOLERATED_WALLS = 0.4  # of trajectories; more shorten them, since no step size avoids a wall


class RobbinsMonro(NamedTuple):
    log_sizes: Tensor  # [chains, 1]
    duration: float = math.inf  # of a trajectory, as far as walls allow

    @classmethod
    def init(cls, like: Tensor, width: int, is_hamiltonian: bool) -> "RobbinsMonro":
        """At about what suits a standard normal. `like` has a number for each chain."""
        size = max(1, width) ** -0.25 if is_hamiltonian else 2 / max(1, width) ** 0.5
        return cls(torch.full_like(like, math.log(size))[:, None])

    def update(self, report: Report, duration: float | None) -> "RobbinsMonro":
        """After a trajectory of that `duration`, or else after a step of a walk."""
        assert report.log_acceptance is not None
        rates, hit_wall = report.log_acceptance.exp(), report.hit_wall()
        if duration is None:
            errors, largest, duration = rates - _WALK_ACCEPTANCE, _LARGEST_WALK, math.inf
        else:
            errors = (rates - _HMC_ACCEPTANCE) * (1 + (report.log_acceptance < _DISASTER))
            duration *= math.exp(_TOLERATED_WALLS - float(hit_wall.double().mean()))
            largest = min(duration, _LARGEST_LEAPFROG)
        log_sizes = self.log_sizes + _GAIN * errors.masked_fill(hit_wall, 0.0)[:, None]
        return RobbinsMonro(log_sizes.clamp(_SMALLEST_LOG_SIZE, math.log(largest)), duration)

    def final(self) -> float:
        return float(self.log_sizes.median().exp())
