"""What the pilot chooses, and what it leaves to the user."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.pilot.limits import Limits, SizeLimits, TrialLimits
from tests.pilot.answers import assert_mean, estimate


def skewed():
    pyro.sample("x", dist.Gamma(3.0, 2.0))


@pytest.mark.parametrize(
    "given",
    [
        {"burn_in": 70},
        {"horizon": 6},
        {"lag": 3},
        {"burn_in": 0, "horizon": 50},
        {"max_steps": 999},
    ],
)
def test_what_the_user_sets_is_kept(given):
    result = estimate(skewed, **given)
    assert all(getattr(result.settings, name) == value for name, value in given.items())
    assert result.settings.burn_in <= result.settings.horizon
    assert_mean(result, "x", 1.5)


def test_a_given_number_of_pairs_replaces_the_precision():
    result = estimate(skewed, precision=1e-6, num_pairs=150)
    assert len(result.replicates["x"]) == 150 and result.settings.precision is None


def test_a_fine_precision_is_reached_without_much_to_spare():
    result = estimate(skewed, precision=0.002, control_variates=False)
    assert_mean(result, "x", 1.5)
    assert result.stderr["x"] / result.sd["x"] > 0.001


def test_a_near_gaussian_needs_no_gradients_and_a_large_skewed_one_gets_hmc():
    small = estimate(lambda: pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1)))
    large = estimate(lambda: pyro.sample("x", dist.Gamma(torch.full((150,), 3.0), 2.0).to_event(1)))
    assert "HMC" not in small.settings.kernel and "HMC" in large.settings.kernel
    assert_mean(small, "x", 0.0)
    assert_mean(large, "x", 1.5)


def test_a_run_that_is_cut_short_says_that_it_missed_its_precision():
    kernel = pc.CoupledMH(skewed, proposal=pc.RandomWalk(0.15))
    with pytest.warns(pc.ReliabilityWarning) as caught:
        estimate(kernel, 0.01, Limits(size=SizeLimits(run_seconds=0.0, slowest_mixing=20)))
    assert any("precision=0.01 was not reached" in str(w.message) for w in caught)


def test_a_quantity_with_no_mean_ends_with_a_warning():
    with pytest.warns(pc.ReliabilityWarning) as caught:
        result = estimate(
            lambda: pyro.sample("x", dist.Normal(0.0, 1.0)),
            functions={"wild": lambda sites: sites["x"] ** -2},
        )
    assert any("variance of 'wild'" in str(w.message) for w in caught)
    assert abs(result.mean["x"]) < 4.5 * result.stderr["x"]


def test_a_funnel_that_cannot_be_straightened_is_flagged():
    brief = SizeLimits(run_seconds=0.5, trace_seconds=0.5)
    limits = Limits(trials=TrialLimits(meeting_seconds=0.5), size=brief)

    def funnel(z):
        return (
            -(z[..., 0] ** 2) / 18 - 2 * z[..., 0] - (z[..., 1:] ** 2).sum(-1) / z[..., 0].exp() / 2
        )

    with pytest.raises(
        (pc.ReliabilityWarning, pc.NoMeetingError), match="(?i)reparameterise|do not suit"
    ):
        estimate(pc.CoupledHMC(log_prob=funnel, dim=5, step_size=0.4, num_steps=4), limits=limits)


def test_a_kernel_that_cannot_cross_between_modes_is_refused():
    parts = dist.Normal(torch.tensor([-9.0, 9.0]), 0.5)
    prior = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)
    with pytest.raises(pc.NoMeetingError, match="separated modes"):
        estimate(pc.CoupledMH(lambda: pyro.sample("x", prior)), max_steps=300)


@pytest.mark.parametrize("concentration", [0.01, 0.001])
def test_a_sparse_dirichlet_runs_long_enough_to_see_its_empty_categories(concentration):
    counts = torch.tensor([12.0, 0.0, 5.0, 0.0, 0.0, 2.0])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.full((6,), concentration)))
        pyro.sample("counts", dist.Multinomial(19, shares), obs=counts)

    assert_mean(estimate(model), "shares", (counts + concentration) / (19 + 6 * concentration))
