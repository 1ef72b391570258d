"""The `meta` device has shapes but no values, so a step that runs on it never looks at one."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled import batches
from pyro_coupled.moves.discrete import DiscreteSweep
from pyro_coupled.moves.jump import JumpOrWalk
from pyro_coupled.moves.move import Block
from pyro_coupled.proposals.mixture import Mixture
from pyro_coupled.randomness import seeded
from pyro_coupled.runs.job import Tally
from pyro_coupled.runs.seats import line_up
from pyro_coupled.scales import Dense
from pyro_coupled.targets.traced import Traced
from tests.runs.cases import DATA, assert_same, location, sampler, standard_normal, walk
from tests.runs.host import HostWatch

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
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


@needs_cuda
@pytest.mark.parametrize("data_device, device", [("cuda", None), ("cpu", "cuda")])
def test_cuda_gives_the_posterior_mean(data_device, device, tmp_path):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(y.new_zeros(()), 1.0))
        pyro.sample("y", dist.Normal(mu, 1.0).expand([4]).to_event(1), obs=y)

    before = torch.cuda.get_rng_state()
    run = sampler(model, num_pairs=4000, device=device, checkpoint=tmp_path)
    result = run.run(DATA.to(data_device))
    assert result.mean["mu"].is_cuda and torch.equal(torch.cuda.get_rng_state(), before)
    assert abs(result.mean["mu"].cpu() - DATA.sum() / 5) < 4 * result.stderr["mu"].cpu()
    assert_same(run.run(DATA.to(data_device)), result)


@needs_cuda
def test_a_seed_fixes_the_random_numbers_of_cuda():
    device, draws = torch.empty(0, device="cuda").device, []
    for seed in (1, 1, 2):
        with seeded(seed, device):
            draws.append(torch.rand(4, device=device))
    assert torch.equal(draws[0], draws[1]) and not torch.equal(draws[0], draws[2])
