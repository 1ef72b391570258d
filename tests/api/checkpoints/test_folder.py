import inspect
import signal
import subprocess
import sys
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.api.checkpoints.records import FORMATS
from pyro_coupled.api.kernels.kernel import Blueprint
from pyro_coupled.base import storage
from pyro_coupled.estimator.runs import workers
from pyro_coupled.pilot.pilot import Pilot
from tests.estimator.runs.cases import (
    DATA,
    ROOT,
    Refresh,
    assert_same,
    in_blocks,
    init_mu,
    init_x,
    location,
    standard_normal,
    walk,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning"),
    pytest.mark.filterwarnings("ignore::pyro_coupled.PerformanceWarning"),
]
TUNED = {"burn_in": None, "horizon": None, "lag": None}


def contents(folder):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in folder.iterdir()}


@pytest.fixture
def no_pilot(monkeypatch):
    def forbid():
        monkeypatch.delattr(Pilot, "tune")
        monkeypatch.delattr(Pilot, "plan")

    return forbid


STALLS_AFTER_TWO_BLOCKS = """
import signal, sys, torch
import pyro_coupled as pc
from pyro_coupled.estimator.runs import workers
from tests.estimator.runs.cases import DATA, location, in_blocks

def run_block(job, block, run=workers.run_block):
    if block.number == 2:
        print("stalled", flush=True)
        sys.stdin.read()
    return run(job, block)

signal.signal(signal.SIGINT, signal.default_int_handler)
workers.run_block = run_block
torch.manual_seed(5)
tuned = dict.fromkeys(["seed", "burn_in", "horizon", "lag"])
in_blocks(location, checkpoint=sys.argv[1], **tuned).run(DATA)
"""


@pytest.fixture(scope="module")
def unbroken():
    with torch.random.fork_rng():
        torch.manual_seed(5)
        return in_blocks(location, seed=None, **TUNED).run(DATA)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name, count", [("SIGINT", 1), ("SIGKILL", 2)])
def test_a_stopped_run_resumes_to_the_same_result(
    name, count, unbroken, no_pilot, local_processes, tmp_path
):
    command = [sys.executable, "-c", STALLS_AFTER_TWO_BLOCKS, tmp_path]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        assert process.stdout.readline() == "stalled\n", process.stderr.read()
        process.send_signal(getattr(signal, name))
        process.communicate()
    assert process.returncode == -getattr(signal, name)
    before = contents(tmp_path)
    assert sorted(before) == ["block-000000.npz", "block-000001.npz", "outline.npz", "run.npz"]
    no_pilot()
    with torch.random.fork_rng():
        resumed = in_blocks(location, checkpoint=tmp_path, seed=None, workers=count, **TUNED).run(
            DATA
        )
    assert_same(resumed, unbroken)
    assert before.items() < contents(tmp_path).items()


def mixed():
    z = pyro.sample("z", dist.Categorical(torch.ones(3)))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(z.float(), scale.sum()), obs=DATA[0])


def noisy(spread):
    return pc.CoupledPseudoMarginal(
        log_prob=standard_normal,
        log_likelihood=lambda sites: (1 + spread * (torch.rand(len(sites["x"])) - 0.5)).log(),
        proposal=pc.RandomWalk(1.0),
    )


@pytest.mark.parametrize(
    "kernel, options",
    [
        (mixed, TUNED),
        (pc.CoupledHMC(log_prob=standard_normal, dim=3), {"num_pairs": None, "precision": 0.2}),
        (Refresh(), {"init": init_x, "keep_draws": True}),
        (noisy(1.0), {"init": init_x}),
    ],
    ids=["discrete", "precision", "own kernel with draws", "pseudo-marginal"],
)
def test_only_the_missing_blocks_are_run(kernel, options, no_pilot, tmp_path):
    whole = in_blocks(kernel, checkpoint=tmp_path, **options).run()
    (tmp_path / "block-000001.npz").unlink()
    no_pilot()
    for missing in ([1], []):
        with mock.patch.object(workers, "run_block", wraps=workers.run_block) as run_block:
            assert_same(in_blocks(kernel, checkpoint=tmp_path, **options).run(), whole)
        assert [call.args[1].number for call in run_block.call_args_list] == missing


