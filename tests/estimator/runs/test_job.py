import random

import numpy as np
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.estimator.runs import job as jobs
from pyro_coupled.estimator.runs import slots
from tests.estimator.runs.cases import (
    Refresh,
    assert_same,
    in_blocks,
    init_x,
    sampler,
    standard_normal,
    walk,
)

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
SCHEDULES = [(0, 0, 1), (0, 5, 1), (2, 6, 3), (4, 4, 2), (1, 3, 7), (0, 12, 5)]


def far(n):
    return {"x": 5 + torch.randn(n, 1, dtype=torch.float64)}


def errors_from_afar(kernel, burn_in, horizon, lag, num_pairs=6000):
    """Of the first two moments of N(0, 1), in standard errors."""
    result = sampler(
        kernel,
        init=far,
        functions={"square": lambda sites: sites["x"] ** 2},
        num_pairs=num_pairs,
        burn_in=burn_in,
        horizon=horizon,
        lag=lag,
    ).run()
    truths = {"x": 0.0, "square": 1.0}
    return [abs(float((result.mean[k] - v) / result.stderr[k])) for k, v in truths.items()]


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    "kernel", [walk(log_prob=standard_normal), Refresh(0.2)], ids=["mh", "own"]
)
def test_unbiased_from_a_far_start(kernel, schedule):
    assert max(errors_from_afar(kernel, *schedule)) < 4


def without_corrections(t, schedule):
    return torch.zeros_like(t)


def as_if_the_lag_were_one(t, schedule):
    burn_in, horizon, lag = schedule
    return ((t - burn_in + lag - 1) // lag).clamp(min=0).minimum(horizon - burn_in + 1)


@pytest.mark.parametrize("wrong", [without_corrections, as_if_the_lag_were_one])
def test_wrong_weights_are_caught(wrong, monkeypatch):
    monkeypatch.setattr(jobs, "correction_count", wrong)
    assert min(errors_from_afar(Refresh(0.2), 2, 6, 3)) > 8


@pytest.mark.parametrize("steps", [1, 16])
@pytest.mark.parametrize("schedule", [(0, 0, 1), (2, 6, 3), (1, 40, 2)])
def test_unbiased_with_refilled_slots_and_rare_looks(schedule, steps, monkeypatch):
    monkeypatch.setattr(jobs.Job, "slots", 500)
    monkeypatch.setattr(slots, "steps_between_looks", lambda device: steps)
    assert max(errors_from_afar(walk(log_prob=standard_normal), *schedule, 3000)) < 4


class Countdown:
    """Falls by one to zero and stays, so every pair's estimate of the mean is exactly zero."""

    def __init__(self):
        self.rows = 0

    def step(self, x):
        self.rows += len(x)
        return (x - 1).clamp(min=0)

    def couple(self, x, y):
        return self.step(x), self.step(y)


def counts(n):
    return {"x": 3 * torch.arange(n, dtype=torch.float64)[:, None]}


@pytest.mark.parametrize("steps", [1, 16])
@pytest.mark.parametrize("burn_in, horizon, lag", SCHEDULES)
def test_the_corrections_cancel_a_deterministic_chain_exactly(
    burn_in, horizon, lag, steps, monkeypatch
):
    monkeypatch.setattr(jobs.Job, "slots", 5)
    monkeypatch.setattr(slots, "steps_between_looks", lambda device: steps)
    schedule = {"burn_in": burn_in, "horizon": horizon, "lag": lag}
    result = sampler(Countdown(), init=counts, num_pairs=12, keep_draws=True, **schedule).run()
    assert result.replicates["x"].abs().max() < 1e-12
    assert result.meeting_times.tolist() == [lag + 3 * i for i in range(12)]
    atoms = result._record.atoms
    means = atoms.chain.mean(1).index_add(0, atoms.pair, atoms.weight[:, None] * atoms.value)
    assert means.abs().max() < 1e-12


def test_the_second_chain_costs_nothing_after_meeting():
    rows = []

    def log_prob(x):
        rows.append(len(x))
        return standard_normal(x)

    run = sampler(walk(log_prob=log_prob), init=far, horizon=30)
    run.run()
    job = run._last[0]
    rows.clear()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        times = job.run(200).meeting_times
    assert times.min() < 30 < times.max()
    assert sum(rows) == 2 * 200 + job.schedule.transitions(times).sum()


def test_a_seed_fixes_the_result_and_another_changes_it():
    first, again, other = (sampler(Refresh(), init=init_x, seed=s).run() for s in (0, 0, 2**70))
    assert_same(first, again)
    assert not torch.equal(first.replicates["x"], other.replicates["x"])


def test_without_a_seed_the_global_generator_decides():
    run = sampler(Refresh(), init=init_x, seed=None).run
    with torch.random.fork_rng():
        torch.manual_seed(3)
        first, second = run(), run()
        torch.manual_seed(3)
        assert_same(run(), first)
    assert not torch.equal(first.replicates["x"], second.replicates["x"])
    assert_same(sampler(Refresh(), init=init_x, seed=second.settings.seed).run(), second)


def process_state():
    generators = (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
    )
    return generators, torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()


def test_the_process_is_left_as_it_was_even_by_a_failure():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = process_state()
        sampler(walk(log_prob=standard_normal), init=init_x).run()
        with pytest.raises(pc.NoMeetingError):
            sampler(Refresh(0.0), init=init_x, max_steps=3).run()
        assert process_state() == before
    finally:
        torch.set_num_threads(threads)


def test_the_progress_bar_counts_pairs_and_can_be_turned_off(capsys, tmp_path):
    for _ in ("first run", "resumed"):
        in_blocks(Refresh(), init=init_x, disable_progbar=False, checkpoint=tmp_path).run()
        out, err = capsys.readouterr()
        assert out == "" and "Pilot" in err and "48/48" in err
    sampler(Refresh(), init=init_x).run()
    assert capsys.readouterr() == ("", "")
