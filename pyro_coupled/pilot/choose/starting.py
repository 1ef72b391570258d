"""Which of the pilot's draws the pairs start from."""

import math
from dataclasses import replace

from ...moves.move import Move
from ..warmup.geometry import Geometry
from .trials import Trials

_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 0.03, 256, 4096  # nominal seconds
_LOWEST_LOG_ACCEPTANCE = -1.5


def without_stiff_draws(trials: Trials, move: Move) -> Geometry:
    """Leaves out the draws from which a trajectory of `move` fails.

    The pilot's chains have step sizes of their own, so one of them may linger in a stiff tail,
    where the pairs would stick. Any starting law leaves the estimates unbiased.
    """
    geometry = trials.fitted.geometry
    if geometry.num_modes > 1:  # a stiff mode must keep its share
        return geometry
    count = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _SECONDS / move.cost.per_chain))
    stride = math.ceil(len(geometry.draws) / count)
    draws, labels = geometry.draws[::stride], geometry.labels[::stride]
    report = trials.step(move, move.start(draws))[1]
    assert report.log_acceptance is not None
    is_free = (report.log_acceptance > _LOWEST_LOG_ACCEPTANCE) | report.hit_wall()
    if is_free.sum() < len(draws) / 2:
        return geometry
    return replace(geometry, draws=draws[is_free], labels=labels[is_free])
