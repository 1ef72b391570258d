"""Finding the posterior: search, warm up and verify, in a smaller target where there is one."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.targets.target import Target
from ..native.session import running_on
from .fisher import conditional_sizes
from .geometry import Fitted, Geometry
from .reduce.folding import better_orders, folded, may_have_copies
from .reduce.relaxing import with_counts_relaxed
from .rounding import Noisy, refuse_noise
from .search.survey import Survey, search
from .stages import Stages
from .verify.verification import centres, representatives, verify
from .warmup.adaptation import adapt

_AUDITED_DRAWS = 3
# Any pilot comes to about so many calls of the density, with so many chains in each.
_FEWEST_CALLS, _FEWEST_CHAINS = 200, 200
_MANY_COORDINATES, _FEWEST_CALLS_WITH_MANY = 16, 1000


class _Searched(NamedTuple):
    target: Target
    survey: Survey


class Explored(NamedTuple):
    fitted: Fitted
    concerns: list[str]  # that part of the posterior may be missing


def audit(target: Target, geometry: Geometry) -> None:
    target.audit(geometry.draws[:: math.ceil(len(geometry.draws) / _AUDITED_DRAWS)])


def _searched(stage: Stages, target: Target, given: Tensor, attempt: int = 0) -> _Searched:
    with stage("search", attempt):
        survey = search(target, given, stage.meter, attempt)
        target.evaluator.join_new_paths()
        refuse_noise(target, survey.points)
    return _Searched(target, survey)


def _settled(stage: Stages, found: _Searched, may_reparameterise: bool) -> Explored:
    """Warm up and verify; and once more, after a search from where that leads, if it must."""
    attempts = stage.meter.limits.search.attempts
    for attempt in range(attempts):
        target, survey = found
        with stage("adapt", attempt):
            fitted = adapt(target, survey, stage.meter, may_reparameterise)
        with stage("verify", attempt):
            audit(fitted.target, fitted.geometry)
            plain = fitted.unrescaled()
            spread = survey.spread if plain.target is target else plain.target.spread()
            verdict = verify(plain, spread, stage.meter)
        concerns = survey.concerns + fitted.geometry.concerns
        if concerns or not verdict.needs_search or attempt + 1 == attempts:
            break
        leads = torch.cat([representatives(plain), verdict.leads])
        found = _searched(stage, plain.target, leads, attempt + 1)
    return Explored(fitted, list(dict.fromkeys(concerns + verdict.concerns)))


def _relaxed(stage: Stages, found: _Searched, given: Tensor) -> _Searched:
    target, survey = found
    with stage("relax"):
        smooth = with_counts_relaxed(target, survey.points[0])
    if smooth is None:
        return found
    starts = smooth.adopted(target, torch.cat([given, survey.points.to(given)]))
    return _searched(stage, smooth, starts)


def _folded(stage: Stages, target: Target, modes: Tensor, sizes: Tensor) -> _Searched | None:
    with stage("fold"):
        smaller = folded(target, modes, sizes)
    if smaller is None:
        return None
    return _searched(stage, smaller, smaller.uncoded(modes.to(target.probes)))


def _with_copies_folded(stage: Stages, found: _Searched) -> Explored:
    """Where the modes are copies under a symmetry, one stands for all."""
    target, survey = found
    with stage("fold"):
        has_copies = may_have_copies(target, survey)
        leads = better_orders(target, survey.points) if has_copies else survey.points[:0]
    if len(leads):
        _, survey = found = _searched(stage, target, leads, 1)
    if has_copies:
        smaller = _folded(stage, target, survey.points, survey.sizes[0])
        return _settled(stage, smaller or found, True)
    explored = _settled(stage, found, True)
    if explored.fitted.geometry.num_modes == 1:
        return explored
    plain = explored.fitted.unrescaled()  # whose chains found modes that the search could not tell
    smaller = _folded(stage, plain.target, centres(plain), conditional_sizes(plain.geometry.scale))
    return _settled(stage, smaller, True) if smaller else explored


def _explored(stage: Stages, target: Target, given: Tensor, may_reparameterise: bool) -> Explored:
    calls = _FEWEST_CALLS if target.dim < _MANY_COORDINATES else _FEWEST_CALLS_WITH_MANY
    with running_on(None):
        stage.engine.note_plain(calls * target.cost().seconds(_FEWEST_CHAINS))
    found = _searched(stage, target, given)
    if not may_reparameterise:
        return _settled(stage, found, False)
    return _with_copies_folded(stage, _relaxed(stage, found, given))


def explore(stage: Stages, target: Target, given: Tensor, may_reparameterise: bool) -> Explored:
    """`given` are more starts. At any sign of rounding noise, it begins again with the guard."""
    with suppress(Noisy):
        return _explored(stage, target, given, may_reparameterise)
    with stage("guard"):
        target.guard()
    return _explored(stage, target, given, may_reparameterise)
