"""Population Monte Carlo from Laplace's approximation (Cappé et al. 2008).

Where it works, a few batches of independent draws do the work of thousands of steps of chains.
"""

import math

import torch
from torch import Tensor

from ...model.scales import Dense
from ...model.targets.target import Target
from ..geometry import Geometry
from ..meter import Meter
from ..modes import FULL_LIMIT, Modes, fit_modes, with_floor
from ..search.survey import Survey
from .splitting import split_modes

_ROUND_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 0.004, 1024, 4096
_DEAR_DRAW, _DEAR_DRAWS_PER_COORDINATE = 1e-4, 32
# Effective sample sizes, as shares of the draws.
_TEMPERED_SHARE = 0.2  # weights are flattened until it is reached, so that a poor fit can improve
_ENOUGH, _PLENTY = 0.25, 0.65
_POWERS = (1.0, 0.7, 0.5, 0.35, 0.25)  # of the weights; a fit that needs less is hopeless
_LEAST_PROGRESS = 1.15  # of the effective sample size, in a round
_SPARE_COORDINATES = 6  # so that even one coordinate gets a fair sample


def _effective_share(log_weights: Tensor) -> Tensor:
    return 1 / (log_weights.shape[-1] * log_weights.softmax(-1).square().sum(-1))


def _resampled(log_weights: Tensor, count: int) -> Tensor:
    """Rows by systematic resampling, which keeps their order."""
    levels = (torch.arange(count) + torch.rand(())).to(log_weights) / count
    return torch.searchsorted(log_weights.softmax(0).cumsum(0), levels).clamp(
        max=len(log_weights) - 1
    )


def _fewest_draws(target: Target) -> int:
    if target.cost(target.has_gradient).per_chain < _DEAR_DRAW:
        return _FEWEST_DRAWS
    return min(_FEWEST_DRAWS, _DEAR_DRAWS_PER_COORDINATE * (target.dim + _SPARE_COORDINATES))


def _is_possible(target: Target, survey: Survey) -> bool:
    has_roots = survey.roots is not None and len(survey.roots) == len(survey.points)
    is_continuous = target.num_continuous == target.dim <= FULL_LIMIT
    return has_roots and is_continuous


def by_importance(target: Target, survey: Survey, meter: Meter) -> Geometry | None:
    """None if the weights stay too uneven to trust."""
    if not _is_possible(target, survey):
        return None
    assert survey.roots is not None
    like, cost = target.probes, target.cost(target.has_gradient)
    count = int(min(_MOST_DRAWS, max(_fewest_draws(target), _ROUND_SECONDS / cost.per_chain)))
    scale = Dense.of(survey.roots[0]).to(like)
    masses = with_floor(survey.log_masses.softmax(0))
    modes = proposal = Modes(*(part.to(like) for part in (masses, survey.points, survey.roots)))
    powers, best = like.new_tensor(_POWERS, dtype=torch.float64)[:, None], 0.0
    for number in range(rounds := meter.limits.warmup.importance_rounds):
        mixture = proposal.mixture(scale)
        state = target.state(mixture.sample_like(like[:1].expand(count, -1)), target.has_gradient)
        meter.charge(cost.seconds(count))
        log_weights = (state.log_p - mixture.log_density(state.position)).double()
        log_weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
        shares = _effective_share(powers * log_weights).nan_to_num(0.0).tolist()
        power = next(
            (p for p, s in zip(_POWERS, shares, strict=True) if s >= _TEMPERED_SHARE), None
        )
        if power is None:
            return None
        rows = _resampled(power * log_weights, count // 2)
        draws, grads = state.position[rows], None if state.grad is None else state.grad[rows]
        labels = modes.mixture(scale).log_parts(draws).argmax(0)
        modes = proposal = fit_modes(draws, grads if power == 1 else None, labels, scale, modes)
        heaviest = int(modes.weights.argmax())
        scale = Dense.of(modes.roots[heaviest])
        if shares[0] < _PLENTY and number > 0:
            proposal = split_modes(modes, draws, labels, scale)
        has_stalled = shares[0] < _LEAST_PROGRESS * best or number + 1 == rounds
        # A share that is high by luck, with a tail unseen, seldom lasts for two rounds.
        if min(shares[0], best) >= _ENOUGH and (shares[0] >= _PLENTY or has_stalled):
            step, visits = target.dim**-0.25, survey.visits.tolist()
            return Geometry(draws, labels, scale, step, proposal, visits=visits)
        best = shares[0]
    return None
