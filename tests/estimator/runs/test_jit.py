"""Runs on the engine: when it is used, that they are right, and what happens when it fails."""

import gc

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.moves.hamiltonian import Hamiltonian
from pyro_coupled.native import kernel as kernels
from pyro_coupled.native import lowering
from pyro_coupled.native.session import Reach
from tests.estimator.runs.cases import (
    assert_same,
    in_blocks,
    init_x,
    location,
    sampler,
    standard_normal,
    walk,
)
from tests.native.native import compiling_nothing
from tests.pilot.answers import Z_LIMIT, assert_mean

SCHEDULE = {"num_pairs": 300, "burn_in": 6, "horizon": 20, "lag": 6}
DATA = torch.tensor([0.4, 1.9, 1.1])


def model(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    pyro.sample(
        "y",
        dist.Normal(loc, pyro.sample("scale", dist.Gamma(4.0, 4.0))).expand(y.shape).to_event(1),
        obs=y,
    )


def run(kernel, data=DATA, **options):
    return pc.UnbiasedMCMC(kernel, seed=0, disable_progbar=True, **SCHEDULE | options).run(data)


def assert_agree(first, second):
    for site, mean in first.mean.items():
        z = (mean - second.mean[site]) / first.stderr[site].hypot(second.stderr[site])
        assert z.abs().max() < Z_LIMIT


WALK = {"proposal": pc.RandomWalk(0.7)}
KERNELS = {
    "automatic": model,
    "whole transition": pc.CoupledMH(model, **WALK),
    "rejection loop": pc.CoupledMH(model, coupling="full", **WALK),
    "trajectory": pc.CoupledHMC(model, step_size=0.3, num_steps=5),
}


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_a_compiled_run_agrees_with_the_plain_one(kernel):
    options = {"num_pairs": 3000, "functions": {"tail": lambda sites: sites["loc"] > 1.5}}
    plain, compiled = (run(kernel, jit_compile=jit, **options) for jit in (False, True))
    assert compiled.settings.compiled and not plain.settings.compiled and gc.isenabled()
    assert_agree(compiled, plain)


def test_a_large_job_is_compiled_by_default(capsys):
    mcmc = pc.UnbiasedMCMC(
        location, precision=0.0004, control_variates=False, seed=0, disable_progbar=True
    )
    result = mcmc.run(DATA)
    assert mcmc._last[0].jit.engine.reach == Reach.TRANSITIONS
    assert_mean(result, "mu", DATA.sum() / 4)
    result.summary()
    assert "Evaluation: trace, compiled to native code" in capsys.readouterr().out


@pytest.fixture
def broken_compiler(monkeypatch):
    def refuse(_):
        raise OSError("no executable memory")

    monkeypatch.setattr(kernels, "addresses", refuse)


def test_a_small_job_never_waits_for_the_compiler(broken_compiler):
    assert (
        not sampler(walk(location), init=lambda n: {"mu": torch.randn(n)})
        .run(DATA)
        .settings.compiled
    )
    pc.meeting_times(walk(log_prob=standard_normal), torch.randn(50, 2), torch.randn(50, 2))


def test_a_failing_compiler_gives_one_warning_and_the_answer(broken_compiler):
    with pytest.warns(pc.PerformanceWarning, match="uncompiled.*no executable memory") as caught:
        result = run(location, jit_compile=True, num_pairs=None, precision=0.03)
    assert len(caught) == 1 and not result.settings.compiled
    assert_mean(result, "mu", DATA.sum() / 4)


def bounded():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("wall", (25 - x * x).sqrt().clamp(max=0))


@pytest.mark.parametrize(
    "name, wrong",
    [
        ("pow", lambda graph, node, x, _: graph.map("mul", graph.map("mul", x, x), 1.00001)),
        ("sqrt", lambda graph, node, x: graph.map("sqrt", graph.map("abs", x))),
    ],
    ids=["in the sixth digit", "only where it is NaN"],
)
def test_wrong_native_code_is_found_before_it_is_used(name, wrong, monkeypatch):
    options = {"seed": 0, "precision": 0.05, "jit_compile": True, "disable_progbar": True}
    assert pc.UnbiasedMCMC(bounded, **options).run().settings.compiled
    monkeypatch.setitem(lowering.RULES, name, wrong)
    with pytest.warns(pc.PerformanceWarning, match="another log_p than plain torch"):
        result = pc.UnbiasedMCMC(bounded, **options).run()
    assert not result.settings.compiled
    assert_mean(result, "x", 0.0)


def test_the_result_does_not_depend_on_what_the_process_has_compiled():
    first = run(model, jit_compile=True)
    with compiling_nothing():
        assert_same(first, run(model, jit_compile=True))


@pytest.mark.parametrize("centre, is_rough", [(1.0, True), (1e5, False)])
def test_single_precision_is_left_where_it_would_cost_acceptance(centre, is_rough):
    def narrow():
        loc = torch.full((3,), centre, dtype=torch.float64)
        pyro.sample("x", dist.Normal(loc, 1e-3).to_event(1))

    options = {"seed": 0, "precision": 0.05, "jit_compile": True, "disable_progbar": True}
    mcmc = pc.UnbiasedMCMC(pc.CoupledHMC(narrow), **options)
    assert_mean(mcmc.run(), "x", centre)
    (move,) = (move for move in mcmc._last[0].move.moves if isinstance(move, Hamiltonian))
    assert move.rough == is_rough


def test_an_operation_with_no_rule_does_not_send_the_model_back():
    def bessel():
        x = pyro.sample("x", dist.Normal(0.5, 1.0))
        pyro.factor("none", torch.special.i0e(x) - torch.special.i0e(-x))

    result = pc.UnbiasedMCMC(bessel, seed=0, jit_compile=True, disable_progbar=True).run()
    assert result.settings.compiled
    assert_mean(result, "x", 0.5)


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
def test_a_model_that_cannot_be_traced_says_so_only_when_asked_to_compile():
    def untraced(z):
        return torch.tensor([-0.5 * row.square().sum().item() for row in z])

    kernel = walk(log_prob=untraced, dim=1)
    assert not sampler(kernel, init=init_x).run().settings.compiled
    with pytest.warns(pc.PerformanceWarning, match="could not be traced"):
        assert not sampler(kernel, init=init_x, jit_compile=True).run().settings.compiled


def test_meeting_times_have_the_plain_law_and_see_a_changed_closure():
    scale = torch.ones(())
    kernel = walk(log_prob=lambda z: standard_normal(z / (2 * scale)))
    x, y = torch.randn(2, 20_000, 3, generator=torch.Generator().manual_seed(0))

    def z_of_gap(first, second):
        gap = (first - second).double()
        return gap.mean().abs() / gap.std() * len(gap) ** 0.5

    found = []
    for _ in range(2):
        a, b = (pc.meeting_times(kernel, x, y, 2, jit_compile=jit, seed=0) for jit in (True, False))
        assert z_of_gap(a, b) < Z_LIMIT
        found.append(a)
        scale /= 4
    assert z_of_gap(*found) > Z_LIMIT


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
@pytest.mark.parametrize("jit_compile", [None, True])
def test_workers_and_a_checkpoint_repeat_a_compiled_run(jit_compile, local_processes, tmp_path):
    def again(**options):
        options |= {"num_pairs": 48, "horizon": 3000, "jit_compile": jit_compile}
        return in_blocks(pc.CoupledHMC(model), **SCHEDULE | options).run(DATA)

    first = again(checkpoint=tmp_path)
    assert first.settings.compiled
    (tmp_path / "block-000002.npz").unlink()
    assert_same(first, again(checkpoint=tmp_path))
    assert_same(first, again(workers=2))
