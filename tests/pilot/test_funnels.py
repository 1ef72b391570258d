"""Funnels that no change of centring straightens, each against an exact answer."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints

import pyro_coupled as pc
from pyro_coupled.api.kernels.composite import Automatic
from pyro_coupled.api.kernels.kernel import Blueprint
from pyro_coupled.api.kernels.source import Source
from pyro_coupled.model.scales import Diagonal
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.pilot.geometry import Geometry
from pyro_coupled.pilot.limits import Limits, TrialLimits, WarmupLimits
from pyro_coupled.pilot.meter import Meter
from pyro_coupled.pilot.pilot import Pilot
from pyro_coupled.pilot.warmup.funnels import tail_points
from tests.estimator.runs.cases import assert_same
from tests.model.targets.reference import target_of
from tests.pilot.answers import Z_LIMIT, assert_mean, estimate

STEPS = 40
LEVELS = 0.3 * torch.arange(STEPS).double().mul(0.2).sin() + torch.arange(STEPS).square().cos()
TIMES = torch.arange(1.0, STEPS + 1).double()
UNIT_WALK = TIMES.minimum(TIMES[:, None])  # its covariance
HITS = torch.tensor([0, 0, 12, 12, 0, 11, 0, 12, 0, 0, 12, 0, 12, 0], dtype=torch.float64)


def flat(size):
    return dist.ImproperUniform(constraints.real_vector, (), (size,))


def neals_funnel():
    log_variance = pyro.sample("v", dist.Normal(0.0, 3.0))
    x = pyro.sample("x", flat(12))
    pyro.factor("prior", dist.Normal(0.0, (log_variance / 2).exp()).log_prob(x).sum())


def centred_walk():
    log_step = pyro.sample("log_step", dist.Normal(LEVELS.new_tensor(-2.5), 1.0))
    path = pyro.sample("path", flat(STEPS)).double()
    moves = path.diff(prepend=torch.zeros_like(path[:1]))
    pyro.factor("walk", dist.Normal(0.0, log_step.exp()).log_prob(moves).sum())
    pyro.sample("y", dist.Normal(path, 0.7).to_event(1), obs=LEVELS)


def law_of_log_step():
    grid = torch.linspace(-9, 2, 1500).double()
    covariances = (2 * grid).exp()[:, None, None] * UNIT_WALK
    law = dist.MultivariateNormal(0 * LEVELS, covariances + 0.49 * torch.eye(STEPS))
    return grid, (law.log_prob(LEVELS) - (grid + 2.5) ** 2 / 2).softmax(0)


def exact_log_step():
    grid, masses = law_of_log_step()
    return masses @ grid


def walks_given(log_step, count):
    precision = UNIT_WALK.inverse() / (2 * log_step).exp() + torch.eye(STEPS) / 0.49
    mean = torch.linalg.solve(precision, LEVELS / 0.49)
    paths = dist.MultivariateNormal(mean, precision_matrix=precision).sample((count,))
    return torch.cat([log_step.expand(count, 1), paths], 1)


def sparse_rates():
    log_size = pyro.sample("log_size", dist.Normal(HITS.new_tensor(-2.0), 1.5))
    with pyro.plate("sites", len(HITS)):
        rate = pyro.sample("rate", dist.Beta(log_size.exp(), log_size.exp()))
        pyro.sample("hits", dist.Binomial(12, rate), obs=HITS)


def exact_log_size():
    grid = torch.linspace(-12, 3, 3000).double()
    size = grid.exp()[:, None]
    likelihood = dist.BetaBinomial(size, size, 12).log_prob(HITS).sum(1)
    return (likelihood - ((grid + 2) / 1.5) ** 2 / 2).softmax(0) @ grid


@pytest.mark.parametrize(
    "model, site, exact",
    [
        (neals_funnel, "v", lambda: 0.0),
        (centred_walk, "log_step", exact_log_step),
        (sparse_rates, "log_size", exact_log_size),
    ],
)
def test_a_funnel_is_straightened(model, site, exact):
    result = estimate(model, sites=[site])
    assert "rescaled" in result.settings.kernel and result.settings.burn_in < 30
    assert_mean(result, site, exact())


def test_without_the_map_the_same_funnel_is_not_solved():
    limits = Limits(warmup=WarmupLimits(misfit_left=0.0))
    with pytest.raises((pc.ReliabilityWarning, pc.NoMeetingError)):
        estimate(neals_funnel, limits=limits, sites=["v"], max_steps=400)


def share_stuck_in_the_neck(seed, warmup):
    """Of exact draws at the scale's lowest thousandth, after ten steps of the tuned HMC."""
    limits = Limits(warmup=warmup, trials=TrialLimits(good_jump_rate=math.inf))
    plain = target_of(centred_walk)
    parts = Blueprint.of(Automatic(Source(centred_walk))).parts(plain)
    tuned = Pilot(seed, meter=Meter(limits=limits)).tune(plain, parts)
    (grid, masses), move, target = law_of_log_step(), tuned.move, tuned.target
    neck, edge = grid[torch.searchsorted(masses.cumsum(0), torch.tensor([0.001, 0.005]))]
    state = move.start(target.positions_of(walks_given(neck, 200)))
    for _ in range(10):
        state = move.step(state)[0]
    return float((target.rescaling.image(state.position).position[:, 0] < edge).double().mean())


