"""Adding pairs after a look at the first ones."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_coupled as pc
from pyro_coupled.api.mcmc import with_limits
from pyro_coupled.base.randomness import seeded
from pyro_coupled.estimator.estimates.record import NUM_FOLDS, Folds, PairRecord, combine
from pyro_coupled.estimator.estimates.stages import Aim, top_up, weighted
from pyro_coupled.estimator.runs.compute import borrowed_process
from pyro_coupled.pilot.limits import Limits, SizeLimits
from tests.estimator.runs.cases import assert_same
from tests.pilot.answers import Z_LIMIT, assert_mean

FIRST = 16
AIM = Aim(0.1, torch.ones(1, dtype=torch.bool), 400)


def block(replicates):
    """Of pairs whose posterior variance is 10 in any case."""
    count, squares = len(replicates), replicates**2 + 10
    folds = torch.stack([squares[fold::NUM_FOLDS].sum(0) for fold in range(NUM_FOLDS)])
    steps, distances = torch.ones(count, dtype=torch.long), torch.ones(NUM_FOLDS, 1).double()
    parts = replicates, 0 * replicates[0], squares.sum(0), steps, distances.sum(0), 0 * steps
    return PairRecord(*parts, folds=Folds(folds, distances))


def skewed(count):
    """With a mean of zero. A sample that lacks the tail looks both low and precise."""
    return 1.5 * (torch.empty(count, 1, dtype=torch.float64).exponential_() - 1)


def two_stages(first):
    count, weights = top_up([first], first.replicates, AIM)
    return weighted([first], [block(skewed(count))], weights) if count else combine([first])


def test_the_mean_is_unbiased_where_naive_reuse_is_not():
    ours, naive = [], []
    with seeded(0), borrowed_process():
        for _ in range(2500):
            first = block(skewed(FIRST))
            ours.append(two_stages(first).mean)
            needed = float(first.replicates.var() / 10 / AIM.precision**2)
            more = skewed(max(0, math.ceil(needed) - FIRST))
            naive.append(torch.cat([first.replicates, more]).mean(0))
    z_ours, z_naive = (m.mean() / m.std() * len(m) ** 0.5 for m in map(torch.cat, (ours, naive)))
    assert abs(z_ours) < Z_LIMIT < -z_naive


@settings(derandomize=True, database=None, max_examples=30, deadline=None)
@given(seed=st.integers(0, 2**31), pair=st.integers(0, FIRST - 1))
def test_no_pair_has_a_say_in_its_own_weight(seed, pair):
    with seeded(seed):
        replicates = 2 * skewed(FIRST)
        changed = replicates.index_fill(0, torch.tensor(pair), 50.0)
        before, after = (top_up([block(r)], r, AIM).weights for r in (replicates, changed))
        whole = two_stages(block(changed))
    assert before[pair % NUM_FOLDS] == pytest.approx(after[pair % NUM_FOLDS], rel=1e-12)
    assert before != after
    assert float(whole.shares.mean()) == pytest.approx(1.0) and (whole.shares > 0).all()


def rates():
    pyro.sample("x", dist.Gamma(torch.tensor([2.0, 5.0]), 1.0).to_event(1))


UNDERSIZED = Limits(size=SizeLimits(margin=0.05, cheap_seconds=0, steady_steps=0))


@pytest.mark.parametrize("keep_draws", [False, True])
def test_a_run_that_falls_short_is_topped_up(keep_draws, tmp_path):
    options = {"precision": 0.01, "seed": 0, "keep_draws": keep_draws, "disable_progbar": True}
    mcmc = pc.UnbiasedMCMC(rates, control_variates=False, checkpoint=tmp_path / "run", **options)
    mcmc = with_limits(mcmc, UNDERSIZED)
    result = mcmc.run()
    assert result._record.shares is not None
    assert_mean(result, "x", torch.tensor([2.0, 5.0]))
    assert torch.allclose(result.replicates["x"].mean(0), result.mean["x"], rtol=1e-12)
    if keep_draws:
        assert torch.allclose(result.estimate("x").mean, result.mean["x"], rtol=1e-12)
    result.save(tmp_path / "result.npz")
    assert_same(pc.Result.load(tmp_path / "result.npz"), result)
    max((tmp_path / "run").glob("block-*")).unlink()
    assert_same(mcmc.run(), result)
