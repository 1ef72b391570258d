"""Taking no evidence from rounding noise.

Guarding a density about doubles its cost, so a run begins without. Whatever the pilot would act on
is first measured for noise, and if there is any, the pilot begins again with the guard. The chains'
last states are measured too, since a chain that has climbed onto noise is still there.
"""

import math

from torch import Tensor

from ..model.targets.rescaled import unrescaled
from ..model.targets.target import Target
from ..trace.analyses.noise import FELT_NOISE

_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 0.003, 16, 256  # nominal seconds
_WITHOUT_TAPE = 32  # each is a run of the model, however fast a batch may be


class Noisy(Exception):
    """The density is not guarded, and must be."""


def refuse_noise(target: Target, points: Tensor) -> None:
    target, points, _ = unrescaled(target, points.to(target.probes))
    if len(points) and not target.is_guarded and (target.noise(points) > FELT_NOISE).any():
        raise Noisy


def _swamped(target: Target, point: Tensor) -> str:
    site = target.noisiest_site(point)
    where = "the density" if site is None else f"the density of site {site!r}"
    remedy = "" if target.method == "trace" else "Use float64 tensors, if these are float32. "
    return (
        f"Rounding swamps {where} where the posterior still has mass: a value underflows or "
        "overflows, or huge terms cancel. That region is cut off or distorted, as if by a wall "
        f"that the model does not have. {remedy}Write the formula in logs (`log_ndtr`, "
        "`logsigmoid`, `logsumexp`), use a distribution of Pyro's own, or tighten the prior."
    )


def rounding_concerns(target: Target, draws: Tensor) -> list[str]:
    """Whether noise is within reach of the `draws`: half as far beyond them again, in logs."""
    count: float = _WITHOUT_TAPE
    if target.method == "trace":
        affordable = _SECONDS / target.evaluator.plain_cost(("log_p",)).per_chain
        count = min(_MOST_DRAWS, max(_FEWEST_DRAWS, affordable))
    target, draws, _ = unrescaled(target, draws[:: math.ceil(len(draws) / count)])
    noise = target.noise(draws)
    largest, row = noise.max(0)
    if not largest * (largest / noise.median()).sqrt().nan_to_num(1.0, 1.0) > FELT_NOISE:
        return []
    if not target.is_guarded:
        raise Noisy
    return [_swamped(target, draws[row])]


def noise_at_ends(target: Target, ends: Tensor) -> list[str]:
    """`ends` are the highest of the states at which a run's chains stopped."""
    target, ends, _ = unrescaled(target, ends)
    largest, row = target.noise(ends).max(0)
    return [_swamped(target, ends[row])] if largest > FELT_NOISE else []
