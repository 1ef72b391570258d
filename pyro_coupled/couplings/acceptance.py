"""Acceptance probabilities, and couplings of two chains' decisions."""

import torch
from torch import Tensor

from ..base.randomness import log_uniform_like, uniform_like
from .maximal import log_excess
from .proposal_pairs import Proposed


def log_acceptance(log_ratio: Tensor, rule: str = "metropolis") -> Tensor:
    log_ratio = log_ratio.nan_to_num(-torch.inf, torch.inf, -torch.inf)
    if rule == "barker":
        return -torch.nn.functional.softplus(-log_ratio, threshold=37)
    return log_ratio.clamp(max=0)


def conditional_acceptance(log_a: Tensor, share: Tensor, equal: Tensor) -> Tensor:
    """P_C (Algorithm 5): b = 1 ∧ f / q^m on a proposed meeting, and c = f^r / q^r otherwise."""
    residual = log_excess(log_a, share) - (-share.expm1()).log()
    return log_acceptance(torch.where(equal, log_a - share, residual))


def coupled_decisions(
    log_a: tuple[Tensor, Tensor], how: str, x: Tensor, y: Tensor, proposed: Proposed
) -> tuple[Tensor, Tensor]:
    """Two Bernoulli draws, coupled "maximal"ly, "independent"ly or by optimal "transport"."""
    if how == "maximal":
        first = second = log_uniform_like(log_a[0])
    elif how == "independent":
        first, second = log_uniform_like(log_a[0]), log_uniform_like(log_a[0])
    else:
        # The expected distance is linear in the chance that both accept, so an extreme is best.
        ends = (proposed.x - proposed.y, x - y, proposed.x - y, x - proposed.y)
        both, neither, only_x, only_y = (end.norm(dim=1) for end in ends)
        together = proposed.equal | (both + neither <= only_x + only_y)
        uniform = uniform_like(log_a[0])
        first = (1 - uniform).log()
        second = torch.where(together, first, uniform.clamp(min=1e-30).log())
    return first <= log_a[0], second <= log_a[1]
