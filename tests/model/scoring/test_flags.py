"""Where a distribution's formula is finite but its density is zero."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms as tf
from torch import tensor

from tests.model.targets.reference import points, target_of


def squashed(a):
    parts = [tf.SigmoidTransform(), tf.AffineTransform(0.0, a + 1)]
    return dist.TransformedDistribution(dist.Normal(0.0, 9.0), [tf.ComposeTransform(parts)])


# Each is possible at a = 0.5, and impossible at a = -0.5.
CASES = {
    "Pareto floor": (lambda a: dist.Pareto(1 - a, 2.0), 1.0),
    "shifted exponential": (
        lambda a: dist.TransformedDistribution(
            dist.Exponential(1.0), [tf.AffineTransform(-a, 1.0)]
        ),
        0.0,
    ),
    "sigmoid range": (squashed, 1.0),
    "too few trials": (lambda a: dist.Binomial(2 * a + 3, 0.5), 3.0),
    "negative Beta parameter": (lambda a: dist.Beta(a - 0.1, 3.0), 0.3),
    "negative BetaBinomial parameter": (lambda a: dist.BetaBinomial(a - 0.1, 3.0, 4), 2.0),
    "negative rate": (lambda a: dist.Poisson(a), 0.0),
    "negative inflated rate": (lambda a: dist.ZeroInflatedPoisson(a, gate=tensor(0.2)), 0.0),
    "negative probability": (lambda a: dist.Bernoulli(a), 0.0),
    "negative class probability": (lambda a: dist.Categorical(torch.stack([a, 1 - a])), 1),
    "negative count probability": (
        lambda a: dist.Multinomial(2, torch.stack([a, 1 - a])),
        [0.0, 2.0],
    ),
    "negative one-hot probability": (
        lambda a: dist.OneHotCategorical(torch.stack([a, 1 - a])),
        [0.0, 1.0],
    ),
    "validated": (lambda a: dist.Normal(0.0, a, validate_args=True), 0.0),
    "covariance": (lambda a: dist.MultivariateNormal(torch.zeros(2), a * torch.eye(2)), [0.0, 1.0]),
    "degrees of freedom": (
        lambda a: dist.Wishart(1 + 4 * a.clamp(min=-0.1), torch.eye(2)),
        [[1.0, 0], [0, 1]],
    ),
}


@pytest.mark.filterwarnings("ignore:Low df")
@pytest.mark.parametrize("name", CASES)
def test_an_impossible_chain_alone_is_rejected(name):
    family, y = CASES[name]

    def model():
        a = pyro.sample("a", dist.Bernoulli(0.5)) - 0.5
        pyro.sample("y", family(a), obs=tensor(y))

    target = target_of(model)
    assert target.method == "trace"
    for evaluator in (target.evaluator, target.evaluator.plain):
        assert evaluator(points(1, 0), ("log_p",))[0].isfinite().tolist() == [True, False]


def test_a_distribution_of_the_users_need_declare_nothing():
    class Bowl(dist.TorchDistribution):
        def __init__(self, loc):
            self.loc = loc
            super().__init__(loc.shape)

        def log_prob(self, value):
            return -((value - self.loc) ** 4)

    def model():
        pyro.sample("y", Bowl(pyro.sample("a", dist.Normal(0.0, 1.0))), obs=tensor(1.0))

    assert target_of(model).log_p(points(1, -1)).diff().item() == pytest.approx(-16)


def test_observed_counts_need_no_total():
    def model():
        p = pyro.sample("p", dist.Dirichlet(torch.ones(2)))
        pyro.sample("y", dist.Multinomial(probs=p, validate_args=False), obs=tensor([3.0, 4.0]))

    assert target_of(model).log_p(points(0)).isfinite()
