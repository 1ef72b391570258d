"""Control variates: much less variance on a smooth density, and no bias on any other."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from tests.pilot.answers import assert_mean, estimate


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
    assert not estimate(kernel, 0.005).settings.control_variates
    result = estimate(kernel, control_variates=True)
    assert result.settings.control_variates
    assert_mean(result, "x", torch.tensor([3.0, 8.0]))


def test_kept_draws_reach_the_precision_by_themselves():
    result = estimate(skewed, 0.01, keep_draws=True, control_variates=True)
    assert result.settings.control_variates
    assert (result.estimate("x").stderr / result.sd["x"]).max() < 1.25 * 0.01


def test_a_run_that_would_gain_no_time_does_without_them():
    assert not estimate(skewed, 0.03).settings.control_variates


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_fit_claims_no_more_than_the_draws_can_show(dtype):
    loc = torch.tensor([0.1, 1e4], dtype=dtype)
    result = estimate(lambda: pyro.sample("x", dist.Normal(loc, 0.3).to_event(1)), 0.001)
    settings = result.settings
    steps = settings.num_pairs * (settings.horizon - settings.burn_in + 1)
    assert settings.control_variates and (result.stderr["x"] > 3 * 0.3 / steps).all()
    assert_mean(result, "x", loc)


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
    "two steps that cancel": lambda x: torch.where((x - 1).abs() < 0.01, 3.0, 0.0),
    "a stiff hinge": lambda x: -1e6 * torch.relu(x - 2),
    "a smooth wall": lambda x: torch.nn.functional.logsigmoid(1e4 * (x + 2.5)),
    "a smooth step": lambda x: (1e4 * (x - 2)).tanh(),
    "a kink": lambda x: -(x - 0.5).abs(),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_they_leave_the_mean_where_the_classical_ones_would_move_it(fault):
    model, exact = standard_with(FAULTS[fault])
    result = estimate(model, 0.003, control_variates=True)
    assert_mean(result, "x", exact)


def test_so_they_do_with_a_gradient_that_lacks_a_part():
    def log_prob(x):
        return -(x * x).sum(-1) / 2 + 0.0009 * x.detach().sum(-1)

    kernel = pc.CoupledMH(log_prob=log_prob, dim=1)
    result = estimate(kernel, 0.002, control_variates=True, jit_compile=False)
    assert result.settings.control_variates
    assert_mean(result, "x", 0.0009)


def test_without_a_gradient_the_user_is_told():
    kernel = pc.CoupledMH(log_prob=lambda x: -(x - 1).square().sum(-1).detach(), dim=1)
    with pytest.warns(pc.PerformanceWarning, match="without control variates"):
        assert not estimate(kernel, control_variates=True).settings.control_variates
