import pytest
import torch
from torch import distributions as td

import pyro_coupled as pc
from tests.api.kernels.examples import coin_and_mean, estimate, far_start, labelled, walk
from tests.couplings.exact import (
    assert_estimate,
    assert_mean,
    correlated,
    normal,
    seeded_float64,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")


class CommonNoise:
    def sample(self, x, y):
        noise = torch.randn_like(x)
        return x + noise, y + noise

    def log_overlap(self, x, y, z):
        return torch.full_like(z[:, 0], -torch.inf)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"log_prob": None}, "exactly one of model, potential_fn and log_prob"),
        ({"model": labelled}, "model and log_prob"),
        ({"log_prob": 3}, "log_prob"),
        ({"dim": 0}, "dim"),
        ({"dim": 2.0}, "dim"),
        ({"log_prob": None, "model": labelled, "dim": 2}, "dim"),
        ({"coupling": "maximal"}, "coupling"),
        ({"coupling": torch.ones(2)}, "coupling"),
        ({"residuals": None}, "residuals"),
        ({"acceptance": "glauber"}, "acceptance"),
        ({"acceptance_coupling": "best"}, "acceptance_coupling"),
        ({"alignment": True}, "alignment"),
        ({"switch_distance": 0}, "switch_distance"),
        ({"proposal": 0.5}, "proposal"),
        ({"proposal": pc.RandomWalk}, "proposal"),
        ({"proposal": td.Normal(0.0, 1.0)}, "proposal"),
        ({"coupling": "full", "alignment": "gcrn"}, "alignment"),
        ({"coupling": "full", "acceptance_coupling": "transport"}, "acceptance_coupling"),
        ({"coupling": "full", "proposal_coupling": CommonNoise()}, "proposal_coupling"),
        ({"alignment": "gcrn", "proposal": pc.Langevin()}, "alignment"),
        ({"alignment": "gcrn", "residuals": "independent"}, "alignment"),
        ({"proposal_coupling": CommonNoise()}, "proposal_coupling .* scale"),
        ({"proposal_coupling": CommonNoise, "proposal": pc.RandomWalk(1.0)}, "proposal_coupling"),
        ({"proposal_coupling": normal, "proposal": pc.RandomWalk(1.0)}, "proposal_coupling"),
    ],
)
def test_bad_options_fail_at_once(options, name):
    with pytest.raises((TypeError, ValueError), match=name):
        pc.CoupledMH(**{"log_prob": normal} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"coupling": "full", "acceptance": "barker"},
        {"proposal": pc.Langevin()},
        {"alignment": "gcrefl"},
        {"alignment": "gcrn", "acceptance_coupling": "transport"},
    ],
    ids=str,
)
def test_tuned_kernels_remove_the_bias_of_a_far_start(options):
    functions = {"product": lambda sites: sites["x"].prod()}
    kernel = pc.CoupledMH(log_prob=correlated, **options)
    result = estimate(kernel, init=far_start, functions=functions)
    assert_estimate(result, "x", 0.0)
    assert_estimate(result, "product", 0.6)


def test_the_far_start_does_bias_a_plain_average():
    chains = pc.coupled_chains(walk(), far_start(2000)["x"], far_start(2000)["x"], 30)
    with pytest.raises(AssertionError):
        assert_mean(chains.x[8:].mean(0), 0.0)


def test_a_single_precision_proposal_serves_a_model():
    wide = td.MultivariateNormal(torch.ones(2).float(), 2 * torch.eye(2).float())
    result = estimate(pc.CoupledMH(coin_and_mean, proposal=pc.Independent(wide)), torch.tensor(2.0))
    assert_estimate(result, "p", 0.6)
    assert_estimate(result, "twice", 2.0)


@pytest.mark.parametrize("coupling", ["full", "conditional"])
def test_discrete_sites_get_their_own_updates(coupling):
    result = estimate(pc.CoupledMH(labelled, proposal=pc.RandomWalk(2.0), coupling=coupling))
    assert_estimate(result, "label", 0.3)
    assert_estimate(result, "z", 0.6)


def test_a_given_scale_is_kept():
    steps = walk(lambda z: 0 * z.sum(-1), 0.01).step(torch.zeros(10_000, 2))
    assert_mean(steps**2, 1e-4)


def test_gradient_alignment_contracts_where_reflection_stalls():
    sds = torch.tensor([1.0, 5.0]).repeat(25)
    x, y = sds * torch.randn(2, 40, 50)
    distances = {}
    for alignment in (None, "gcrn", "gcrefl"):
        kernel = walk(lambda z: normal(z / sds), 0.45, alignment=alignment)
        distances[alignment] = pc.coupled_chains(kernel, x, y, 1500).distance[-1]
    for alignment in ("gcrn", "gcrefl"):
        gain = distances[None] - distances[alignment]
        assert gain.mean() > 4.5 * gain.std() / len(gain) ** 0.5
