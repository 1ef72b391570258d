"""Control variates: much less variance where they are valid, and no use where they are not."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from tests.tuning.answers import Z_LIMIT, assert_mean, estimate


def skewed():
    pyro.sample("x", dist.Gamma(torch.tensor([30.0, 80.0]), 10.0).to_event(1))


def test_they_cut_the_variance_and_the_summary_says_so(capsys):
    result, plain = (estimate(skewed, 0.002, control_variates=on) for on in (None, False))
    for each in (result, plain):
        assert_mean(each, "x", torch.tensor([3.0, 8.0]))
        assert torch.allclose(each.replicates["x"].mean(0), each.mean["x"], rtol=1e-12)
        assert torch.allclose(each.sd["x"], torch.tensor([0.3, 0.8]).sqrt(), rtol=0.07)
    draws = [
        r.settings.num_pairs * (r.settings.horizon - r.settings.burn_in) for r in (result, plain)
    ]
    assert 2500 < draws[0] < draws[1] / 10
    result.summary()
    assert "Control variates" in capsys.readouterr().out and not plain.settings.control_variates


def test_a_named_kernel_has_them_only_on_request():
    kernel = pc.CoupledMH(skewed)
    assert not estimate(kernel).settings.control_variates
    result = estimate(kernel, control_variates=True)
    assert result.settings.control_variates
    assert_mean(result, "x", torch.tensor([3.0, 8.0]))


def test_kept_draws_reach_the_precision_by_themselves():
    result = estimate(skewed, 0.01, keep_draws=True)
    assert result.settings.control_variates
    assert (result.estimate("x").stderr / result.sd["x"]).max() < 1.25 * 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_fit_claims_no_more_than_the_arithmetic_gives(dtype):
    loc = torch.tensor([0.1, 1e4], dtype=dtype)
    result = estimate(lambda: pyro.sample("x", dist.Normal(loc, 0.3).to_event(1)))
    assert (result.stderr["x"] < 1e-6).all() and result.n_eff["x"].isfinite().all()
    assert (
        (result.mean["x"] - torch.tensor([0.1, 1e4])).abs() < Z_LIMIT * result.stderr["x"]
    ).all()


def standard_with(factor):
    def model():
        pyro.factor("extra", factor(pyro.sample("x", dist.Normal(0.0, 1.0))))

    grid = torch.linspace(-9, 9, 1_800_001) + 5e-6
    return model, (factor(grid) - grid**2 / 2).softmax(0) @ grid


FAULTS = {
    "a wall": lambda x: torch.where(x > -0.5, 0.0, -math.inf),
    "a wall in the tail": lambda x: torch.where(x < 3.5, 0.0, -math.inf),
    "a small step": lambda x: torch.where(x > 0.3, 0.02, 0.0),
    "stairs": lambda x: 0.1 * (3 * x).floor(),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_they_are_not_used_where_the_identity_fails(fault):
    model, exact = standard_with(FAULTS[fault])
    result = estimate(model)
    assert not result.settings.control_variates
    assert_mean(result, "x", exact)
    with pytest.warns(pc.PerformanceWarning, match="without control variates"):
        assert not estimate(model, control_variates=True).settings.control_variates


def test_nor_with_a_gradient_that_lacks_a_small_part():
    def log_prob(x):
        return -(x * x).sum(-1) / 2 + 0.001 * x.detach().sum(-1)

    kernel = pc.CoupledMH(log_prob=log_prob, dim=1)
    with pytest.warns(pc.PerformanceWarning, match="without control variates"):
        assert_mean(estimate(kernel, control_variates=True, jit_compile=False), "x", 0.001)


def test_behind_a_wall_they_would_be_wrong_and_the_run_would_say_so(monkeypatch):
    monkeypatch.setattr("pyro_coupled.tuning.size.work.is_smooth", lambda *_: True)
    model, exact = standard_with(FAULTS["a wall"])
    with pytest.warns(pc.ReliabilityWarning, match="control variates of 'x'.*control_variates=F"):
        result = estimate(model)
    assert abs(result.mean["x"] - exact) > Z_LIMIT * result.stderr["x"]
