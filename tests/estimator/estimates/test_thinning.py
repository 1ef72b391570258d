"""The bounded sample that a run keeps by default."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyro_coupled as pc
from pyro_coupled.api.mcmc import with_limits
from pyro_coupled.estimator.estimates import thinning
from pyro_coupled.estimator.estimates.weights import Schedule
from tests.estimator.estimates.exact import Refresh, run_quietly, sampler, z_score
from tests.estimator.runs.cases import DATA, SMALL_BLOCKS, assert_same, location


@settings(max_examples=200, derandomize=True)
@given(st.integers(2, 10**6), st.integers(0, 500), st.integers(1, 10**6))
def test_it_fills_at_least_half_of_its_cap_and_stays_in_the_window(pairs, horizon, width):
    kept = thinning.Thinning.bounded(pairs, Schedule(0, horizon, 1), width)
    most = min(thinning.MOST_DRAWS, thinning.MOST_NUMBERS // width, pairs * (horizon + 1))
    assert most / 2 <= kept.pairs * kept.steps <= most
    assert (kept.steps - 1) * kept.stride <= horizon


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 6), st.integers(0, 25), st.integers(1, 30), st.integers(1, 400))
def test_it_is_part_of_what_keeping_every_draw_gives(burn_in, extra, lag, most):
    options = {"num_pairs": 36, "burn_in": burn_in, "horizon": burn_in + extra, "lag": lag}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(thinning, "MOST_DRAWS", most)
        kept = thinning.Thinning.bounded(36, Schedule(burn_in, burn_in + extra, lag), 1)
        samplers = (sampler(Refresh(0.3), keep_draws=keep, **options) for keep in (None, True))
        results = [run_quietly(with_limits(each, SMALL_BLOCKS)) for each in samplers]
    some, every = (result.get_samples(group_by_chain=True)["x"] for result in results)
    steps = extra - kept.stride * torch.arange(kept.steps).flip(0)
    assert torch.equal(some, every[: kept.pairs, steps])


@pytest.mark.parametrize("jit_compile", [False, True])
def test_default_draws_follow_the_posterior_and_are_saved(jit_compile, tmp_path):
    options = {"seed": 0, "num_pairs": 500, "jit_compile": jit_compile, "disable_progbar": True}
    result = pc.UnbiasedMCMC(location, **options).run(DATA)
    exact = stats.norm(DATA.sum() / 5, 5**-0.5)
    chains = result.get_samples(group_by_chain=True)["mu"]
    assert chains.shape == (500, 8)
    for independent in chains.T:
        assert stats.kstest(independent, exact.cdf).pvalue > 1e-4
    assert stats.kstest(chains[:, 0] + 0.15, exact.cdf).pvalue < 1e-4
    assert abs(exact.cdf(result.quantile("mu", 0.05)) - 0.05) < 4.5 * (0.05 * 0.95 / 500) ** 0.5
    assert pc.to_arviz(result).posterior["mu"].shape == (4, 1000)
    assert z_score(result.cdf("mu", 0.0), exact.cdf(0.0)) < 4.5
    result.save(tmp_path / "result.npz")
    assert_same(pc.Result.load(tmp_path / "result.npz"), result)


@pytest.mark.parametrize("burn_in, horizon, lag", [(0, 0, 1), (1, 9, 2), (0, 5, 7)])
def test_the_thinned_measure_is_unbiased_where_its_draws_alone_are_not(burn_in, horizon, lag):
    schedule = {"burn_in": burn_in, "horizon": horizon, "lag": lag}
    result = run_quietly(sampler(Refresh(0.8), num_pairs=2000, **schedule))
    found = result.estimate(lambda sites: 3 * sites["x"][0])
    assert z_score(found, 0.0) < 4.5
    assert z_score(result.cdf("x", 1.0), stats.norm.cdf(1.0)) < 4.5
    plain = 3 * result.get_samples(2000)["x"]
    assert plain.mean() > 9 * plain.std() / 2000**0.5


def test_an_estimate_has_the_posterior_sd_of_its_quantity():
    result = run_quietly(sampler(Refresh(0.1), num_pairs=4000, burn_in=6, horizon=9, lag=4))
    found = result.estimate(lambda sites: torch.stack([3 * sites["x"][0], sites["x"][0] + 50]))
    assert ((found.sd / torch.tensor([3.0, 1.0]) - 1).abs() < 4.5 / (2 * 4000) ** 0.5).all()
