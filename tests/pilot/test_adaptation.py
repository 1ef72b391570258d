"""The default pilot on posteriors that defeat a naive one."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints

import pyro_coupled as pc
from pyro_coupled.pilot.limits import Limits, SearchLimits, WarmupLimits
from tests.pilot.answers import assert_mean, estimate


def flat(support=constraints.real):
    return dist.ImproperUniform(support, (), ())


def mixture(weights, locs, scales):
    parts = dist.Normal(torch.as_tensor(locs), torch.as_tensor(scales)).to_event(1)
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor(weights)), parts)


def test_millionfold_scales_with_a_correlation_of_five_nines():
    rho, loc = 0.99999, torch.tensor([3e4, -2e-2])
    tril = torch.tensor([[1e3, 0.0], [rho * 1e-3, math.sqrt(1 - rho**2) * 1e-3]])

    def model():
        x = torch.stack([pyro.sample("a", flat()), pyro.sample("b", flat())])
        pyro.sample("y", dist.MultivariateNormal(x, scale_tril=tril), obs=loc)

    result = estimate(model)
    assert_mean(result, "a", loc[0])
    assert_mean(result, "b", loc[1])


def test_a_few_wide_directions_in_high_dimension():
    loc, factor = torch.randn(300), 2 * torch.randn(300, 2)
    prior = dist.LowRankMultivariateNormal(loc, factor, torch.ones(300))
    result = estimate(lambda: pyro.sample("x", prior))
    assert_mean(result, "x", loc)
    assert result.settings.burn_in < 60


THREE_MODES = ([0.7, 0.25, 0.05], [[-20.0], [5.0], [40.0]], [[1.0], [0.1], [3.0]])
WIDE_AND_NARROW = ([0.6, 0.4], [[-2.0] * 20, [2.0] * 20], [[0.3], [1.0]])


@pytest.mark.parametrize("parts", [THREE_MODES, WIDE_AND_NARROW])
def test_separate_modes_get_their_weights(parts):
    prior = mixture(*parts)
    assert_mean(estimate(lambda: pyro.sample("x", prior)), "x", prior.mean)


def test_a_mean_that_lacked_the_lightest_mode_would_be_caught():
    prior = mixture([0.7, 0.25, 0.0], *THREE_MODES[1:])
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_mean(estimate(lambda: pyro.sample("x", prior)), "x", mixture(*THREE_MODES).mean)


@pytest.mark.parametrize("dearest_path", [1.0, 0.0])
def test_chains_stranded_in_a_negligible_mode_do_no_harm(dearest_path):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 10.0).to_event(1))
        near, far = -50 * ((x - 4) ** 2).sum(), -200 - 50 * ((x + 1) ** 2).sum()
        pyro.factor("wells", torch.logaddexp(near, far))

    limits = Limits(SearchLimits(dearest_path=dearest_path))
    assert_mean(estimate(model, limits=limits), "x", 4 * 100 / 100.01)


# Chains do stick in these tails, and a run that happens to reach far into one says so.
@pytest.mark.filterwarnings("ignore:.*pairs carry")
def test_a_curved_ridge_with_stiff_tails():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)) ** 2, 0.5))

    assert_mean(estimate(model), "y", 1.0)


def unconstrained_latent():
    pyro.sample("a", flat())
    pyro.sample("b", dist.Normal(0.0, 1.0))


def only_the_sum_is_known():
    total = pyro.sample("a", flat()) + pyro.sample("b", flat())
    pyro.sample("y", dist.Normal(total, 1.0), obs=torch.tensor(1.0))


def one_observation_of_a_scale():
    scale = pyro.sample("a", flat(constraints.positive))
    pyro.sample("y", dist.Normal(0.0, scale), obs=torch.tensor(1.0))


def separable_classes():
    logits = pyro.sample("a", flat()) * torch.tensor([-1.0, 1.0, 2.0])
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=torch.tensor([0.0, 1.0, 1.0]))


def flat_in_the_log_of_a_group_scale():
    scale = pyro.sample("a", flat(constraints.positive))
    pyro.factor("prior", -scale.log())
    pyro.sample("y", dist.Normal(0.0, (1 + scale**2).sqrt()), obs=torch.tensor(0.5))


def flat_over_the_counts():
    count = pyro.sample("a", flat(constraints.nonnegative_integer))
    pyro.sample("y", dist.Normal(count.clamp(max=2), 1.0), obs=torch.tensor(2.0))


@pytest.mark.parametrize(
    "model",
    [
        unconstrained_latent,
        only_the_sum_is_known,
        one_observation_of_a_scale,
        separable_classes,
        flat_in_the_log_of_a_group_scale,
        flat_over_the_counts,
    ],
)
def test_an_improper_posterior_is_refused(model):
    with pytest.raises(pc.ModelError, match="improper.*site '[ab]'"):
        estimate(model)


@pytest.mark.filterwarnings("ignore:.*diverged")  # at the cliff where the rate nears 1
def test_a_vague_but_proper_posterior_is_not_refused():
    def model():
        pyro.sample("rate", dist.Gamma(0.002, 1.0))

    result = estimate(model, sites=[], functions={"tiny": lambda s: s["rate"] < 1e-100})
    assert_mean(result, "tiny", 1e-100**0.002 / math.gamma(1.002))


def test_a_pilot_that_does_not_settle_says_so():
    limits = Limits(warmup=WarmupLimits(seconds=0.0, mixed=0.0, importance_rounds=0))
    with pytest.warns(pc.ReliabilityWarning, match="did not settle.*'x'.*Reparameterise"):
        estimate(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), limits=limits)
