"""Divergences at a stiff wall hide nothing, and those in a neck may."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.model.scales import Diagonal
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.moves.hamiltonian import Hamiltonian
from pyro_coupled.moves.move import Block
from pyro_coupled.pilot.divergences import share_at_walls
from tests.pilot.answers import assert_mean, estimate


def share(log_prob, draws, step_size=0.5):
    target, scale = LogProbTarget(log_prob, draws[:4]), Diagonal(draws.std(0))
    move = Hamiltonian(target, Block.continuous(target), scale, torch.tensor(step_size), 4)
    assert move.step(move.start(draws))[1].diverged.double().mean() > 0.01
    return share_at_walls(move, draws)


def test_a_stiff_penalty_is_a_wall():
    draws = torch.randn(2000, 3)
    draws[:, 0] = draws[:, 0].abs()
    assert share(lambda x: -x.square().sum(-1) / 2 - 1e6 * (-x[..., 0]).relu() ** 2, draws) > 0.9


def test_a_neck_is_not():
    def funnel(z):
        v, x = z[..., 0], z[..., 1:]
        return -(v**2) / 8 - 2 * v - x.square().sum(-1) / v.exp() / 2

    v = 2 * torch.randn(2000, 1)
    assert share(funnel, torch.cat([v, (v / 2).exp() * torch.randn(2000, 4)], 1)) < 0.5


def test_nor_is_a_step_that_is_too_long_for_any_posterior():
    assert share(lambda x: -(x**4).sum(-1) / 4, 0.8 * torch.randn(2000, 2), step_size=4.0) == 0


@pytest.mark.parametrize("dim", [2, 20])
def test_a_posterior_against_a_stiff_penalty_is_solved_with_no_warning(dim):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
        pyro.factor("penalty", -1e8 * (x[0] - 0.5).relu() ** 2)

    unit, exact = dist.Normal(0.0, 1.0), torch.zeros(dim)
    exact[0] = -unit.log_prob(torch.tensor(0.5)).exp() / unit.cdf(torch.tensor(0.5))
    assert_mean(estimate(model), "x", exact)
