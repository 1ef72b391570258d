import math

import pytest
import torch

from pyro_coupled.base.layout import Layout
from pyro_coupled.base.randomness import seeded
from pyro_coupled.estimator.estimates.record import PairRecord
from pyro_coupled.estimator.estimates.reliability import concerns, frequent_divergences
from pyro_coupled.estimator.estimates.weights import Schedule

PAIRS = 400


@pytest.fixture(autouse=True)
def fixed_seed():
    with seeded(0):
        yield


def found(replicates=None, steps=None, precision=None):
    replicates = (torch.randn(PAIRS, 1) if replicates is None else replicates).double()
    steps = torch.empty(PAIRS).geometric_(0.3).long() if steps is None else steps
    record = PairRecord(
        replicates,
        torch.zeros_like(replicates[0]),
        25 * replicates.square().sum(0),
        10 + steps,
        torch.zeros(1),
        torch.zeros_like(steps),
    )
    layout = Layout.of({f"site{i}": value for i, value in enumerate(replicates[0])})
    return concerns(record, Schedule(10, 50, 10), precision, layout)


def test_healthy_runs_are_quiet():
    laws = (torch.Tensor.normal_, torch.Tensor.exponential_)
    assert not any(found(law(torch.empty(PAIRS, 20)), precision=0.01) for law in laws * 100)


def test_a_rare_event_and_a_constant_are_no_concern():
    rare = (torch.arange(PAIRS) < 2).double()
    assert not found(torch.stack([rare, torch.full_like(rare, 3.0)], 1))


def test_a_tail_with_no_mean_is_nearly_always_noticed():
    runs = [found(torch.empty(PAIRS, 1).cauchy_()) for _ in range(100)]
    assert sum(any("variance of 'site0'" in m for m in messages) for messages in runs) >= 90


def test_a_few_pairs_that_carry_the_variance_are_named():
    replicates = torch.randn(PAIRS, 3)
    replicates[7, 2] = 300
    (message,) = found(replicates)
    assert "'site2'" in message and "burn_in" in message


def test_one_very_late_meeting_is_a_heavy_tail():
    steps = torch.empty(PAIRS).geometric_(0.3).long()
    steps[0] = 900
    (message,) = found(steps=steps)
    assert "heavy-tailed" in message and "900" in message


def test_only_frequent_divergences_that_may_hide_mass_are_a_concern():
    assert not frequent_divergences(0.001, lambda: 0.0)
    assert not frequent_divergences(0.015, lambda: 0.9)
    assert "1.5% of HMC trajectories diverged" in frequent_divergences(0.015, lambda: 0.1)[0]


def test_a_missed_precision_says_how_many_pairs_would_do():
    (message,) = found(precision=0.005)
    assert math.isclose(int(message.split("num_pairs=")[1].split(")")[0]), 4 * PAIRS, rel_tol=0.02)


def test_an_infinite_quantity_is_named():
    replicates = torch.randn(PAIRS, 2)
    replicates[3, 1] = math.inf
    assert "'site1' was NaN or infinite" in found(replicates)[0]
