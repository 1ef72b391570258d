"""One model with ever more rows, and one with ever more dimensions."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
from torch import Tensor

from .posteriors import Data, Posterior, regression, regression_data, tensors


def groups(y: Tensor) -> None:
    one = y.new_ones(())
    level = pyro.sample("level", dist.Normal(0.0, 5 * one))
    spread = pyro.sample("spread", dist.HalfNormal(2 * one))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(level, spread)), 0.5), obs=y)


def groups_data(count: int) -> Data:
    return tensors(np.random.default_rng(14).normal(1.0, 1.2, count))


BY_ROWS = {
    f"{10**power:,} rows": Posterior(regression, partial(regression_data, 10**power))
    for power in (3, 4, 5, 6)
}
BY_DIMENSION = {
    f"{count:,} groups": Posterior(groups, partial(groups_data, count))
    for count in (100, 1000, 3000, 10_000)
}
