"""Whether chains in the tails need a finer trajectory, and which ones get it.

A preconditioner or a map that fits the bulk closely invites long steps, on which a chain in a tail
that it does not fit stays for dozens of transitions. A pilot is too short to see that happen, so it
goes by how unevenly its draws are fitted.
"""

import math
from dataclasses import replace

from ...moves.hamiltonian import Hamiltonian
from ...moves.outliers import ForOutliers, Outliers, misfit
from .trials import Trials

# Such a tail is both stiffer and wider than the bulk, for which a duration of 2 is enough.
_FINER, _DURATION = 3, 5.0
_EXTREME_QUANTILE = 0.98  # with which about one chain in twenty draws the move
# Of the extreme misfit: its ratio to the usual one, and its size in squared sds.
_UNEVEN, _LEAST_MISFIT = 4.0, 5.0
_CHAINS = 256  # about as many as share its calls
_DEAREST = 1.5  # times an ordinary trajectory; cheaper models run enough steps to dilute a stay


def for_outliers(ordinary: Hamiltonian, outliers: Outliers) -> ForOutliers:
    size = ordinary.step_size / _FINER
    finer = replace(ordinary, step_size=size, num_steps=math.ceil(_DURATION / size), contraction=0)
    return ForOutliers(ordinary.target, finer, outliers)


def find_outliers(trials: Trials, ordinary: Hamiltonian) -> Outliers | None:
    target, geometry = ordinary.target, trials.fitted.geometry
    # An accelerator would idle through a trajectory of a few chains.
    if target.device.type != "cpu" or ordinary.block.size != target.dim or geometry.num_modes > 1:
        return None
    scale, draws = geometry.scale, geometry.draws
    guess = Outliers(draws[0], scale, 0.0, 1.0, 2 * (1 - _EXTREME_QUANTILE))
    price = for_outliers(ordinary, guess).cost.seconds(_CHAINS)
    if price > _DEAREST * ordinary.cost.seconds(_CHAINS):
        return None
    trials.meter.charge(target.cost(grad=True).seconds(len(draws)))
    state = ordinary.start(draws)
    assert state.grad is not None
    origin = draws.mean(0) + scale.covariance.times(state.grad.mean(0, keepdim=True))[0]
    misfits = misfit(state, origin, scale)
    usual, extreme = float(misfits.median()), float(misfits.quantile(_EXTREME_QUANTILE))
    if not extreme > max(_UNEVEN * usual, _LEAST_MISFIT):
        return None
    outliers = Outliers(origin, scale, usual, extreme)
    return replace(outliers, share=float(outliers.chance(state).mean()))
