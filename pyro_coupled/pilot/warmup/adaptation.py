"""The warm-up, in order: importance sampling if that works; or else local moves, and then jumps."""

import math
from dataclasses import replace

import torch

from ...model.targets.target import Target
from ...native.session import current
from ..fisher import marginal_sizes
from ..geometry import Fitted, Geometry
from ..meter import Meter
from ..search.basins import MOST_MODES
from ..search.survey import Survey, too_many_modes
from .chains import around, population_size
from .funnels.centring import better_centring, hierarchical_sites, recentred
from .funnels.straightening import straightened
from .importance import by_importance
from .splitting import MOST_DIMENSIONS, split_modes
from .tails import with_tails
from .windows import Warmup

_WINDOWS_PER_LOOK = 3  # at the transform, which takes about as long as a short window
_CENTRING_LOOKS = 2  # the second sees the neck, which centred chains cannot enter
_WINDOWS_IN_BUDGET = 6  # a window stops growing at this share of the budget
_JUMPING_WINDOWS = 3
_POOL_NUMBERS = 2**21


def _started(target: Target, survey: Survey) -> Warmup:
    count = max(population_size(target), len(survey.points))
    origins = torch.arange(count, device=target.device) % len(survey.points)
    root = survey.sizes[0] if survey.roots is None else survey.roots[0]
    return Warmup.init(target, around(target, survey, origins), origins, root, survey)


def _advanced(warm: Warmup, windows: int, budget: float, meter: Meter) -> Warmup:
    """By so many windows of local moves, unless the chains settle sooner."""
    for _ in range(windows):
        began = meter.seconds
        warm = warm.after_local_moves(meter)
        if warm.has_settled(meter):
            break
        is_short = meter.seconds - began < budget / _WINDOWS_IN_BUDGET
        warm = replace(warm, level=warm.level + (is_short or warm.level < 2))
    return warm


def _settled(warm: Warmup, hierarchy: list[str], may_rescale: bool, meter: Meter) -> Warmup:
    """Or as far as the budget goes. Between windows, better transforms are looked for."""
    limits = meter.limits.warmup
    budget = limits.seconds * meter.patience
    deadline = meter.seconds + budget
    warm = _advanced(warm, _WINDOWS_PER_LOOK, budget, meter)
    for _ in range(_CENTRING_LOOKS):
        if (how := better_centring(warm.target, hierarchy, warm.draws.points)) is None:
            break
        warm = _advanced(recentred(warm, how), _WINDOWS_PER_LOOK, budget, meter)
    while True:
        better = straightened(warm, meter) if may_rescale else None
        # A first map has to be tried, since it lets chains into a neck that they had not seen.
        is_untried = better is not None and warm.transform.rescaling is None
        warm, windows = better or warm, len(warm.r_hat.history)
        is_late = meter.seconds > deadline and windows >= limits.fewest_windows
        if not is_untried and (
            warm.has_settled(meter) or is_late or windows >= limits.most_windows
        ):
            return warm
        warm = _advanced(warm, 1 if warm.transform.rescaling else _WINDOWS_PER_LOOK, budget, meter)


def _weighed(warm: Warmup, meter: Meter) -> Warmup:
    """Jumps weigh the modes, and may settle chains that local moves alone did not."""
    num_modes, has_settled = warm.geometry.num_modes, warm.has_settled(meter)
    if num_modes > MOST_MODES or not has_settled and num_modes > len(warm.chains) // 2:
        # So many clusters are chains that have not mixed, and no guide to a proposal.
        draws = warm.draws._replace(labels=0 * warm.draws.labels, visits=[len(warm.chains)])
        warm, num_modes = replace(warm, draws=draws), 1
    warm, target = warm.with_jumps(), warm.target
    may_settle = not has_settled and target.dim <= MOST_DIMENSIONS
    if num_modes > 1 or target.num_continuous < target.dim or may_settle:
        for _ in range(_JUMPING_WINDOWS):
            warm = warm.after_jumps(meter)
    return warm


def _unsettled(warm: Warmup) -> str:
    site = warm.target.coordinates.owner(warm.r_hat.final().column)
    return (
        f"The pilot's chains did not settle (site {site!r} mixed worst), so part of the posterior "
        "may be unexplored, or it may be improper. Reparameterise the model, or tighten its priors."
    )


def _frozen(warm: Warmup, concerns: list[str]) -> Geometry:
    geometry, width = warm.geometry, warm.target.num_continuous
    modes, stride = geometry.modes, math.ceil(geometry.draws.numel() / _POOL_NUMBERS)
    if modes is not None:
        modes = split_modes(modes, geometry.draws[:, :width], geometry.labels, geometry.scale)
    draws, labels = geometry.draws[::stride].contiguous(), geometry.labels[::stride].contiguous()
    return replace(geometry, draws=draws, labels=labels, modes=modes, concerns=concerns)


def adapt(target: Target, survey: Survey, meter: Meter, may_reparameterise: bool) -> Fitted:
    meter.enter("adapting")
    hierarchy = hierarchical_sites(target) if may_reparameterise else []
    geometry = by_importance(target, survey, meter)
    if geometry is not None and better_centring(target, hierarchy, geometry.draws) is None:
        return Fitted(target, with_tails(target, geometry, meter))
    if engine := current():
        engine.hasten()
    local = _settled(_started(target, survey), hierarchy, may_reparameterise, meter)
    concerns, geometry = [], local.geometry
    if local.has_settled(meter) and geometry.num_modes >= MOST_MODES:
        concerns = [too_many_modes(local.target, geometry.draws, marginal_sizes(geometry.scale))]
    if local.has_settled(meter) and may_reparameterise and local.is_smooth:
        offsets = local.draws.offsets(target.num_continuous)
        local = replace(local, transform=local.transform.along_ridges(offsets))
    warm = _weighed(local, meter)
    if not local.has_settled(meter) and not warm.has_settled(meter):
        concerns = [_unsettled(local)]
    return Fitted(warm.target, with_tails(warm.target, _frozen(warm, concerns), meter))
