"""Small runs that are fully specified, so that no test depends on the automatic tuning."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

import pyro_coupled as pc
from pyro_coupled.api.mcmc import with_limits
from pyro_coupled.base import batches
from pyro_coupled.pilot.limits import Limits, SizeLimits

ROOT = Path(__file__).parents[3]
BLOCK = 12
SETTINGS = {"num_pairs": 4 * BLOCK, "burn_in": 3, "horizon": 8, "lag": 2, "seed": 1}
SMALL_BLOCKS = Limits(size=SizeLimits(largest_block=BLOCK))
DATA = torch.tensor([0.5, 1.5, -0.25, 1.0])


def sampler(kernel, **options):
    return pc.UnbiasedMCMC(kernel, **SETTINGS | {"disable_progbar": True} | options)


def in_blocks(kernel, **options):
    """A run as small as these would otherwise fill only one."""
    return with_limits(sampler(kernel, **options), SMALL_BLOCKS)


def walk(model=None, **options):
    return pc.CoupledMH(model, **{"proposal": pc.RandomWalk(1.0)} | options)


def standard_normal(x):
    return -0.5 * (x * x).sum(-1)


def init_x(n):
    return {"x": torch.randn(n, 1)}


def location(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def init_mu(n):
    return {"mu": torch.randn(n)}


class Refresh:
    """Leaves N(0, 1) invariant by drawing afresh with probability `rate`."""

    def __init__(self, rate=0.5):
        self.rate = rate

    def step(self, x):
        return self.couple(x, x)[0]

    def couple(self, x, y):
        fresh, chosen = torch.randn_like(x), torch.rand(len(x), 1) < self.rate
        return torch.where(chosen, fresh, x), torch.where(chosen, fresh, y)


def assert_same(first, second):
    """Everything that the pairs left behind is equal to the bit."""
    assert first.settings == second.settings
    assert [*first.replicates] == [*second.replicates]
    for a, b in zip(batches.leaves(first._record), batches.leaves(second._record), strict=True):
        assert a.dtype == b.dtype and torch.equal(a, b)


def append_line(path, text):
    with open(path, "a") as file:
        file.write(f"{text}\n")


class CountsItsLoads:
    """Stands for a large data set. Each unpickling adds a line to a file."""

    def __init__(self, path):
        self.path = path

    def __setstate__(self, state):
        vars(self).update(state)
        append_line(self.path, "loaded")
