"""Which quantities have no finite variance, from exact draws."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.model.targets.functions import Quantities
from pyro_coupled.pilot.size import heavy_tails
from tests.model.targets.reference import target_of

ONES = torch.ones(100, dtype=torch.float64)


def share_flagged(law, tries=12):
    target = target_of(lambda: pyro.sample("x", law.to_event(1)))
    flags = []
    for _ in range(tries):
        draws = law.sample((1000,))
        positions = target.unconstrain({"x": draws}, len(draws), "x")
        quantities = Quantities(target, draws, {})
        flags.append(heavy_tails.without_variance(target, quantities, positions, draws).all())
    return float(torch.stack(flags).double().mean())


def one_heavy_among_many():
    return dist.InverseGamma(torch.cat([ONES[:1], 8 * ONES[1:]]), 1.0)


def test_one_heavy_element_among_many_is_found():
    assert share_flagged(one_heavy_among_many()) == 1


def test_the_draws_alone_often_miss_it():
    """Its index must stand out from the luckiest of a hundred light tails."""
    found = [heavy_tails.tail_indices(one_heavy_among_many().sample((1000,))) for _ in range(12)]
    luck = 1 + math.sqrt(2 * math.log(len(ONES)))
    assert sum(indices.max() > 0.5 + luck * error for indices, error in found) < 9


@pytest.mark.parametrize(
    "law", [dist.LogNormal(0 * ONES, 1.0), dist.InverseGamma(3 * ONES, 1.0)], ids=["log", "power"]
)
def test_a_long_tail_with_a_variance_is_not(law):
    assert share_flagged(law) == 0


def test_a_bounded_quantity_whose_density_rises_again_is_not():
    def model():
        x = pyro.sample("x", dist.Uniform(0 * ONES[0], 100.0))
        pyro.factor("step", torch.where(x > 99.99999, 0.0, -60.0))

    target = target_of(model)
    # An index that makes the site a suspect, but leaves the verdict to its density.
    draws = 50 + torch.linspace(1e-3, 1, 1000).double()[:, None] ** -0.75 / 4
    assert 0.5 < heavy_tails.tail_indices(draws)[0] < 0.8
    positions = target.unconstrain({"x": draws[:, 0]}, len(draws), "x")
    near, far = (positions.max() + distance * positions.std() for distance in (4, 8))
    scale = 2 * math.log(1e7) / (near + far)  # which puts the step between the two
    given = target, Quantities(target, draws, {}), scale * positions, draws
    assert not heavy_tails.without_variance(*given).any()
