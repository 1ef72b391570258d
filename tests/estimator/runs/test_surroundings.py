"""A run is the same whatever goes on around it: other threads, and torch's modes."""

import random
import threading
from contextlib import contextmanager, nullcontext

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from tests.estimator.runs.cases import DATA, assert_same, init_mu, location, sampler, walk
from tests.pilot.answers import assert_mean

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning"),
    pytest.mark.filterwarnings("ignore:The model is evaluated one chain"),
]


@contextmanager
def meanwhile(action):
    done = threading.Event()

    def repeat():
        while not done.wait(1e-4):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def looped(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu.item(), 1.0).expand(y.shape).to_event(1), obs=y)


def branching(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu if mu > 0 else 2 * mu, 1.0), obs=y[0])


@pytest.mark.parametrize("model", [location, branching, looped])
def test_another_threads_draws_are_not_the_models(model):
    alone = sampler(walk(model), init=init_mu).run(DATA)
    with meanwhile(lambda: (random.random(), np.random.rand())):
        assert_same(sampler(walk(model), init=init_mu).run(DATA), alone)


def test_another_threads_draws_from_torch_leave_the_answer_right():
    with meanwhile(lambda: torch.rand(1)):
        result = pc.UnbiasedMCMC(location, precision=0.05, disable_progbar=True).run(DATA)
    assert_mean(result, "mu", DATA.sum() / 5)


@pytest.mark.parametrize("other", [lambda: None, random.random], ids=["idle", "drawing"])
def test_the_models_own_draws_are_still_refused(other):
    def noisy(y):
        location(y + np.random.rand())

    with meanwhile(other), pytest.raises(pc.ModelError, match="draws random numbers"):
        sampler(noisy).run(DATA)


def test_an_unseeded_run_in_another_thread_leaves_a_seeded_one_alone():
    alone = sampler(location).run(DATA)
    with meanwhile(lambda: sampler(walk(location), seed=None, init=init_mu).run(DATA)):
        for _ in range(3):
            assert_same(sampler(location).run(DATA), alone)


def regression(x, y):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)


def masked_regression(x, y):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    pyro.factor("y", -(y - x @ beta).square().sum() / 2 + beta[beta > 9].sum())


def runs_of(kind):
    """The data are made here, so that they belong to whatever mode is on."""
    x, y = torch.arange(12.0).view(4, 3).cos(), DATA.double()
    if kind == "log_prob":
        kernel = pc.CoupledHMC(
            log_prob=lambda b: -((b @ x.T - y) ** 2).sum(1) - (b * b).sum(1), dim=3
        )
        return sampler(kernel).run()
    if kind == "potential_fn":
        kernel = pc.CoupledHMC(
            potential_fn=lambda s: (
                (x.double() @ s["b"].double() - y).square().sum() + s["b"] @ s["b"]
            )
        )
        return sampler(kernel, init=lambda n: {"b": torch.randn(n, 3)}).run()
    model = regression if kind == "trace" else masked_regression
    return sampler(pc.CoupledHMC(model, step_size=0.3, num_steps=2), num_pairs=8).run(x, y)


MODES = {
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", dtype=torch.bfloat16),
}


@pytest.mark.parametrize("kind", ["trace", "loop", "log_prob", "potential_fn"])
def test_torchs_modes_change_nothing(kind):
    plain = runs_of(kind)
    for mode in MODES.values():
        with mode():
            before = torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")
            inside = runs_of(kind)
            assert before == (torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu"))
        assert_same(inside, plain)


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_a_kernel_steps_alike_in_every_mode(mode):
    found = []
    for context in (nullcontext, mode):
        with context(), pc.base.randomness.seeded(0):
            matrix = torch.eye(2) + 0.3
            kernel = pc.CoupledHMC(log_prob=lambda x, m=matrix: -(x @ m * x).sum(1))
            found.append(kernel.step(torch.ones(5, 2)))
    assert torch.equal(*found)
