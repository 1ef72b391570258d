"""When part of a posterior is out of the chains' reach, the user is told."""

import math
import warnings
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

import pyro_coupled as pc
from pyro_coupled.pilot.limits import Limits, SearchLimits, TrialLimits
from pyro_coupled.pilot.meter import Meter
from pyro_coupled.pilot.search import survey
from pyro_coupled.pilot.verify.verification import verify
from pyro_coupled.pilot.warmup.adaptation import adapt
from tests.model.targets.reference import target_of
from tests.pilot.answers import assert_mean, estimate

SCORES = torch.tensor([-3.4, 2.1, 0.3, -1.2, 3.9, 1.1, -2.6, 0.4], dtype=torch.float64)


def schools(prior, scores=SCORES):
    def model():
        log_scale = pyro.sample("log_scale", prior)
        centre = pyro.sample("centre", dist.Normal(0.0, 2.0))
        with pyro.plate("schools", len(scores)):
            effect = pyro.sample("effect", dist.Normal(centre, log_scale.exp()))
            pyro.sample("y", dist.Normal(effect, 1.0), obs=scores)

    return model


def exact_log_scale(sd, scores):
    grid = torch.linspace(-6 * sd, 8, 20_001)
    variances = (1 + (2 * grid).exp())[:, None, None] * torch.eye(len(scores)) + 4
    likelihood = dist.MultivariateNormal(torch.zeros(len(scores)), variances).log_prob(scores)
    return (likelihood - (grid / sd) ** 2 / 2).softmax(0) @ grid


def warnings_of(model, **options):
    with pytest.warns(pc.ReliabilityWarning):
        return estimate(model, **options)


def test_a_plateau_that_holds_mass_is_named():
    assert exact_log_scale(2000.0, SCORES) < -50
    result = warnings_of(schools(dist.Normal(0.0, 2000.0)))
    assert "does not fall off along site 'log_scale'" in result.warnings[0]


def test_an_improper_plateau_is_named_however_low_it_lies():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    assert "along site 'log_scale'" in warnings_of(schools(flat, 1.5 * SCORES)).warnings[0]


def test_a_plateau_without_mass_is_no_concern():
    model = schools(dist.Normal(0.0, 50.0), 3 * SCORES)
    assert_mean(estimate(model), "log_scale", exact_log_scale(50.0, 3 * SCORES))


def table_with_margins():
    cells = pyro.sample("cells", dist.Poisson(torch.tensor([[9.0, 3.0], [4.0, 8.0]])).to_event(2))
    is_right = (cells.sum(0) == 40).all() & (cells.sum(1) == 40).all()
    pyro.factor("margins", torch.where(is_right, 0.0, -math.inf))


def test_values_that_only_a_joint_change_reaches_are_named():
    init = {"init": lambda n: {"cells": torch.full((n, 2, 2), 20.0)}, "max_steps": 300}
    with pytest.raises((pc.ReliabilityWarning, pc.NoMeetingError), match="'cells'"):
        estimate(table_with_margins, **init)


def test_values_that_the_data_force_are_no_concern():
    seen = torch.tensor([1.0, 1.0, 1.0, 0.0])

    def model():
        with pyro.plate("ponds", 4):
            occupied = pyro.sample("occupied", dist.Bernoulli(0.5))
            pyro.factor("seen", torch.where(seen > occupied, -math.inf, -occupied * (1 - seen)))

    result = estimate(model)
    assert result.mean["occupied"][:3].tolist() == [1, 1, 1]
    assert abs(result.mean["occupied"][3] - 1 / (1 + math.e)) < 4.5 * result.stderr["occupied"][3]


def two_wells():
    x = pyro.sample("x", dist.Normal(0.0, 5.0))
    pyro.factor("wells", -20 * (x.abs() - 3) ** 2)


def on_the_right(n):
    return {"x": 3 + 0.1 * torch.randn(n)}


LITTLE_PATIENCE = Limits(trials=TrialLimits(joining_seconds=0.2))


@pytest.mark.parametrize(
    "kernel", [pc.CoupledHMC(two_wells), pc.CoupledMH(two_wells, proposal=pc.RandomWalk(0.3))]
)
def test_a_kernel_that_cannot_reach_a_mode_says_so_and_so_do_its_bounds(kernel, tmp_path):
    result = warnings_of(kernel, limits=LITTLE_PATIENCE, init=on_the_right)
    assert "did not join" in result.warnings[0] and "'x'" in result.warnings[0]
    result.save(tmp_path / "result.npz")
    for stored in (result, pc.Result.load(tmp_path / "result.npz")):
        for bound in (stored.tv_bound, stored.wasserstein_bound):
            with pytest.warns(pc.ReliabilityWarning, match="This bound sees only.*did not join"):
                bound(5)
        with pytest.warns(pc.ReliabilityWarning, match="This bound sees only"):
            stored.mixing_time(0.1)


