"""Drawing from and scoring any torch distribution, so that the two always agree."""

import copy
import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td

from ...base import batches
from ...base.errors import counted
from ...model.scoring.terms import log_density, peel, validation_off
from ...model.targets.target import zero_if_undefined
from .laws import Draw

_REDRAWS = 50


def recast(distribution: Any, like: Tensor) -> Any:
    """A copy that never validates, with its parameters in the dtype and on the device of `like`."""

    def moved(part: Any) -> Any:
        if isinstance(part, td.Distribution):
            return recast(part, like)
        if isinstance(part, Tensor):
            retyped = part.is_floating_point() and like.is_floating_point()
            return part.to(like.device, like.dtype if retyped else part.dtype)
        return part

    parts = {name: moved(part) for name, part in vars(distribution).items()}
    duplicate = copy.copy(distribution)
    vars(duplicate).update(parts, _validate_args=False)
    for name in parts.keys() & {"_batch_shape", "_event_shape"}:  # Pyro's may be plain tuples
        vars(duplicate)[name] = torch.Size(parts[name])
    return duplicate


def _refuse_false_densities(distribution: Any) -> None:
    if peel(distribution).mask is not True:
        raise ValueError("A masked distribution's `log_prob` is not its density. Remove the mask.")
    while distribution is not None:
        if isinstance(distribution, td.LKJCholesky) and distribution.dim > 2:
            raise ValueError("Above dim=2, torch's LKJ sampler does not follow its `log_prob`")
        distribution = getattr(distribution, "base_dist", None)


def base_measure(distribution: Any) -> str:
    """What `log_prob` is a density against. Densities against different ones do not compare."""
    _refuse_false_densities(distribution)
    base, size = peel(distribution).base, math.prod(distribution.event_shape)
    try:
        support = distribution.support
        if isinstance(base, dist.Delta) or support.is_discrete:
            return "discrete"
        batch = tuple(distribution.batch_shape)
        free = td.biject_to(support).inverse_shape(batch + tuple(distribution.event_shape))
        size = math.prod(free[len(batch) :])
    except (NotImplementedError, AttributeError):  # no declared support, or none that torch maps
        pass
    if isinstance(base, dist.ZeroInflatedDistribution):
        return "continuous with an atom"
    return f"continuous in {counted(size, 'dimension')}"


def scored(distribution: Any, value: Tensor) -> Tensor:
    """The log density, which is -inf wherever the distribution never draws."""
    with validation_off():
        log_prob = zero_if_undefined(log_density(distribution, value))
    if isinstance(peel(distribution).base, td.VonMises):  # periodic, but drawn from one period
        outside = (value.abs() > math.pi).expand(*log_prob.shape, *distribution.event_shape)
        log_prob = log_prob.masked_fill(outside.reshape(*log_prob.shape, -1).any(-1), -torch.inf)
    return log_prob


def with_density(draw: Callable[[], Draw]) -> Draw:
    """Draws of positive density.

    Rounding can put a draw on the edge of its own support, where every density ratio is undefined.
    """
    result = draw()
    for _ in range(_REDRAWS):
        usable = result.log_density > -torch.inf
        if usable.all():
            return result
        result = batches.select(usable, result, draw())
    raise ValueError(
        "A proposal or distribution gives zero or undefined density to its own draws. Check its "
        "parameters, and that its `log_prob` is the density of what it samples."
    )
