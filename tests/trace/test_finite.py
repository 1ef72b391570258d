"""Gradients that autograd leaves NaN, held against central differences."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.base.randomness import seeded
from pyro_coupled.native.session import Engine, running_on
from tests.model.targets.reference import target_of

DOSES = torch.tensor([0.0, 0.0, 0.5, 2.0], dtype=torch.float64)
PLACES = torch.tensor([[0.0, 1.0], [0.5, 0.2], [2.0, -1.0]], dtype=torch.float64)
GAPPY = PLACES.where(PLACES != 0.5, math.nan)
FORMULAS = {
    "a power of zero": lambda a, b: 1 / (1 + (DOSES / a) ** -b),
    "a root that is left out": lambda a, b: torch.where(
        a / 100 < DOSES, b * (DOSES - a / 100).sqrt(), 0.0
    ),
    "a distance of zero": lambda a, b: (
        (((PLACES[:, None] - PLACES) / torch.stack([a, b])) ** 2).sum(-1).sqrt()
    ),
    "a missing covariate": lambda a, b: torch.where(
        GAPPY.isnan().any(1), 0.0, GAPPY @ torch.stack([a, b])
    ),
}


@pytest.mark.parametrize("engine", [None, Engine])
@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_the_gradient_is_that_of_the_density(formula, engine):
    unit = torch.ones((), dtype=torch.float64)

    def model():
        a, b = (pyro.sample(name, dist.LogNormal(0 * unit, 0.5)) for name in "ab")
        pyro.factor("shape", formula(a, b).sin().sum())

    plain = torch.ones(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(formula(*plain).sum(), plain)[0].isnan().any()
    with seeded(0), running_on(engine and engine()):
        target, points = target_of(model), 0.5 * torch.randn(5, 2, dtype=torch.float64)
        assert target.has_gradient
        steps = 1e-6 * torch.eye(2, dtype=torch.float64)
        rises = [target.log_p(points + step) - target.log_p(points - step) for step in steps]
        slopes = torch.stack(rises, 1) / 2e-6
        assert torch.allclose(target.gradient(points), slopes, atol=1e-6)
        assert torch.allclose(target.rough_gradient(points).double(), slopes, atol=1e-2)
