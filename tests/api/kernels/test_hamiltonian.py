import pytest
import torch

import pyro_coupled as pc
from tests.api.kernels.examples import estimate, far_start, labelled
from tests.couplings.exact import (
    assert_estimate,
    assert_same_law,
    correlated,
    normal,
    quartic,
    rows,
    seeded_float64,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
MOMENTA = pytest.mark.parametrize("momentum", ["shared", "contractive"])


@MOMENTA
def test_each_chain_has_the_law_of_step(momentum):
    kernel = pc.CoupledHMC(log_prob=quartic, step_size=0.5, num_steps=2, momentum=momentum)
    starts = rows((1.0, -0.5), 20_000), rows((-0.3, 0.8), 20_000)
    ends = kernel.couple(*starts)
    assert (ends[0] == ends[1]).all(1).any()
    for start, end in zip(starts, ends, strict=True):
        assert_same_law(end, kernel.step(start))


@MOMENTA
def test_unbiased_from_a_far_start(momentum):
    kernel = pc.CoupledHMC(log_prob=correlated, momentum=momentum)
    result = estimate(kernel, init=far_start, burn_in=0, horizon=3, lag=1)
    assert_estimate(result, "x", 0.0)


def test_given_settings_are_kept_and_discrete_sites_move():
    result = estimate(pc.CoupledHMC(labelled, step_size=0.37, num_steps=3))
    assert "3 steps of 0.37" in result.settings.kernel
    assert_estimate(result, "label", 0.3)


def test_divergences_reach_the_user():
    kernel = pc.CoupledHMC(log_prob=quartic, dim=2, step_size=3.0, num_steps=6)
    with pytest.warns(pc.ReliabilityWarning, match="diverge"):
        estimate(kernel, num_pairs=200)


def test_a_density_that_autograd_cannot_follow_is_flagged():
    kernel = pc.CoupledHMC(
        log_prob=lambda z: normal(z.detach()) + 0 * z.sum(-1), step_size=0.5, num_steps=2
    )
    with pytest.warns(pc.PerformanceWarning, match="Autograd"):
        kernel.step(torch.randn(10, 2))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("step_size", 0),
        ("step_size", "small"),
        ("step_size", torch.nan),
        ("num_steps", 0),
        ("num_steps", 2.5),
        ("momentum", "reflected"),
    ],
)
def test_bad_options_fail_at_once(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        pc.CoupledHMC(log_prob=normal, **{name: value})