def test_resuming_leaves_the_global_generator_where_a_first_run_does(tmp_path):
    states = []
    for _ in range(2):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            in_blocks(Refresh(), init=init_x, seed=None, checkpoint=tmp_path).run()
            states.append(torch.get_rng_state())
    assert torch.equal(*states)


def with_prior(scale):
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, scale)), 1.0), obs=y[0])

    return model


def closing_over(y):
    return walk(log_prob=lambda x: standard_normal(x) - 1e-3 * ((x - y) ** 2).sum(-1))


def holding(data):
    return walk(lambda: location(data["y"]))


def above(cut):
    return {"f": lambda sites: sites["x"] > cut}


def of_x(kernel=None, **options):
    return kernel or walk(log_prob=standard_normal), (), {"init": init_x} | options


def of_mu(model, *args):
    return walk(model), args, {"init": init_mu}


def mh(**options):
    return of_x(walk(log_prob=standard_normal, **options))


def hmc(**options):
    return of_x(
        pc.CoupledHMC(log_prob=standard_normal, **{"step_size": 0.5, "num_steps": 2} | options)
    )


def at_zero(log_prob):
    return of_x(walk(log_prob=log_prob), init=lambda n: {"x": torch.zeros(n, 1)})


def gibbs(*order):
    kernel = pc.CoupledGibbs({i: walk(log_prob=standard_normal) for i in order})
    return of_x(kernel, init=lambda n: {"x": torch.randn(n, 2)})


def own_proposal(scale):
    return mh(proposal=lambda x: dist.Normal(x, scale).to_event(1))


ROWS = torch.zeros(2000)
OTHER_RUNS = {
    "prior": ("model or data", of_mu(with_prior(1.0), DATA), of_mu(with_prior(1.01), DATA)),
    "sites": ("model", (walk(location), (DATA,), {}), (walk(lambda y: mixed()), (DATA,), {})),
    "argument": ("data", of_mu(location, DATA), of_mu(location, DATA + 1e-6)),
    "one row of a closure": (
        "model or data",
        of_x(closing_over(ROWS)),
        of_x(closing_over(torch.cat([ROWS[1:], torch.tensor([1e-5])]))),
    ),
    "data in an object": (
        "model or data",
        (holding({"y": DATA}), (), {"init": init_mu}),
        (holding({"y": DATA + 0.01}), (), {"init": init_mu}),
    ),
    "density away from the start": (
        "model or data",
        at_zero(standard_normal),
        at_zero(lambda x: 2 * standard_normal(x)),
    ),
    "estimator": ("model or data", of_x(noisy(1.0)), of_x(noisy(0.5))),
    "function": (
        "sites or functions",
        of_x(functions={"f": lambda sites: sites["x"].sin()}),
        of_x(functions={"f": lambda sites: sites["x"].cos()}),
    ),
    "captured threshold": ("functions", of_x(functions=above(9)), of_x(functions=above(10))),
    "written threshold": (
        "functions",
        of_x(functions={"f": lambda sites: sites["x"] > 9.0}),
        of_x(functions={"f": lambda sites: sites["x"] > 9.5}),
    ),
    "init": ("init", of_x(), of_x(init=lambda n: {"x": 1 + torch.randn(n, 1)})),
    "scale": ("kernel", mh(), mh(proposal=pc.RandomWalk(1.1))),
    "proposal": ("kernel", mh(), mh(proposal=pc.Langevin(1.0))),
    "own proposal": ("kernel", own_proposal(1.0), own_proposal(1.1)),
    "coupling": ("kernel", mh(), mh(coupling="standard")),
    "acceptance": ("kernel", mh(), mh(acceptance="barker")),
    "step_size": ("kernel", hmc(), hmc(step_size=0.4)),
    "momentum": ("kernel", hmc(), hmc(momentum="contractive")),
    "order of blocks": ("kernel", gibbs(0, 1), gibbs(1, 0)),
    "own kernel": ("kernel", of_x(Refresh(0.5)), of_x(Refresh(0.7))),
    "own kernel in a cycle": (
        "kernel",
        *(of_x(pc.Compose(walk(log_prob=standard_normal), Refresh(rate))) for rate in (0.5, 0.7)),
    ),
} | {
    name: (name, of_x(), of_x(**{name: value}))
    for name, value in dict(
        seed=2, num_pairs=60, burn_in=2, horizon=9, lag=1, keep_draws=True
    ).items()
}


