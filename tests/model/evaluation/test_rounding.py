"""Epsilons of single precision, which a model is not to keep."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import tensor
from torch.distributions.transforms import SigmoidTransform
from torch.distributions.utils import clamp_probs

from pyro_coupled.trace.passes import promotion as precision
from tests.model.evaluation.test_audited import unrecordable
from tests.model.targets.reference import looped_target_of, points, target_of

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
