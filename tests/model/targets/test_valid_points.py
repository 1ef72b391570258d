"""Starting points behind hard walls."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.model.targets.reference import target_of

SIGNS = torch.arange(30).mul(2.4).cos().sign()
WALLS = {
    "far away": (1, lambda x: x > 40),
    "narrow": (1, lambda x: (x - 0.7).abs() < 1e-3),
    "all positive": (30, lambda x: (x > 0).all()),
    "in order": (12, lambda x: (x.diff() > 0).all()),
    "small ball": (10, lambda x: x.norm() < 0.05),
    "mixed signs": (30, lambda x: x * SIGNS > 0),
}


@pytest.mark.parametrize("name", WALLS)
def test_a_start_is_found(name):
    size, allowed = WALLS[name]

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        pyro.factor("wall", torch.where(allowed(x), 0.0, -math.inf))

    target = target_of(model)
    assert target.method == "trace" and len(target.probes)
    assert all(allowed(x).all() for x in target.probes)


def test_a_latent_number_of_trials_starts_above_the_data():
    def model():
        n = pyro.sample("n", dist.Poisson(5.0))
        pyro.sample("hits", dist.Binomial(n, 0.5), obs=torch.tensor(60.0))

    assert (target_of(model).probes >= 60).all()