def test_chains_leave_a_neck_that_the_pilots_draws_hardly_reach():
    assert all(share_stuck_in_the_neck(seed, WarmupLimits()) < 0.05 for seed in range(3))


def test_they_stick_there_if_the_map_is_fitted_to_points_that_fall_back():
    unheld = WarmupLimits(held_speed=1.0)
    assert not all(share_stuck_in_the_neck(seed, unheld) < 0.05 for seed in range(3))


def test_a_gaussian_is_left_as_it_is():
    law = dist.MultivariateNormal(torch.zeros(150), 0.5 + 0.5 * torch.eye(150))
    assert "rescaled" not in estimate(lambda: pyro.sample("x", law)).settings.kernel


def test_a_rescaled_run_resumes_and_takes_starting_values(tmp_path):
    def init(count):
        return {"v": torch.randn(count), "x": torch.randn(count, 12)}

    options = {"sites": ["v"], "init": init, "checkpoint": tmp_path}
    result = estimate(neals_funnel, **options)
    assert "rescaled" in result.settings.kernel
    assert_mean(result, "v", 0.0)
    max(tmp_path.glob("block-*")).unlink()
    assert_same(estimate(neals_funnel, **options), result)


def test_a_start_is_found_within_chained_constraints():
    def model():
        x = pyro.sample("x", dist.Uniform(0.0, 100.0).expand([8]).to_event(1))
        gaps = x.diff(prepend=x.new_full((1,), 60.0))
        pyro.factor("walls", torch.where((gaps > 0) & (gaps < 0.5), 0.0, -math.inf).sum())

    assert_mean(estimate(model, precision=0.05), "x", 60 + 0.25 * torch.arange(1, 9))


def test_a_site_with_no_variance_is_named_and_does_not_size_the_run():
    def model():
        pyro.sample("local", dist.HalfCauchy(torch.ones(10)).to_event(1))
        pyro.sample("x", dist.Gamma(3.0, 1.0))

    with pytest.warns(pc.ReliabilityWarning, match="variance of 'local' appears to be infinite"):
        result = estimate(model)
    assert len(result.warnings) == 1 and result.settings.num_pairs < 1000
    assert_mean(result, "x", 3.0)


def test_tail_points_lie_about_draws_that_have_left_the_maps_centre():
    target = LogProbTarget(lambda x: -0.5 * (x - 20).square().sum(-1), torch.full((1, 3), 20.0))
    draws, labels = 20 + torch.randn(4000, 3), torch.zeros(4000, dtype=torch.long)
    geometry = Geometry(draws, labels, Diagonal(torch.ones(3)), 0.8)
    held = tail_points.in_the_tails(target, geometry, torch.tensor([0]), Meter())[:, 0]
    error = 2 / 128**0.5  # of the mean of that many chains, with an sd of 2
    assert abs(held.mean() - 20) < Z_LIMIT * error and abs(held.std() - 2) < Z_LIMIT * error
