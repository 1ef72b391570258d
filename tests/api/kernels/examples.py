"""Models with known posteriors, and kernels as a researcher would write them."""

import pyro
import pyro.distributions as dist
import torch

import pyro_coupled as pc
from tests.couplings.exact import correlated


def coin_and_mean(y):
    """Posteriors: p ~ Beta(3, 2) and mu ~ N(y / 2, 1 / 2)."""
    pyro.sample(
        "toss", dist.Bernoulli(pyro.sample("p", dist.Beta(2.0, 2.0))), obs=torch.tensor(1.0)
    )
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.deterministic("twice", 2 * mu)
    pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def labelled():
    """Means: label 0.3 and z 0.6."""
    label = pyro.sample("label", dist.Bernoulli(0.3))
    pyro.sample("z", dist.Normal(2 * label, 1.0))


def walk(log_prob=correlated, scale=1.0, **options):
    return pc.CoupledMH(log_prob=log_prob, proposal=pc.RandomWalk(scale), **options)


def far_start(n):
    return {"x": 2 + torch.randn(n, 2)}


def estimate(kernel, *args, **options):
    """A run so short that, from `far_start`, its answer rests on the bias correction."""
    settings = {"num_pairs": 2000, "burn_in": 8, "horizon": 30, "lag": 8} | options
    mcmc = pc.UnbiasedMCMC(kernel, seed=0, jit_compile=False, disable_progbar=True, **settings)
    return mcmc.run(*args)


class Conditional:
    """Draws one coordinate of `correlated` from its exact conditional law."""

    def __init__(self, column):
        self.column = column

    def law(self, x):
        return dist.Normal(0.6 * x[:, 1 - self.column], 0.8)

    def step(self, x):
        x[:, self.column] = self.law(x).sample()
        return x

    def couple(self, x, y):
        x[:, self.column], y[:, self.column] = pc.maximal_coupling(self.law(x), self.law(y))
        return x, y


class Refresh:
    """With chance 0.2 a fresh draw from N(1, I): meeting times are geometric."""

    def step(self, x):
        return self.couple(x, x)[0]

    def couple(self, x, y):
        coin, fresh = torch.rand(len(x), 1) < 0.2, 1 + torch.randn_like(x)
        return torch.where(coin, fresh, x), torch.where(coin, fresh, y)
