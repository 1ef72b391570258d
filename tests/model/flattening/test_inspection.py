"""Models that are refused, and the words that say why."""

import itertools
import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch import ones, tensor, zeros

import pyro_coupled as pc
from tests.model.targets.reference import looped_target_of, points, target_of

pytestmark = pytest.mark.filterwarnings("default::pyro_coupled.PerformanceWarning")


def latent(name="x"):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def observing(family, y):
    return lambda: pyro.sample("depth", family(latent()), obs=tensor(y))


def minibatch(**options):
    def model():
        with pyro.plate("wells", 5, **options):
            latent()

    return model


def sometimes(site, limit=0.0):
    def model():
        if latent() > limit:
            site()

    return model


def changing_shape():
    pyro.sample("parts", dist.Normal(zeros(1 + int(latent() > 0)), 1.0))


REFUSED = {
    "subsample size": (minibatch(subsample_size=2), "'wells' subsamples 2 of its 5"),
    "given subsample": (minibatch(subsample=tensor([0, 3])), "'wells' subsamples"),
    "sequential subsample": (
        lambda: [latent(f"x{i}") for i in pyro.plate("wells", 5, 2)],
        "'wells'",
    ),
    "no latent": (lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=tensor(1.0)), "no latent"),
    "all seen": (
        lambda: pyro.sample("y", dist.Normal(zeros(2), 1.0), obs=ones(2), obs_mask=ones(2) > 0),
        "no latent",
    ),
    "NaN": (observing(lambda x: dist.Normal(x, 1.0), [0.0, math.nan]), "'depth' contain NaN"),
    "infinity": (observing(lambda x: dist.Normal(x, 1.0), math.inf), "'depth' contain NaN or inf"),
    "negative count": (observing(lambda x: dist.Poisson(x.exp()), [1, -1]), "'depth'.*impossible"),
    "fractional count": (observing(lambda x: dist.Poisson(x.exp()), 0.5), "'depth'.*impossible"),
    "unknown label": (
        observing(lambda x: dist.Categorical(logits=x * ones(2)), 2),
        "'depth'.*impossible",
    ),
    "too many hits": (observing(lambda x: dist.Binomial(3, logits=x), 4), "'depth'.*impossible"),
    "negative scale": (observing(lambda x: dist.Normal(x, -1.0), 0.0), "'depth'.*invalid"),
    "NaN covariate": (observing(lambda x: dist.Normal(x * math.nan, 1.0), 0.0), "'depth'.*NaN"),
    "closed wall": (lambda: pyro.factor("wall", latent() - math.inf), "starting point.*'wall'"),
    "never factorised": (lambda: torch.linalg.cholesky(-latent().exp() * torch.eye(2)), "jitter"),
    "optional latent": (sometimes(lambda: latent("extra")), "'extra' exists only"),
    "optional deterministic": (sometimes(lambda: pyro.deterministic("extra", ones(()))), "'extra'"),
    "changing shape": (changing_shape, "'parts' has shape"),
    "repeated name": (lambda: latent() + latent(), "named 'x'"),
    "hidden site": (lambda: pyro.factor("f", latent() * poutine.block(latent)("z")), "random"),
    "seed": (lambda: (latent(), torch.manual_seed(1)), "sets the random seed"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusal(name):
    model, words = REFUSED[name]
    with pytest.raises(pc.ModelError, match=words):
        target_of(model)


def sources_of_noise():
    numpy, own, steps = np.random.default_rng(0), torch.Generator(), itertools.count()
    return {
        "torch": lambda: torch.randn(()),
        "in place": lambda: torch.empty(()).normal_(),
        "dropout": lambda: torch.nn.functional.dropout(ones(40)).cumsum(0).mean(),
        "numpy": np.random.randn,
        "random": random.random,
        "numpy generator": numpy.normal,
        "torch generator": lambda: torch.rand((), generator=own),
        "counter": lambda: float(next(steps)),
    }


@pytest.mark.parametrize("name", sources_of_noise())
def test_noise_outside_a_site_is_refused(name):
    noise = sources_of_noise()[name]
    with pytest.raises(pc.ModelError, match="random numbers outside"):
        target_of(lambda: pyro.factor("f", latent() * noise()))


@pytest.mark.parametrize("draw", [lambda: torch.rand(()), random.random, np.random.rand])
def test_noise_that_rarely_matters_is_refused(draw):
    with pytest.raises(pc.ModelError, match="random numbers outside"):
        target_of(lambda: pyro.factor("f", latent() * (draw() < 1e-6)))


@pytest.fixture(params=["trace", "loop"])
def branching(request):
    """The target of a model that goes on with `rest(whether x > limit)`."""

    def make(rest, limit):
        if request.param == "loop":
            return looped_target_of(lambda: rest(latent().item() > limit))[0]
        target = target_of(lambda: rest(bool(latent() > limit)))
        assert target.method == "trace"
        return target

    return make


@pytest.mark.parametrize("name", sources_of_noise())
def test_noise_that_first_appears_in_mid_run_is_refused(name, branching):
    noise = sources_of_noise()[name]
    target = branching(lambda is_far: is_far and pyro.factor("f", ones(()) * noise()), 5.0)
    with pytest.raises(pc.ModelError, match="random numbers outside"):
        for _ in range(8):
            target.log_p(points(6, 7))


def test_a_site_that_first_appears_in_mid_run_is_refused(branching):
    target = branching(lambda is_far: is_far and latent("extra"), 5.0)
    with pytest.raises(pc.ModelError, match="'extra' exists only"):
        target.log_p(points(0, 6))


def test_a_range_that_widens_on_a_rare_branch_is_allowed_for_or_refused(branching):
    target = branching(lambda is_far: pyro.sample("n", dist.Binomial(9 if is_far else 3, 0.5)), 5.0)
    upper = target.discrete_range(target.probes)[1]
    if target.method == "trace":
        assert upper == math.inf
    else:
        with pytest.raises(pc.ModelError, match="'n' has a wider range"):
            target.log_p(points([6, 1]))


def test_a_range_that_widens_on_a_path_not_yet_recorded_is_refused():
    def model():
        x, steps = latent(), 0
        while x > steps:
            steps += 1
        pyro.sample("n", dist.Binomial(9 if steps > 40 else 3, 0.5))

    target = target_of(model)
    assert target.discrete_range(target.probes)[1] == 3
    with pytest.raises(pc.ModelError, match="'n' has a wider range"):
        target.log_p(points([50, 1]))


def test_an_observation_may_come_and_go(branching):
    target = branching(lambda is_far: is_far and pyro.factor("bonus", tensor(2.0)), 0.0)
    assert target.log_p(points(-1, 1)).diff().item() == pytest.approx(2)


def test_a_plate_may_subsample_everything():
    assert target_of(minibatch(subsample_size=5)).dim == 5


def test_an_invalid_guess_never_reaches_a_rejection_sampler():
    target = target_of(lambda: pyro.sample("angle", dist.VonMises(0.0, latent().log())))
    assert target.log_p(target.probes).isfinite().all()
