import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import pyro_coupled as pc
from pyro_coupled.api.kernels.kernel import states_at
from tests.couplings.exact import normal, seeded_float64  # noqa: F401


@pytest.mark.parametrize("scale", [0.7, [0.5, 2.0], [[1.0, 0.3], [-0.8, 0.6]]])
@pytest.mark.parametrize("langevin", [False, True])
def test_mean_and_density_against_scipy(scale, langevin):
    x, grad = torch.tensor([[0.2, -1.0]]), torch.tensor([[1.5, 0.4]])
    factor = torch.tensor(scale)
    factor = factor if factor.dim() == 2 else factor * torch.eye(2)
    covariance = factor @ factor.T
    proposal = pc.Langevin(scale) if langevin else pc.RandomWalk(scale, drift=0.25)
    move, _ = states_at(pc.CoupledMH(log_prob=normal, proposal=proposal), x)
    law = move.proposal.at(x, grad)
    exact = stats.multivariate_normal(
        (x + (grad @ covariance / 2 if langevin else 0.25))[0], covariance
    )
    draw = law.draw()
    assert float(draw.log_density) == pytest.approx(exact.logpdf(draw.point))
    assert_close(law.at(draw.point).log_density, draw.log_density)


@pytest.mark.parametrize("kind", [pc.RandomWalk, pc.Langevin])
@pytest.mark.parametrize(
    "scale",
    [0.0, -1, math.nan, math.inf, "wide", [1.0, 0.0], [[1.0, 2], [2, 4]], [[1.0, 2]], [[[1.0]]]],
)
def test_impossible_scales(kind, scale):
    with pytest.raises((TypeError, ValueError), match="scale"):
        kind(scale)


@pytest.mark.parametrize("drift", [math.nan, None, [[1.0]]])
def test_impossible_drifts(drift):
    with pytest.raises((TypeError, ValueError), match="drift"):
        pc.RandomWalk(1.0, drift=drift)


@pytest.mark.parametrize("name", ["scale", "drift"])
def test_a_vector_of_the_wrong_length(name):
    proposal = pc.RandomWalk(**{"scale": 1.0, name: torch.ones(3)})
    with pytest.raises(ValueError, match=f"{name} has shape"):
        pc.CoupledMH(log_prob=normal, proposal=proposal).step(torch.zeros(4, 2))
