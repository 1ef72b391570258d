"""The kernels that the pilot may add to HMC: one for averaging, and one for outliers."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.model.scales import Diagonal
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.moves.hamiltonian import Hamiltonian
from pyro_coupled.moves.move import Block
from pyro_coupled.pilot.choose import outliers, selection, trajectories
from pyro_coupled.pilot.choose.trials import Trials
from pyro_coupled.pilot.effort import Effort
from pyro_coupled.pilot.meter import Meter
from pyro_coupled.pilot.size import sizing
from pyro_coupled.pilot.warmup.geometry import Fitted, Geometry
from tests.estimator.runs.cases import assert_same
from tests.pilot.answers import assert_mean, estimate

SHAPES = torch.linspace(1.0, 4.0, 14, dtype=torch.float64)


def skewed():
    pyro.sample("x", dist.Gamma(SHAPES, 1.0).to_event(1))


@pytest.fixture
def at_any_price(monkeypatch):
    """So that a small model gets what is meant for large ones."""
    monkeypatch.setattr(selection, "_GOOD_RATE", math.inf)
    monkeypatch.setattr(trajectories, "_WELL_MIXED", 0.0)
    monkeypatch.setattr(trajectories, "_WORTH_TWO_KERNELS", 1e6)
    monkeypatch.setattr(outliers, "_DEAREST", math.inf)
    monkeypatch.setattr(outliers, "_UNEVEN", 1.0)
    monkeypatch.setattr(outliers, "_LEAST_MISFIT", 0.0)
    monkeypatch.setattr(sizing, "_FEW_STEPS", math.inf)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_both_give_the_exact_mean_and_resume_to_the_bit(jit_compile, at_any_price, tmp_path):
    result = estimate(skewed, checkpoint=tmp_path, jit_compile=jit_compile)
    assert "for outliers" in result.settings.kernel and "to meet, then" in result.settings.kernel
    assert_mean(result, "x", SHAPES)
    assert not result.warnings and len(result.get_samples()["x"]) > 2000
    next(tmp_path.glob("block-*")).unlink()
    assert_same(result, estimate(skewed, checkpoint=tmp_path, jit_compile=jit_compile))


@pytest.mark.parametrize("asked", [None, True])
def test_a_run_with_outliers_does_without_needless_controls(asked, at_any_price):
    settings = estimate(skewed, control_variates=asked).settings
    assert "for outliers" in settings.kernel and settings.control_variates == bool(asked)


@pytest.mark.parametrize("given", [{"num_pairs": 64}, {"lag": 3}])
def test_a_run_that_the_user_sizes_has_one_plain_kernel(given, at_any_price):
    kernel = estimate(skewed, **given).settings.kernel
    assert "HMC" in kernel and "outliers" not in kernel and "to meet" not in kernel


def outliers_of(log_prob, draws, monkeypatch):
    monkeypatch.setattr(outliers, "_DEAREST", math.inf)
    target, scale = LogProbTarget(log_prob, draws[:2]), Diagonal(torch.ones(draws.shape[1]))
    fitted = Fitted(target, Geometry(draws, torch.zeros(len(draws), dtype=torch.long), scale, 0.3))
    ordinary = Hamiltonian(target, Block(target.dim), scale, torch.tensor(0.3), 7)
    return outliers.find_outliers(Trials(fitted, Effort(), Meter()), ordinary), ordinary


def test_an_evenly_poor_fit_has_no_outliers(monkeypatch):
    draws = 2 * torch.randn(1000, 50)
    assert outliers_of(lambda z: -(z * z).sum(-1) / 8, draws, monkeypatch)[0] is None


def test_a_few_chains_in_a_heavy_tail_are_outliers(monkeypatch):
    law = dist.StudentT(torch.tensor([3.0, 500.0, 500.0]))
    found, move = outliers_of(lambda z: law.log_prob(z).sum(-1), law.sample((2000,)), monkeypatch)
    assert 0.02 < found.share < 0.08
    points = torch.tensor([[0.3, 2.0, -2.0], [9.0, 0.0, 0.0]])
    assert found.chance(move.start(points)).round(decimals=2).tolist() == [0, 1]
