"""Posteriors whose mass is easy to miss, each held against an exact answer."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.base.randomness import seeded
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.pilot.limits import Limits, SearchLimits
from pyro_coupled.pilot.meter import Meter
from pyro_coupled.pilot.search import survey
from pyro_coupled.pilot.search.density import Density
from pyro_coupled.pilot.search.optimiser import maximise
from tests.model.targets.reference import target_of
from tests.pilot.answers import assert_mean, estimate


def grid_mean(grid, designs, y, prior_sd):
    """Of a parameter uniform on `grid`, when y is normal about designs[i] @ coefficients."""
    precision = designs.mT @ designs + torch.eye(designs.shape[2]) / prior_sd**2
    fit = designs.mT @ y[:, None]
    log_weights = ((fit.mT @ torch.linalg.solve(precision, fit)).flatten() - precision.logdet()) / 2
    return log_weights.softmax(0) @ grid


def hum():
    """A frequency whose peak fills a ten-thousandth of its prior."""
    t = 400 * torch.rand(60)
    y = 2 * (17.3 * t + 1).sin() + torch.randn(60)

    def model():
        rate = pyro.sample("rate", dist.Uniform(0.0, 40.0))
        size = pyro.sample("size", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        wave = size[0] * (rate * t).sin() + size[1] * (rate * t).cos()
        pyro.sample("y", dist.Normal(wave, 1.0).to_event(1), obs=y)

    grid = torch.linspace(17.29, 17.31, 4001)  # elsewhere the density is under e^-30 of its peak
    designs = torch.stack([(grid[:, None] * t).sin(), (grid[:, None] * t).cos()], 2)
    return model, "rate", grid_mean(grid, designs, y, 3.0)


def bright_spot():
    """A narrow source beside a wide, faint one that nearly every climb ends on."""
    x = torch.arange(400.0)
    y = 9 * (-((x - 333.2) ** 2) / 2).exp() + 1.5 * (-((x - 120) ** 2) / 3000).exp()

    def model():
        place = pyro.sample("place", dist.Uniform(0.0, 400.0))
        flux = pyro.sample("flux", dist.Normal(0.0, 10.0))
        image = flux * (-((x - place) ** 2) / 2).exp()
        pyro.sample("y", dist.Normal(image, 1.0).to_event(1), obs=y)

    grid = torch.linspace(330, 336, 3001)
    return (
        model,
        "place",
        grid_mean(grid, (-((x - grid[:, None]) ** 2) / 2).exp()[..., None], y, 10.0),
    )


def two_thresholds():
    """No gradient shows where a level changes, and two places fit."""
    dose = torch.arange(45.0)
    y = torch.cat([torch.zeros(8), torch.full((29,), 1.7), torch.full((8,), 3.3)])

    def model():
        cut = pyro.sample("cut", dist.Uniform(0.0, 44.0))
        level = pyro.sample("level", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        mean = torch.where(dose < cut, level[0], level[1])
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    grid = torch.arange(44.0) + 0.5
    is_below = dose < grid[:, None]
    return model, "cut", grid_mean(grid, torch.stack([is_below, ~is_below], 2).double(), y, 3.0)


def rare_switch():
    """The prior almost never turns it on, and once off its coefficients drift far from any fit."""
    design = torch.randn(80, 5)
    y = design @ torch.full((5,), 0.6) + torch.randn(80)

    def model():
        on = pyro.sample("on", dist.Bernoulli(1e-9))
        beta = pyro.sample("beta", dist.Normal(0.0, 8.0).expand([5]).to_event(1))
        pyro.sample("y", dist.Normal(on * (design @ beta), 1.0).to_event(1), obs=y)

    covariances = (torch.eye(80) + size * design @ design.T for size in (0.0, 64.0))
    off, on = (dist.MultivariateNormal(torch.zeros(80), c).log_prob(y) for c in covariances)
    fitted = torch.linalg.solve(design.T @ design + torch.eye(5) / 64, design.T @ y)
    return model, "beta", (on - off + math.log(1e-9)).sigmoid() * fitted


def rare_component():
    """Its mode lies on no line through the other, since a second site follows it there."""

    def model():
        parts = (
            dist.Categorical(torch.tensor([0.9997, 0.0003])),
            dist.Normal(torch.tensor([0.0, 200.0]), 1.0),
        )
        x = pyro.sample("x", dist.MixtureSameFamily(*parts))
        pyro.sample("y", dist.Normal(2 * x, 1.0))

    return model, "y", 2 * 0.0003 * 200


def far_beyond_the_prior():
    """The main peak lies against a steep wall, so its own size is no guide to how far to look."""
    grid = torch.linspace(-10, 110, 1_200_001)

    def log_factor(x):
        far = math.log(1e-3) - (x - 90).square() / 2 + x.square() / 2
        return torch.logaddexp(torch.nn.functional.logsigmoid(900 * (x - 1)), far)

    def model():
        pyro.factor("shape", log_factor(pyro.sample("x", dist.Normal(0.0, 1.0))))

    return model, "x", (log_factor(grid) - grid.square() / 2).softmax(0) @ grid


CASES = [hum, bright_spot, two_thresholds, rare_switch, rare_component, far_beyond_the_prior]


@pytest.mark.parametrize("case", CASES)
def test_the_mass_is_found(case):
    model, site, exact = case()
    assert_mean(estimate(model), site, exact)


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
def test_a_search_without_scans_or_more_rounds_would_be_caught():
    limits = Limits(SearchLimits(rounds=1, hops=0, attempts=1))
    model, site, exact = hum()
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_mean(estimate(model, limits=limits), site, exact)


def test_mirror_modes_in_high_dimension_are_both_found():
    centre = 2 + torch.rand(150)

    def log_prob(x):
        return torch.logaddexp(*(-((x - sign * centre) ** 2).sum(-1) / 2 for sign in (1, -1)))

    found = survey.search(LogProbTarget(log_prob, torch.zeros(2, 150)), None, Meter())
    assert sorted(found.points[:, 0].sign().tolist()) == [-1, 1] and found.visits.min() > 1


def test_modes_are_weighed_by_mass_and_not_by_height():
    def log_prob(x):
        spike = dist.Normal(1.0, 0.01).log_prob(x).sum(-1) - 30
        return torch.logaddexp(spike, dist.Normal(-1.0, 1.0).log_prob(x).sum(-1))

    starts = torch.ones(1, 10)
    assert log_prob(starts) > log_prob(-starts)
    found = survey.search(LogProbTarget(log_prob, starts), starts, Meter())
    assert torch.allclose(found.points, -starts, atol=0.2)


def test_no_chain_is_started_in_the_neck_of_a_funnel():
    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        effect = pyro.sample("effect", dist.Normal(0.0, scale).expand([40]).to_event(1))
        pyro.sample("y", dist.Normal(effect, 1.0).to_event(1), obs=torch.linspace(-2.5, 2.5, 40))

    assert survey.search(target_of(model), None, Meter()).points[0, 0] > -3


def test_each_seed_draws_from_the_prior_afresh():
    target = target_of(lambda: pyro.sample("x", dist.Normal(50.0, 1.0)))
    first, second = target.spread(), target.spread()
    assert not torch.isin(first.knots, second.knots).any()
    assert abs(first.draws(4000).mean() - 50) < 4.5 / len(first.knots) ** 0.5


@settings(derandomize=True, database=None, max_examples=15, deadline=None)
@given(dim=st.integers(1, 12), seed=st.integers(0, 2**31))
def test_a_badly_scaled_gaussian_is_climbed(dim, seed):
    with seeded(seed):
        sizes, centre = 10 ** (6 * torch.rand(dim) - 3), 10 * torch.randn(dim)
        root = sizes[:, None] * (torch.eye(dim) + torch.randn(dim, dim).tril(-1) / 3)
        law = dist.MultivariateNormal(centre, scale_tril=root)
        starts = torch.randn(4, dim)
        optima = maximise(Density(LogProbTarget(law.log_prob, starts), Meter()), starts)
    assert optima.log_p.max() > law.log_prob(centre) - 0.5


def test_a_thin_oblique_mode_is_not_dropped_for_its_narrow_axes():
    """Along each axis it is so narrow that its rough mass is millions of times too small."""
    width, centres = 6, torch.tensor([[-4.0], [4.0]])
    ridge = torch.linalg.qr(torch.randn(width, width))[0] * torch.tensor([1e-2, 1, 1, 1, 1, 1])
    covariances = torch.stack([0.25 * torch.eye(width), ridge @ ridge.T])

    def model():
        parts = dist.MultivariateNormal(centres.expand(2, width), covariances)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.9, 0.1])), parts))

    assert_mean(estimate(model), "x", -3.2)
