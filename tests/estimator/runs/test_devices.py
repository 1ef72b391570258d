"""The `meta` device has shapes but no values, so a step that runs on it never looks at one."""

from dataclasses import replace
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.api import mcmc
from pyro_coupled.base import batches, devices, randomness
from pyro_coupled.base.randomness import seeded
from pyro_coupled.couplings.proposals.mixture import Mixture
from pyro_coupled.estimator.estimates.weights import Schedule
from pyro_coupled.estimator.runs.blocks import divide
from pyro_coupled.estimator.runs.job import Job, Tally
from pyro_coupled.estimator.runs.memory import check_fits
from pyro_coupled.estimator.runs.slots import line_up
from pyro_coupled.model.evaluation.traced import Traced
from pyro_coupled.model.scales import Dense
from pyro_coupled.moves.discrete import DiscreteSweep
from pyro_coupled.moves.jump import JumpOrWalk
from pyro_coupled.moves.move import Block
from pyro_coupled.trace.batching.cost import Cost
from tests.estimator.runs.cases import DATA, location, sampler, standard_normal, walk
from tests.estimator.runs.host import HostWatch
from tests.pilot.answers import assert_mean, estimate

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
META = torch.device("meta")


def to_meta(item, seen):
    """Moves every tensor that the package's own objects hold, in place where it can."""
    if isinstance(item, torch.Tensor):
        return item.to(META)
    if isinstance(item, list | tuple):
        parts = [to_meta(part, seen) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else type(item)(parts)
    if isinstance(item, dict):
        return {key: to_meta(value, seen) for key, value in item.items()}
    if type(item).__module__.startswith("pyro_coupled") and id(item) not in seen:
        seen[id(item)] = item
        if isinstance(item, Traced):
            item.to(META)
        elif hasattr(item, "__dict__"):
            vars(item).update(to_meta(vars(item), seen))
    return item


def regression():
    weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("rows", 4):
        pyro.sample("y", dist.Normal(weights[0] + weights[1] * DATA, noise), obs=DATA.flip(0))


def labels():
    count = pyro.sample("count", dist.Poisson(3.0))
    with pyro.plate("rows", 4):
        z = pyro.sample("z", dist.Bernoulli(0.4))
        pyro.sample("y", dist.Normal(z + 0.1 * count, 1.0), obs=DATA)


def init_regression(n):
    return {"weights": torch.randn(n, 2), "noise": 0.5 + torch.rand(n)}


def job_of(kernel, **options):
    run = sampler(kernel, num_pairs=2, **options)
    run.run()
    return run._last[0]


def mh(**options):
    functions = {"positive": lambda sites: sites["weights"] > 0}
    return job_of(walk(regression, **options), init=init_regression, functions=functions)


def jump_or_walk():
    job, eye = mh(), torch.eye(3, dtype=torch.float64)
    target, scale = job.move.target, Dense.of(eye)
    mixture = Mixture(eye[0], scale, eye.new_full((2,), 0.5), eye[:2], eye.repeat(2, 1, 1))
    job.jit.move = JumpOrWalk(target, Block.continuous(target), scale, eye[0, 0], mixture, 0.5)
    return job


def sweep():
    job = job_of(walk(labels))
    assert isinstance(job.move, DiscreteSweep)
    return job


JOBS = {
    "standard": lambda: mh(coupling="standard"),
    "conditional": mh,
    "langevin": lambda: mh(proposal=pc.Langevin(0.3 * torch.eye(3))),
    "hmc": lambda: job_of(
        pc.CoupledHMC(
            log_prob=standard_normal, dim=3, step_size=0.5, num_steps=3, momentum="contractive"
        )
    ),
    "jump or walk": jump_or_walk,
    "discrete sweep": sweep,
}


def transitions(job, x, y, tally):
    return (
        job.move.step(x),
        job.move.couple(x, y),
        job.lone_step((x, tally)),
        job.coupled_step(line_up(job.move, x, y, tally)),
    )


@pytest.mark.parametrize("make", JOBS.values(), ids=JOBS)
@torch.no_grad()
def test_transitions_stay_on_their_device_and_never_read_from_it(make):
    job = make()
    with seeded(0):
        x, y = job.starts.states(job.move, 5), job.starts.states(job.move, 5)
        sums, counts = job.centre.new_zeros(5, len(job.centre)), torch.zeros(5, dtype=torch.long)
        inputs = job, x, y, Tally(counts, sums, sums, counts)
        transitions(*inputs)  # records the programs
        with HostWatch() as watch:
            expected = transitions(*inputs)
    assert watch.reads == []
    inputs = to_meta(inputs, {})
    with HostWatch() as watch:
        found = transitions(*inputs)
    assert watch.on_cpu == []
    for mine, theirs in zip(batches.leaves(found), batches.leaves(expected), strict=True):
        assert (mine.device, mine.shape, mine.dtype) == (META, theirs.shape, theirs.dtype)


def test_the_watch_sees_the_reads_of_a_rejection_loop():
    job = mh(coupling="full")
    with seeded(0):
        x, y = job.starts.states(job.move, 5), job.starts.states(job.move, 5)
        with HostWatch() as watch:
            job.move.couple(x, y)
    assert watch.reads and watch.on_cpu


def test_a_device_that_is_not_there_is_refused():
    with pytest.raises(ValueError, match="device 'cuda:99' is not available"):
        pc.UnbiasedMCMC(location, device="cuda:99")


def test_the_default_device_is_for_the_users_tensors_alone(tmp_path):
    seen = set()

    def model():
        seen.add(torch.empty(0).device)
        one = DATA.new_ones(())
        size = pyro.sample("size", dist.Gamma(3 * one, one))
        pyro.sample("label", dist.Categorical(torch.stack([one, size])))

    with META:
        result = estimate(model, checkpoint=tmp_path)
        assert result.get_samples(5)["size"].is_cpu and result.tv_bound(0) > 0
    assert seen == {META}
    assert_mean(result, "size", 3.0)


@pytest.fixture
def meta_lacks_float64(monkeypatch):
    monkeypatch.setattr(devices, "accelerators_in_use", lambda: [META])
    for module in (devices, mcmc):
        monkeypatch.setattr(module, "has_float64", lambda device: device != META)


@pytest.mark.parametrize("device", [None, "cpu"])
def test_the_cpu_stands_in_for_a_device_without_float64(device, meta_lacks_float64):
    def model():
        pyro.sample("x", dist.Gamma(torch.tensor(3.0, device="meta"), torch.ones(()).to(META)))

    assert_mean(estimate(model, device=device), "x", 3.0)
    with pytest.raises(ValueError, match="device 'meta' has no float64.* Leave device unset"):
        estimate(model, device="meta")


class Generators:
    """A second device's, for which the CPU's type of generator serves."""

    def __init__(self):
        self.own = torch.Generator()

    def get_rng_state(self, device):
        return self.own.get_state()

    def set_rng_state(self, state, device):
        self.own.set_state(state)

    def draw(self):
        return torch.rand((), generator=self.own)


@pytest.fixture
def elsewhere(monkeypatch):
    module = Generators()
    monkeypatch.setattr(randomness, "accelerators_in_use", lambda: [torch.device("cpu")])
    monkeypatch.setattr(torch, "get_device_module", lambda device: module)
    return module


def test_every_device_in_use_is_seeded_and_restored(elsewhere):
    before, draws = elsewhere.own.get_state(), []
    for seed in (1, 1, 2):
        with seeded(seed):
            draws.append(elsewhere.draw())
            assert draws[-1] != torch.rand(())
    assert draws[0] == draws[1] != draws[2] and elsewhere.own.get_state().equal(before)


def test_estimate_refuses_a_function_that_draws_on_another_device(elsewhere):
    result = sampler(walk(location), keep_draws=True).run(DATA)
    with pytest.raises(ValueError, match="draws random numbers"):
        result.estimate(lambda sites: sites["mu"] + elsewhere.draw())


def test_memory_is_held_against_the_devices_own(monkeypatch):
    check_fits(10**4, 100, 0, META)
    module = SimpleNamespace(get_device_properties=lambda _: SimpleNamespace(total_memory=2**20))
    monkeypatch.setattr(torch, "meta", module, raising=False)
    with pytest.raises(MemoryError, match="and meta has 0.0 GiB"):
        check_fits(10**4, 100, 0, META)


def test_a_long_run_on_an_accelerator_has_blocks_to_checkpoint(monkeypatch):
    job = replace(mh(), schedule=Schedule(100, 1000, 1000))
    monkeypatch.setattr(Job, "cost", Cost(per_call=1e-3, per_chain=1e-4))
    job.move.target.probes = job.move.target.probes.to(META)
    blocks = divide(job, job.slots, 0)
    assert len(blocks) > 100 and sum(block.size for block in blocks) == job.slots