@pytest.mark.parametrize("difference, first, second", OTHER_RUNS.values(), ids=OTHER_RUNS)
def test_another_run_is_refused_and_changes_nothing(difference, first, second, tmp_path):
    def run(kernel, args, options):
        return in_blocks(kernel, checkpoint=tmp_path, **{"num_pairs": 12} | options).run(*args)

    original, before = run(*first), contents(tmp_path)
    with pytest.raises(pc.StorageError, match=f"differs in {difference}[.] .*own folder"):
        run(*second)
    assert contents(tmp_path) == before
    assert_same(run(*first), original)


def test_the_order_of_keyword_arguments_does_not_matter(tmp_path):
    run = in_blocks(walk(lambda a, b: location(a + b)), init=init_mu, checkpoint=tmp_path).run
    assert_same(run(a=DATA, b=1.0), run(b=1.0, a=DATA))


def test_moves_may_draw_their_random_numbers_differently_in_a_later_release(tmp_path, monkeypatch):
    run = in_blocks(walk(location), init=init_mu, checkpoint=tmp_path).run
    before = run(DATA).replicates["mu"]
    (tmp_path / "block-000003.npz").unlink()
    monkeypatch.setattr(
        "pyro_coupled.moves.metropolis.log_uniform_like", lambda row: torch.rand_like(row).log()
    )
    after = run(DATA).replicates["mu"]
    assert torch.equal(after[:36], before[:36]) and not torch.equal(after, before)


@pytest.mark.parametrize(
    "kernel", [walk(log_prob=standard_normal), noisy(1.0), pc.CoupledHMC(location)]
)
def test_every_option_of_a_kernel_is_compared(kernel):
    seen_otherwise = {"model", "potential_fn", "log_prob", "dim", "log_likelihood"}
    options = set(inspect.signature(type(kernel)).parameters) - seen_otherwise
    assert options <= set(Blueprint.of(kernel).options)


def test_a_private_generator_is_refused_since_a_resumed_run_would_repeat_it(tmp_path):
    generator = np.random.default_rng(0)
    with pytest.raises(ValueError, match="generator of its own"):
        init = lambda n: {"x": torch.tensor(generator.random((n, 1)))}  # noqa: E731
        in_blocks(Refresh(), init=init, checkpoint=tmp_path).run()
    assert not contents(tmp_path)


def run_in(folder):
    return in_blocks(Refresh(), init=init_x, checkpoint=folder).run()


