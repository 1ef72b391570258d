"""Epsilons of single precision, and noise from `lgamma` terms written by hand."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import tensor
from torch.distributions.transforms import SigmoidTransform
from torch.distributions.utils import clamp_probs

import pyro_coupled as pc
from pyro_coupled.graphs import cancellation, precision
from tests.evaluation.test_audited import unrecordable
from tests.targets.reference import looped_target_of, points, target_of

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")
ONE, EPS = tensor(1.0), torch.finfo(torch.float32).eps


def evaluated_by(method, body):
    """The target of `body(x)`, under a flat prior."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
        if method != "trace":
            idle = unrecordable(x.expand(2)) if method == "vmap" else tensor(x.item())
            pyro.factor("idle", 0 * idle)
        body(x)

    target = looped_target_of(model)[0] if method == "loop" else target_of(model)
    assert target.method == method
    return target


def observe(law, value):
    pyro.sample("y", law, obs=tensor(value))


def pair(p):
    return torch.stack([1 - p, p])


# Each has the log density log p, at a tiny p.
RARE = {
    "Bernoulli": lambda p: observe(dist.Bernoulli(p), 1.0),
    "Categorical": lambda p: observe(dist.Categorical(pair(p)), 1),
    "one hot": lambda p: observe(dist.OneHotCategorical(pair(p)), [0.0, 1.0]),
    "Multinomial": lambda p: observe(dist.Multinomial(1, pair(p)), [0.0, 1.0]),
    "Geometric": lambda p: observe(dist.Geometric(p), 0.0),
    "mixture weight": lambda p: observe(
        dist.MixtureSameFamily(dist.Categorical(pair(p)), dist.Poisson(tensor([90.0, 0.0]))), 0.0
    ),
    "factor": lambda p: pyro.factor("f", dist.Bernoulli(p).log_prob(ONE)),
    "logits": lambda p: pyro.factor("f", dist.Binomial(3, p).logits),
}


@pytest.mark.parametrize("method", ["trace", "vmap", "loop"])
@pytest.mark.parametrize("name", RARE)
def test_a_tiny_probability_is_not_clamped(name, method):
    position = points(-18, -25)
    target = evaluated_by(method, lambda x: RARE[name](x.sigmoid()))
    target.audit(position)
    state = target.state(position, grad=True)
    assert target.method == method
    torch.testing.assert_close(state.log_p, position[:, 0], rtol=1e-6, atol=0)
    torch.testing.assert_close(state.grad, torch.ones_like(position), rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", RARE)
def test_nor_is_a_fixed_one(name):
    target = evaluated_by("trace", lambda x: (RARE[name](tensor(1e-11)), pyro.factor("slope", x)))
    assert target.log_p(points(0)).item() == pytest.approx(math.log(1e-11), rel=1e-6)


def near_one(x):
    pyro.factor("f", (1 - SigmoidTransform()(x)).log())
    observe(dist.Bernoulli(x.sigmoid()), 0.0)


def test_nor_is_one_near_one():
    assert evaluated_by("trace", near_one).log_p(points(22)).item() == pytest.approx(-44, rel=1e-6)


def test_an_epsilon_that_survived_would_show(monkeypatch):
    monkeypatch.setattr(precision, "translated", lambda arguments, *_: arguments)
    with pytest.raises(AssertionError):
        test_nor_is_one_near_one()


@pytest.mark.parametrize("method", ["trace", "loop"])
@pytest.mark.parametrize("clamp", [clamp_probs, lambda p: p.clamp(min=EPS, max=1 - EPS)])
def test_the_users_own_clamp_stays(clamp, method):
    def body(x):
        pyro.factor("library", dist.Bernoulli(x.sigmoid()).logits)
        pyro.factor("user", clamp(x.sigmoid()).log())

    assert evaluated_by(method, body).log_p(points(-25)).item() == pytest.approx(
        -25 + math.log(EPS)
    )


def test_a_model_left_in_single_precision_says_when_that_is_too_coarse():
    def body(x):
        observe(dist.Binomial(1e8, x.sigmoid()), 1e8 - 32)

    for method, typical, count in [
        ("loop", points(14.9, 15, 15.1), 1),
        ("loop", points(3, 3 + 1e-7, 3 + 2e-7), 1),
        ("loop", points(1, 2, 3), 0),
        ("trace", points(14.9, 15, 15.1), 0),
    ]:
        target = evaluated_by(method, body)
        target.audit(typical)
        assert ["too few digits" in concern for concern in target.concerns] == [True] * count


COUNTS = tensor([3.0, 5.0, 4.0, 6.0] * 10)


def by_hand(x):
    size = x.exp()
    ways = (size + COUNTS).lgamma() - size.lgamma() - (COUNTS + 1).lgamma()
    pyro.factor(
        "fit", ways + size * (size / (size + 4.5)).log() + COUNTS * (4.5 / (size + 4.5)).log()
    )


def excess_over_the_limit(target):
    """The density rises towards its Poisson limit, since these counts are underdispersed."""
    limit = dist.Poisson(tensor(4.5).double()).log_prob(COUNTS.double()).sum()
    return target.log_p(torch.linspace(5, 80, 150, dtype=torch.float64)[:, None]) - limit


@pytest.mark.parametrize("method", ["trace", "vmap", "loop"])
def test_noise_cannot_raise_a_density_written_by_hand(method):
    excess = excess_over_the_limit(evaluated_by(method, by_hand))
    assert excess.max() < cancellation.ALLOWED_NOISE and excess[4].abs() < 0.1


def test_undiscounted_noise_would(monkeypatch):
    monkeypatch.setattr(cancellation, "_MARGIN", 0.0)
    assert excess_over_the_limit(evaluated_by("trace", by_hand)).max() > 100


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
@pytest.mark.parametrize("sd", [2.0, 20.0])
def test_the_user_is_told_if_the_posterior_reaches_the_noise(sd):
    def model():
        by_hand(pyro.sample("x", dist.Normal(0.0, sd)))

    result = pc.UnbiasedMCMC(model, precision=0.1, seed=0, disable_progbar=True).run()
    assert any("rounding swamps" in warning for warning in result.warnings) == (sd > 10)
