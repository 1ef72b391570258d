"""The prior is N(0, 1) and one observation is 2, with unit noise: the posterior is N(1, 1/2)."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_coupled as pc
from tests.api.kernels.examples import estimate, labelled
from tests.couplings.exact import (
    assert_estimate,
    assert_law,
    assert_same_law,
    normal,
    seeded_float64,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
POSTERIOR = stats.norm(1, 0.5**0.5)


def noisy(sites):
    return normal(sites["x"] - 2) + torch.randn(len(sites["x"])) - 0.5


def sometimes_zero(sites):
    """The chance of zero depends on the position, so that skipping zeros would show."""
    chance = 0.5 + 0.4 * sites["x"][:, 0].sigmoid()
    return normal(sites["x"] - 2) + ((torch.rand_like(chance) < chance) / chance).log()


def kernel_for(log_likelihood=noisy, scale=1.5, **options):
    return pc.CoupledPseudoMarginal(
        log_prob=normal, log_likelihood=log_likelihood, proposal=pc.RandomWalk(scale), **options
    )


def stationary(n):
    """In equilibrium the log of the noise is tilted from N(-1/2, 1) to N(1/2, 1)."""
    x = 1 + torch.randn(n, 1) / 2**0.5
    return torch.cat([x, (normal(x) + normal(x - 2) + torch.randn(n) + 0.5)[:, None]], 1)


@pytest.mark.parametrize("residuals", ["independent", "reflection"])
def test_the_extended_target_is_invariant_and_a_meeting_shares_its_estimate(residuals):
    kernel, x, y = kernel_for(residuals=residuals, dim=1), stationary(10_000), stationary(10_000)
    for _ in range(5):
        x, y = kernel.couple(x, y)
    assert_same_law(y, stationary(10_000))
    assert_same_law(kernel.step(x), stationary(10_000))
    met = x[:, 0] == y[:, 0]
    assert met.any() and torch.equal(x[met], y[met])


def test_refreshing_the_estimate_is_caught():
    kernel, x = kernel_for(), stationary(10_000)
    for _ in range(5):
        x = kernel.step(kernel.with_estimate(x[:, :1]))
    with pytest.raises(AssertionError):
        assert_law(x[:, 0], POSTERIOR.cdf)


def test_a_step_draws_one_estimate_for_each_chain():
    sizes = []
    kernel = kernel_for(lambda sites: sizes.append(len(sites["x"])) or noisy(sites))
    x = kernel.with_estimate(torch.zeros(50, 1))
    sizes.clear()
    kernel.step(x)
    assert sizes == [50]


@pytest.mark.parametrize("scale", [1.5, None], ids=["given", "tuned"])
@pytest.mark.parametrize("log_likelihood", [noisy, sometimes_zero])
def test_unbiased_from_a_far_start(log_likelihood, scale):
    result = estimate(
        kernel_for(log_likelihood, scale),
        init=lambda n: {"x": torch.randn(n, 1) - 2},
        functions={"square": lambda sites: sites["x"][0] ** 2},
    )
    assert_estimate(result, "x", 1.0)
    assert_estimate(result, "square", 1.5)


def test_a_zero_estimate_can_be_carried():
    kernel = kernel_for(sometimes_zero)
    x = kernel.with_estimate(torch.zeros(5000, 1))
    assert x[:, 1].exp().min() == 0
    for _ in range(60):
        x = kernel.step(x)
    assert_law(x[:, 0], POSTERIOR.cdf)


@pytest.mark.parametrize("zeros", [0.0, 0.3])
def test_a_pyro_prior_with_a_constrained_site(zeros):
    def prior():
        pyro.sample("rate", dist.Gamma(2.0, 1.0))

    def three_events(sites):
        rate = sites["rate"]
        assert (rate > 0).all()
        noise = 2 * torch.rand_like(rate) * (torch.rand_like(rate) >= zeros) / (1 - zeros)
        return 3 * rate.log() - rate + noise.log()

    kernel = pc.CoupledPseudoMarginal(prior, log_likelihood=three_events)
    assert_estimate(estimate(kernel), "rate", 2.5)
    assert kernel.step(kernel.with_estimate(torch.zeros(4, 1))).shape == (4, 2)


def test_refusals():
    with pytest.raises(TypeError, match="log_likelihood"):
        kernel_for(None)
    with pytest.raises(ValueError, match="residuals"):
        kernel_for(residuals="common")
    with pytest.raises(ValueError, match="proposal"):
        pc.CoupledPseudoMarginal(log_prob=normal, log_likelihood=noisy, proposal=pc.Langevin())
    with pytest.raises(ValueError, match="log_likelihood must give one estimate per chain"):
        kernel_for(lambda sites: noisy(sites).sum()).with_estimate(torch.zeros(3, 1))
    with pytest.raises(pc.ModelError, match="'label' is discrete"):
        estimate(pc.CoupledPseudoMarginal(labelled, log_likelihood=noisy))
    for dim in (None, 2):
        with pytest.raises(ValueError, match="with_estimate"):
            kernel_for(dim=dim).step(torch.zeros(3, 2))
    with pytest.raises(ValueError, match="x holds NaN"):
        kernel_for().step(torch.full((3, 2), torch.nan))