@pytest.mark.parametrize("name", ["run.npz", "block-000002.npz"])
def test_a_truncated_file_is_named(name, tmp_path):
    run_in(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(pc.StorageError, match=f"{name} is truncated"):
        run_in(tmp_path)


def test_a_checkpoint_of_a_later_release_is_refused(tmp_path):
    with mock.patch.object(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1):
        run_in(tmp_path)
    with pytest.raises(pc.StorageError, match="Upgrade"):
        run_in(tmp_path)


@pytest.mark.parametrize("source", ["other/block-000001.npz", "own/block-000000.npz"])
def test_a_misplaced_block_is_refused(source, tmp_path):
    run_in(tmp_path / "own"), run_in(tmp_path / "other")
    (tmp_path / "own/block-000001.npz").write_bytes((tmp_path / source).read_bytes())
    with pytest.raises(pc.StorageError, match="block-000001.npz"):
        run_in(tmp_path / "own")


def test_what_is_not_a_checkpoint_folder_is_refused(tmp_path):
    run_in(tmp_path)
    (tmp_path / "run.npz").unlink()
    with pytest.raises(pc.StorageError, match="no run.npz"):
        run_in(tmp_path)
    with pytest.raises(ValueError, match="must be a folder"):
        run_in(tmp_path / "block-000000.npz")
    with pytest.raises(TypeError, match="path of a folder"):
        run_in(True)


def test_the_larger_max_steps_that_an_error_asks_for_resumes(no_pilot, tmp_path):
    whole = in_blocks(Refresh(0.3), init=init_x, max_steps=1000).run()
    with pytest.raises(pc.NoMeetingError):
        in_blocks(Refresh(0.3), init=init_x, max_steps=2, checkpoint=tmp_path).run()
    no_pilot()
    assert_same(
        in_blocks(Refresh(0.3), init=init_x, max_steps=1000, checkpoint=tmp_path).run(), whole
    )
    (tmp_path / "block-000001.npz").unlink()
    assert in_blocks(Refresh(0.3), init=init_x, checkpoint=tmp_path).run().settings.max_steps > 1000


@pytest.mark.parametrize("first", [True, False])
def test_a_run_resumes_with_another_jit_compile(first, no_pilot, tmp_path):
    whole = in_blocks(location, jit_compile=first, checkpoint=tmp_path).run(DATA)
    (tmp_path / "block-000003.npz").unlink()
    no_pilot()
    resumed = in_blocks(location, jit_compile=not first, checkpoint=tmp_path).run(DATA)
    assert resumed.settings.compiled != first
    assert torch.equal(resumed.replicates["mu"][:36], whole.replicates["mu"][:36])


@pytest.mark.parametrize("has_links", [True, False])
def test_a_run_that_is_overtaken_joins_the_other(has_links, tmp_path, monkeypatch):
    def run():
        return in_blocks(location, seed=None, checkpoint=tmp_path).run(DATA)

    def overtaken(*args):
        monkeypatch.setattr(Pilot, "plan", plan)
        others.append(run())
        return plan(*args)

    plan, others = Pilot.plan, []
    monkeypatch.setattr(Pilot, "plan", overtaken)
    if not has_links:
        monkeypatch.setattr("os.link", mock.Mock(side_effect=PermissionError))
    assert_same(run(), others[0])
    assert_same(run(), others[0])


def test_a_tilde_is_the_home_folder_unless_a_run_is_stored_under_that_name(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    first = in_blocks(Refresh(), init=init_x, checkpoint="~/run").run()
    first.save("~/result.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert_same(pc.Result.load("~/result.npz"), first)
    (tmp_path / "home").rename(tmp_path / "~")
    (tmp_path / "~" / "run" / "block-000001.npz").unlink()
    assert_same(in_blocks(Refresh(), init=init_x, checkpoint="~/run").run(), first)
    assert_same(pc.Result.load("~/result.npz"), first)
    assert [path.name for path in tmp_path.iterdir()] == ["~"]


def test_a_folder_that_cannot_be_written_is_refused_before_the_pilot(no_pilot, tmp_path):
    no_pilot()
    denied = PermissionError(13, "Permission denied")
    with mock.patch("tempfile.TemporaryFile", side_effect=denied):
        with pytest.raises(PermissionError, match="checkpoint must be a folder that can be"):
            in_blocks(location, checkpoint=tmp_path).run(DATA)


@pytest.mark.parametrize("name", FORMATS)
def test_the_format_of_a_record_holds_all_of_it(name):
    kind, attributes = FORMATS[name]
    assert {*attributes.values()} == {*inspect.signature(kind).parameters}
