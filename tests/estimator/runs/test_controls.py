"""The terms of the control variates have mean zero, under exact draws of any density."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.estimator.runs.controls import Langevin, Terms
from pyro_coupled.model.scales import Dense, Diagonal, LowRank
from pyro_coupled.model.targets.densities import LogProbTarget

Z_LIMIT, DRAWS = 4.5, 100_000
FACTORS = {  # none is above zero, so rejection from a Gaussian gives exact draws
    "wall": lambda d: torch.where(d > 0, 0.0, -math.inf),
    "step": lambda d: torch.where(d > 0, 0.0, -1.5),
    "hinge": lambda d: -1e6 * torch.relu(-d),
    "unseen slope": lambda d: -d.detach().abs(),
}
SCALES = {
    "diagonal": lambda: Diagonal(torch.tensor([0.6, 1.3])),
    "dense": lambda: Dense.of(torch.tensor([[0.9, 0.5], [-0.2, 1.1]])),
    "low rank": lambda: LowRank(
        torch.tensor([0.7, 1.2]), torch.tensor([[0.6], [0.8]]), torch.tensor([1.5])
    ),
}


def exact_state(factor, angle):
    def extra(x):
        return FACTORS[factor](x[..., 0] * math.cos(angle) + x[..., 1] * math.sin(angle) + 0.5)

    draws = torch.randn(DRAWS, 2)
    draws = draws[torch.rand(DRAWS).log() < extra(draws)]
    target = LogProbTarget(lambda x: extra(x) - (x * x).sum(-1) / 2, draws)
    return target, target.state(draws, grad=True)


def largest_z(terms):
    return float((terms.mean(0) / terms.std(0)).abs().max()) * len(terms) ** 0.5


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([*FACTORS]),
    st.sampled_from([*SCALES]),
    st.floats(0, math.tau),
    st.floats(0.005, 0.9),
    st.booleans(),
)
def test_their_mean_is_zero(factor, scale, angle, size, has_all_pairs):
    torch.manual_seed(0)
    terms = Terms(torch.tensor([0.3, -0.2]), Langevin(SCALES[scale](), size), has_all_pairs)
    assert largest_z(terms(*exact_state(factor, angle))) < Z_LIMIT


@pytest.mark.parametrize("factor", FACTORS)
def test_without_the_refusals_it_is_not(factor):
    target, state = exact_state(factor, 1.0)
    terms = Terms(torch.zeros(2), Langevin(Diagonal(torch.ones(2)), 0.005), True)
    expected, _ = terms.parts(state, terms.step.tried(target, state))
    assert largest_z(expected) > 2 * Z_LIMIT
