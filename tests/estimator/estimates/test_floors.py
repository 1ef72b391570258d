"""A standard error claims no more than the draws can show."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from tests.pilot.answers import Z_LIMIT, assert_mean, estimate


def steps_of(result):
    return result.settings.num_pairs * (result.settings.horizon - result.settings.burn_in + 1)


def alarm():
    """Its chance is that of a normal draw beyond 5, where no chain goes."""
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("alarm", dist.Bernoulli(logits=30 * (x - 5)))


def test_a_conditional_chance_allows_for_states_that_were_not_visited():
    grid = torch.linspace(-9, 9, 180_001)
    exact = (-(grid**2) / 2).softmax(0) @ (30 * (grid - 5)).sigmoid()
    result = estimate(alarm)
    error = (result.mean["alarm"] - exact).abs()
    assert error < result.stderr["alarm"] < 10 / steps_of(result)
    sampling = result.replicates["alarm"].std() / result.settings.num_pairs**0.5
    assert error > Z_LIMIT * sampling


def test_an_event_that_was_never_seen_is_not_known_to_be_impossible(capsys):
    def model():
        pyro.deterministic("unit", torch.ones(()) + 0 * pyro.sample("x", dist.Normal(0.0, 1.0)))

    functions = {"far": lambda s: s["x"] > 5.5, "as float": lambda s: (s["x"] > 5.5).double()}
    result = estimate(model, functions=functions, keep_draws=True)
    least = 1 / steps_of(result)
    for name in functions:
        assert result.mean[name] == 0 and result.stderr[name] >= least
    assert result.stderr["unit"] == 0
    assert result.estimate(functions["far"]).stderr == pytest.approx(least)
    assert result.cdf("x", [-5.5]).stderr == pytest.approx(least)
    assert result.histogram("x", bins=[5.5, 6.0]).stderr == pytest.approx(least)
    result.summary()
    row = next(line for line in capsys.readouterr().out.splitlines() if "far" in line)
    assert float(row.split()[2]) > 0


def test_a_sum_over_everything_stays_exact():
    result = estimate(lambda: pyro.sample("z", dist.Bernoulli(1e-9)))
    assert result.mean["z"] == pytest.approx(1e-9) and result.stderr["z"] < 1e-10


def with_far_mode(mass, place):
    def model():
        parts = dist.Normal(torch.tensor([0.0, place]), torch.tensor([1.0, 2.0]))
        shares = dist.Categorical(torch.tensor([1 - mass, mass]))
        pyro.sample("x", dist.MixtureSameFamily(shares, parts))

    return model, mass * place, math.sqrt(1 + mass * (3 + (1 - mass) * place**2))


@pytest.mark.parametrize("precision", [0.03, 0.002])
def test_a_run_is_long_enough_for_a_light_mode_that_it_knows_of(precision):
    model, mean, sd = with_far_mode(5e-5, -200.0)
    result = estimate(model, precision)
    assert_mean(result, "x", mean)
    assert result.sd["x"] == pytest.approx(sd, rel=0.2)


def test_one_that_is_too_short_says_so_and_widens_its_error_bar():
    model, mean, sd = with_far_mode(2e-6, 450.0)
    with pytest.warns(pc.ReliabilityWarning, match="A mode with about .e-06 .* of 'x'"):
        result = estimate(model, num_pairs=100)
    assert result.stderr["x"] == pytest.approx(sd / steps_of(result) ** 0.5, rel=0.3)
    assert abs(result.mean["x"] - mean) < result.stderr["x"]


def test_an_sd_that_is_nan_is_warned_of():
    def model():
        pyro.deterministic("huge", 1e200 * pyro.sample("x", dist.Normal(0.0, 1.0)))

    with pytest.warns(pc.ReliabilityWarning, match="The sd of 'huge' is NaN"):
        assert estimate(model, num_pairs=100).sd["huge"].isnan()
