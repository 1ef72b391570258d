import pyro.distributions as dist
import pytest
import torch
from torch import distributions as td

import pyro_coupled as pc
from tests.couplings.exact import (
    assert_correlated_law,
    correlated,
    correlated_draws,
    normal,
    seeded_float64,  # noqa: F401
)

SINGLE = {"dtype": torch.float32}
PROPOSALS = {
    "one number for each coordinate": lambda: pc.Independent(td.StudentT(3.0)),
    "a batch of coordinates": lambda: pc.Independent(td.Laplace(torch.zeros(2), 1.0)),
    "single precision": lambda: pc.Independent(
        td.MultivariateNormal(torch.ones(2, **SINGLE), 3 * torch.eye(2, **SINGLE))
    ),
    "an event": lambda: lambda x: dist.Normal(x, 1.0).to_event(1),
    "a scale that moves": lambda: lambda x: td.Normal(x, 0.3 + x.norm(dim=1, keepdim=True)),
    "undefined at some proposals": lambda: lambda x: td.Normal(x, 6 - x.abs()),
}


def three_steps(proposal):
    kernel = pc.CoupledMH(log_prob=correlated, proposal=proposal)
    x, y = correlated_draws(10_000), correlated_draws(10_000)
    for _ in range(3):
        x, y = kernel.couple(x, y)
    return y


@pytest.mark.parametrize("name", PROPOSALS)
def test_the_target_is_invariant(name):
    validating = td.Distribution._validate_args
    assert_correlated_law(three_steps(PROPOSALS[name]()))
    assert td.Distribution._validate_args == validating


def test_a_proposal_that_misstates_its_density_is_caught():
    class Drifting(td.Normal):
        def sample(self, sample_shape=()):
            return super().sample(sample_shape) + 0.5

    with pytest.raises(AssertionError):
        kernel = pc.CoupledMH(log_prob=correlated, proposal=lambda x: Drifting(x, 1.0))
        assert_correlated_law(kernel.step(correlated_draws(10_000)))


def test_rounding_onto_the_edge_of_the_support_does_not_force_acceptance():
    def wall(z):
        return -1e6 * (z[..., 0] - 1000).abs()

    x = torch.full((5000, 1), 1000.0, **SINGLE)
    kernel = pc.CoupledMH(log_prob=wall, proposal=lambda z: td.Uniform(z - 0.002, z + 0.002))
    assert torch.equal(kernel.step(x), x)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (lambda x: x, "proposal must give a torch distribution"),
        (lambda x: td.Normal(x[:, 0], 1.0), "proposal draws shape"),
        (lambda x: td.Normal(x[None], 1.0), "proposal draws shape"),
        (lambda x: td.Dirichlet(torch.ones(3)), "proposal draws shape"),
        (lambda x: td.Poisson(x + 1), "proposal must have no atoms"),
        (lambda x: dist.Delta(x + 1), "proposal must have no atoms"),
        (lambda x: td.Normal(x, x), "proposal .* its own draws"),
    ],
)
def test_faulty_proposals(proposal, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pc.CoupledMH(log_prob=normal, proposal=proposal).step(torch.zeros(5, 2))


@pytest.mark.parametrize("distribution", [1.0, td.Normal(torch.zeros(2, 2), 1.0)])
def test_independent_needs_one_distribution(distribution):
    with pytest.raises((TypeError, ValueError), match="distribution must"):
        pc.Independent(distribution)
