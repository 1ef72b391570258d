"""Pairs that meet under one kernel, and are averaged under another whose pairs never would."""

from dataclasses import replace

import pytest
import torch

from pyro_coupled.base.randomness import seeded
from pyro_coupled.estimator.estimates import measures
from pyro_coupled.estimator.estimates.thinning import Thinning
from pyro_coupled.estimator.runs import job as jobs
from pyro_coupled.estimator.runs import slots
from pyro_coupled.estimator.runs.two_kernels import with_averaging
from pyro_coupled.moves.custom import UsersMove
from pyro_coupled.moves.move import Block
from tests.estimator.runs.cases import Refresh, sampler
from tests.estimator.runs.test_job import Countdown, counts, far, without_corrections

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
LENGTH = 5


class Autoregression:
    """Leaves N(0, 1) invariant."""

    def step(self, x):
        return 0.9 * x + 0.19**0.5 * torch.randn_like(x)

    def couple(self, x, y):
        raise AssertionError("the averaging kernel is never coupled")


def two_kernels(meeting, averaging, burn_in, init=far, **options):
    schedule = {"burn_in": burn_in, "horizon": burn_in + LENGTH - 1, "lag": burn_in}
    functions = {"square": lambda sites: sites["x"] ** 2}
    run = sampler(meeting, init=init, functions=functions, **schedule, **options)
    run.run()
    job = run._last[0]
    return with_averaging(job, UsersMove(job.move.target, Block(1), averaging))


def record_of(job, count):
    with seeded(0):
        return job.run(count)


def errors_from_afar(burn_in):
    """Of the first two moments of N(0, 1), in standard errors."""
    record = record_of(two_kernels(Refresh(0.2), Autoregression(), burn_in), 8000)
    return ((record.mean - torch.tensor([0.0, 1.0])) / record.stderr).abs()


@pytest.mark.parametrize("burn_in", [1, 3, 8])
def test_unbiased_from_a_far_start(burn_in):
    assert errors_from_afar(burn_in).max() < 4


def test_averaging_from_the_first_atom_alone_is_caught(monkeypatch):
    monkeypatch.setattr(jobs, "correction_count", without_corrections)
    assert errors_from_afar(3).min() > 8


@pytest.mark.parametrize("steps", [1, 16])
@pytest.mark.parametrize("burn_in", [1, 2, 7])
def test_the_atoms_cancel_a_deterministic_chain_exactly(burn_in, steps, monkeypatch):
    job = two_kernels(Countdown(), Countdown(), burn_in, counts)
    monkeypatch.setattr(jobs.Job, "slots", 5)
    monkeypatch.setattr(slots, "steps_between_looks", lambda device: steps)
    record = record_of(job, 12)
    assert record.replicates.abs().max() < 1e-9
    assert record.meeting_times.tolist() == [burn_in + 3 * i for i in range(12)]


def test_kept_draws_give_the_replicates_and_the_second_moments():
    record = record_of(two_kernels(Refresh(0.2), Autoregression(), 3, keep_draws=True), 200)
    assert record.atoms.chain.shape == (200, LENGTH, 2) and len(record.atoms.pair) > 200
    torch.testing.assert_close(measures.integrate(record.atoms, lambda x: x, 2), record.replicates)
    squares = measures.integrate(record.atoms, lambda x: (x - record.centre) ** 2, 2)
    torch.testing.assert_close(squares.sum(0), record.squares)


def test_a_bounded_sample_is_a_part_of_the_same_chains():
    job = two_kernels(Refresh(0.2), Autoregression(), 3)
    sample = record_of(replace(job, thinning=Thinning(30, 2, 2)), 50).sample
    chains = record_of(replace(job, keep_draws=True), 50).atoms.chain
    assert torch.equal(sample, chains[:30, [2, 4]])
