import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

import pyro_coupled as pc
from pyro_coupled.base.randomness import seeded
from tests.estimator.estimates.exact import (
    Refresh,
    from_draws,
    normals,
    run_quietly,
    sampler,
    short_run,
)

SCHEDULE = {"burn_in": 1, "horizon": 3, "lag": 1}


@pytest.fixture
def small():
    return from_draws({"x": normals(5, 6, 2), "s": normals(5, 6, seed=1)})


def test_draws_are_the_first_chain_and_never_the_corrections():
    result = short_run()
    draws = result.get_samples(group_by_chain=True)
    assert draws.keys() == {"x"}
    assert torch.equal(draws["x"], result._record.atoms.chain[..., :2])
    assert result.get_samples(sites=["up"])["up"].dtype == torch.bool


def test_thinning_spreads_over_pairs_and_favours_late_steps():
    result = from_draws({"x": 10 * torch.arange(3)[:, None] + torch.arange(6)})
    assert result.get_samples(2)["x"].tolist() == [5, 15]
    assert result.get_samples(5)["x"].tolist() == [5, 15, 25, 2, 12]
    assert len(result.get_samples()["x"].unique()) == 18
    assert result.get_samples(2, group_by_chain=True)["x"][1].tolist() == [12, 15]
    for count, grouped in ((19, False), (7, True)):
        with pytest.raises(ValueError, match="more than"):
            result.get_samples(count, group_by_chain=grouped)


def test_the_kept_draws_cannot_be_changed_from_outside(small):
    before = small._record.atoms.chain.clone()
    small.get_samples(group_by_chain=True)["x"].zero_()
    small.estimate(lambda sites: sites["x"].mul_(2))
    assert torch.equal(small._record.atoms.chain, before)


def mixture(y=None):
    z = pyro.sample("z", dist.Categorical(torch.tensor([0.5, 0.5])))
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    loc = pyro.deterministic("loc", mu + torch.tensor([0.0, 1.0])[z])
    pyro.sample("y", dist.Normal(loc, 1.0), obs=y)


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
def test_predictive_takes_the_draws():
    options = {"num_pairs": 400, "keep_draws": True, "seed": 0, "disable_progbar": True}
    draws = pc.UnbiasedMCMC(mixture, **options).run(torch.tensor(3.0)).get_samples(400)
    assert {name: v.dtype for name, v in draws.items()} == {"z": torch.long, "mu": torch.float32}
    with seeded(0):
        new = Predictive(mixture, draws)()["y"]
    exact, tolerance = 1.5 + 0.5 / (1 + math.exp(-5 / 4)), 4 * new.std() / 20
    assert abs(new.mean() - exact) < tolerance < abs(exact - 0.5)  # 0.5 is the prior's mean


def test_a_missing_latent_is_not_left_to_the_prior(small):
    partial = pc.Result(small._record, small._layout, ["x", "s", "z"], [], small.settings, [])
    with pytest.raises(ValueError, match="'z'.*prior"):
        partial.get_samples()
    assert partial.get_samples(sites=["s"])["s"].shape == (30,)


def test_without_draws_each_method_names_the_option():
    result = run_quietly(sampler(Refresh(0.5), num_pairs=10, keep_draws=False, **SCHEDULE))
    calls = {"estimate": ["x"], "histogram": ["x"], "cdf": ["x", 0], "quantile": ["x", 0.5]}
    for method, args in (calls | {"covariance": ["x"], "get_samples": []}).items():
        with pytest.raises(ValueError, match="keep_draws=True"):
            getattr(result, method)(*args)


def test_python_may_read_a_draw(small):
    with pytest.warns(pc.PerformanceWarning):
        looped = small.estimate(lambda sites: float(sites["s"].item() > 0))
    for estimate in (looped, small.estimate(lambda sites: 1.0 if sites["s"] > 0 else 0.0)):
        torch.testing.assert_close(estimate.mean, 1 - small.cdf("s", 0).mean)


def test_a_function_without_an_estimate_is_warned_of(small):
    with pytest.warns(pc.ReliabilityWarning, match="NaN"):
        assert small.estimate(lambda sites: sites["s"].log()).mean.isnan()


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda r: r.estimate("nope"), ValueError, "'nope'.*'x', 's'"),
        (lambda r: r.estimate(lambda sites: sites["nope"]), KeyError, "kept of 'x', 's'"),
        (lambda r: r.estimate(lambda sites: sites["x"][:0]), ValueError, "empty"),
        (lambda r: r.estimate(3), TypeError, "quantity"),
        (lambda r: r.estimate(lambda sites: "text"), TypeError, "tensor or a number"),
        (lambda r: r.estimate(lambda sites: sites["s"] + torch.randn(())), ValueError, "random"),
        (lambda r: r.histogram("x"), ValueError, "one number"),
        (lambda r: r.histogram("s", bins=0), ValueError, "bins"),
        (lambda r: r.histogram("s", bins=2.5), ValueError, "bins"),
        (lambda r: r.histogram("s", bins=[1, 0]), ValueError, "increasing"),
        (lambda r: r.cdf("s", math.nan), ValueError, "points"),
        (lambda r: r.cdf(lambda sites: sites["s"].log(), 0), ValueError, "NaN"),
        (lambda r: r.quantile("s", [0.5, 50]), ValueError, "probs"),
        (lambda r: r.get_samples(0), ValueError, "num_samples"),
        (lambda r: r.get_samples(sites="x"), TypeError, "list"),
    ],
)
def test_bad_requests(small, call, error, message):
    with seeded(0), pytest.raises(error, match=message):
        call(small)