def test_the_automatic_kernel_reaches_it_from_the_same_starts():
    assert_mean(estimate(two_wells, init=on_the_right), "x", 0.0)


@pytest.mark.parametrize("initial_params", [None, {"x": torch.tensor(3.0, dtype=torch.float64)}])
def test_pyros_own_driver_is_warned_too(initial_params):
    kernel = pc.CoupledMH(two_wells, proposal=pc.RandomWalk(0.3))
    mcmc = MCMC(kernel, 5, 0, initial_params=initial_params, disable_progbar=True)
    with pytest.warns(pc.ReliabilityWarning, match="did not join"):
        mcmc.run()


def test_a_schedule_that_is_too_short_for_a_slow_crossing_is_warned_of():
    def log_prob(x):
        return -((x.abs() - 3.2) ** 2).sum(-1) / 2

    kernel = pc.CoupledMH(log_prob=log_prob, proposal=pc.RandomWalk(0.8))
    options = {"init": lambda n: {"x": torch.full((n, 1), 3.2)}, "num_pairs": 20}
    result = warnings_of(kernel, burn_in=1, horizon=5, lag=1, **options)
    assert "steps to join the posterior" in result.warnings[0]


def test_verification_finds_what_a_broken_search_left_out():
    target, meter = target_of(two_wells), Meter()
    found = survey.search(target, None, meter)
    fields = ("points", "sizes", "roots", "log_masses", "is_peak", "visits")
    one = replace(found, **{name: getattr(found, name)[:1] for name in fields})
    whole, half = (verify(adapt(target, s, meter, True), s.spread, meter) for s in (found, one))
    assert not whole.needs_search and not whole.concerns
    assert half.needs_search and half.concerns and half.leads[0] * one.points[0] < 0


def test_a_density_too_rugged_to_search_is_named():
    def model():
        x = pyro.sample("x", dist.Uniform(0.0, 1.0))
        pyro.factor(
            "comb", 40 * ((1e6 * x).sin() + (1.7320508e6 * x).sin() + (2.71828e6 * x).sin())
        )

    found = survey.search(target_of(model), None, Meter(limits=Limits(SearchLimits(seconds=0.0))))
    assert len(found.concerns) == 1 and "'x'" in found.concerns[0]


def test_a_density_that_raises_away_from_the_starts_still_runs():
    def log_prob(x):
        if (x.abs() > 9).any():
            raise OverflowError("out of range")
        return -(x * x).sum(-1) / 2

    kernel = pc.CoupledMH(log_prob=log_prob, proposal=pc.RandomWalk(0.5))
    with pytest.warns(pc.ReliabilityWarning, match="could not search.*OverflowError"):
        result = estimate(kernel, init=lambda n: {"x": torch.randn(n, 1)})
    assert_mean(result, "x", 0.0)


def test_the_shelf_that_a_vague_prior_leaves_in_a_neck_is_found_or_warned_of():
    y, noise = torch.tensor([62.0, 25, -10, 20, -5, 0, 48, 33]), 12.0

    def model():
        variance = pyro.sample("variance", dist.InverseGamma(1e-3, 1e-3))
        pyro.deterministic("log", variance.log())
        centre = pyro.sample("centre", dist.Normal(0.0, 1e4))
        with pyro.plate("groups", len(y)):
            pyro.sample(
                "y",
                dist.Normal(pyro.sample("own", dist.Normal(centre, variance.sqrt())), noise),
                obs=y,
            )

    logs = torch.linspace(-14, 30, 4001)
    total, squares = logs.exp() + noise**2, (y - y.mean()).square().sum()
    heights = -1e-3 * (logs + (-logs).exp()) - (len(y) - 1) / 2 * total.log() - squares / total / 2
    assert 0.003 < heights.softmax(0)[logs < 2].sum() < 0.05
    for seed in range(2):
        with warnings.catch_warnings(action="ignore"):
            result = pc.UnbiasedMCMC(model, sites=["log"], seed=seed, disable_progbar=True).run()
        error = (result.mean["log"] - heights.softmax(0) @ logs).abs()
        assert result.warnings or error < 4.5 * result.stderr["log"]


def squarings(count):
    """Each level is the last one squared, so the ridge bends ever more sharply above 1."""

    def model():
        level = pyro.sample("seed", dist.Normal(0.6, 0.25))
        for number in range(count):
            level = pyro.sample(
                f"level_{number}", dist.Normal(level**2, 0.05).expand([2]).to_event(1)
            )
        pyro.sample("y", dist.Normal(level.sum(), 1000.0), obs=torch.tensor(0.0))

    return model


def test_a_ridge_that_no_trajectory_follows_is_reported():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.ReliabilityWarning)
        result = estimate(squarings(3), num_pairs=64, max_steps=10**6)
    assert any("did not reach" in doubt for doubt in result.warnings)


def test_a_ridge_that_chains_do_follow_is_not():
    result = estimate(squarings(1))
    assert_mean(result, "level_0", 0.6**2 + 0.25**2)
