"""Adaptation: chains settle by local moves in ever longer stages, and jumps weigh the modes."""

import math
from dataclasses import replace

from torch import Tensor

from ...model.targets.model import ModelTarget
from ...model.targets.target import Target
from ...native.session import current
from ..effort import Effort
from ..meter import Meter
from ..search.basins import MOST_MODES
from ..search.survey import Survey, too_many_modes
from . import stability
from .geometry import Fitted
from .hierarchies import choose_centring
from .importance import by_importance
from .preconditioner import marginal_sizes
from .splitting import split_modes
from .stages import Adaptation
from .tails import with_tails

_SECONDS = 5.0  # nominal, at the usual effort
_FEWEST_STAGES, _MOST_STAGES = 8, 24  # before a population that has not settled is given up
_FEWEST_STAGES_IF_MIXED = 12
_STAGES_IN_BUDGET = 6  # a stage stops growing at this share of the budget
_CENTRING_STAGES = (3, 6)  # the second look sees the neck, which centred chains cannot enter
_RESCALING_STAGES, _WEIGHING_STAGES = 3, 3
_POOL_NUMBERS = 2**21
_ALWAYS_LENGTHENED = 3  # stages


def _settle(
    work: Adaptation, hierarchy: list[str], may_rescale: bool, budget: float, meter: Meter
) -> bool:
    """Local stages, until the chains have settled or the budget is spent. Says which."""
    deadline, looks = meter.seconds + budget, [*_CENTRING_STAGES] if hierarchy else []
    for number in range(1, _MOST_STAGES + 1):
        began = meter.seconds
        is_steady, has_mixed = work.local_stage()
        has_settled = is_steady and has_mixed
        if looks and (has_settled or number >= looks[0]):
            looks.pop(0)
            if work.recentre(hierarchy):
                continue
            looks.clear()
        stages = len(work.history)
        # Where a first map did not help, it is tried again only now and then.
        is_due = work.is_rescaled or stages % _RESCALING_STAGES == 0
        is_due = is_due or (has_settled if stages < _RESCALING_STAGES else work.is_stuck)
        if may_rescale and is_due and not looks and work.may_rescale:
            # A first map has to be tried, since it lets chains into a neck that they had not seen.
            is_first = not work.is_rescaled
            has_settled = not (work.rescale() and is_first) and has_settled
        if has_settled:
            return True
        fewest = _FEWEST_STAGES_IF_MIXED if has_mixed else _FEWEST_STAGES
        if meter.seconds > deadline and len(work.history) >= fewest:
            break
        is_short = meter.seconds - began < budget / _STAGES_IN_BUDGET
        if is_short or len(work.history) < _ALWAYS_LENGTHENED:
            work.lengthen()
    return False


def _is_well_centred(target: Target, hierarchy: list[str], draws: Tensor) -> bool:
    return not (
        hierarchy and isinstance(target, ModelTarget) and choose_centring(target, hierarchy, draws)
    )


def adapt(
    target: Target, survey: Survey, effort: Effort, meter: Meter, may_reparameterise: bool
) -> Fitted:
    meter.enter("adapting")
    hierarchy = []
    if may_reparameterise and isinstance(target, ModelTarget):
        hierarchy = target.hierarchical_sites()
    geometry = by_importance(target, survey, meter)
    if geometry is not None and _is_well_centred(target, hierarchy, geometry.draws):
        return Fitted(target, with_tails(target, geometry, meter))
    if engine := current():
        engine.hasten()
    work = Adaptation(target, survey, meter)
    has_settled = _settle(work, hierarchy, may_reparameterise, _SECONDS * effort.patience, meter)
    target, width = work.target, work.width
    concerns = [] if has_settled else [stability.unsettled(target, work.history[-1])]
    if has_settled and work.geometry.num_modes >= MOST_MODES:
        concerns.append(
            too_many_modes(target, work.geometry.draws, marginal_sizes(work.geometry.scale))
        )
    if (
        work.geometry.num_modes > MOST_MODES
        or not has_settled
        and work.geometry.num_modes > len(work.chains) // 2
    ):
        # So many clusters are chains that have not mixed, and no guide to a proposal.
        work.geometry = replace(
            work.geometry, labels=work.geometry.labels * 0, visits=[len(work.chains)]
        )
    work.find_structure()
    if has_settled and may_reparameterise:
        work.widen()
    work.fit_modes(is_first=True)
    if work.geometry.num_modes > 1 or width < target.dim:
        for _ in range(_WEIGHING_STAGES):
            work.weighing_stage()
    geometry = work.geometry
    modes, stride = geometry.modes, math.ceil(geometry.draws.numel() / _POOL_NUMBERS)
    if modes is not None:
        modes = split_modes(modes, geometry.draws[:, :width], geometry.labels, geometry.scale)
    draws, labels = geometry.draws[::stride].contiguous(), geometry.labels[::stride].contiguous()
    geometry = replace(geometry, draws=draws, labels=labels, modes=modes, concerns=concerns)
    return Fitted(target, with_tails(target, geometry, meter))
