"""Compiled runs. Most record the same graphs but hand them to torch's quick `eager` backend."""

import os
import shutil
import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.graphs import compiling
from pyro_coupled.runs.jit import repays

SCHEDULE = {"num_pairs": 300, "burn_in": 6, "horizon": 20, "lag": 6}
DATA = torch.tensor([0.4, 1.9, 1.1])


def model(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    pyro.sample(
        "y",
        dist.Normal(loc, pyro.sample("scale", dist.Gamma(4.0, 4.0))).expand([3]).to_event(1),
        obs=y,
    )


def run(kernel, data=DATA, **options):
    return pc.UnbiasedMCMC(kernel, seed=0, disable_progbar=True, **SCHEDULE | options).run(data)


@pytest.fixture
def compilations(monkeypatch):
    """The graphs that reach the compiler."""
    graphs, real = [], torch.compile

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(compiling, "_COMPILED", type(compiling._COMPILED)())
    monkeypatch.setattr(torch, "compile", lambda f, **_: real(f, fullgraph=True, backend=backend))
    return graphs


WALK = {"proposal": pc.RandomWalk(0.7)}


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
@pytest.mark.parametrize(
    "kernel",
    [
        model,
        pc.CoupledMH(model, **WALK),
        pc.CoupledMH(model, coupling="full", **WALK),
        pc.CoupledHMC(model, step_size=0.3, num_steps=5),
    ],
    ids=["automatic", "whole transition", "rejection loop", "long trajectory"],
)
def test_a_compiled_run_repeats_the_plain_one(kernel, compilations):
    plain, compiled = (run(kernel, jit_compile=jit) for jit in (False, True))
    assert compiled.settings.compiled and not plain.settings.compiled
    assert 0 < len(compilations) <= 3  # however the batch shrinks
    assert torch.allclose(compiled.replicates["loc"], plain.replicates["loc"])


def test_one_compilation_serves_other_data_and_settings(compilations):
    run(pc.CoupledMH(model, **WALK), jit_compile=True, burn_in=30, horizon=90)
    count, other = len(compilations), pc.CoupledMH(model, proposal=pc.RandomWalk(0.8))
    options = {"burn_in": 35, "horizon": 100, "lag": 9, "num_pairs": 211}
    compiled, plain = (run(other, DATA + 1, jit_compile=jit, **options) for jit in (True, False))
    assert 0 < count == len(compilations)
    assert torch.allclose(compiled.replicates["loc"], plain.replicates["loc"])


def test_a_small_job_never_waits_for_the_compiler(compilations):
    assert not pc.UnbiasedMCMC(model, disable_progbar=True, seed=0).run(DATA).settings.compiled
    cost = pc.CoupledMH(log_prob=lambda z: -z.sum(-1), **WALK)._bind(torch.ones(2, 2)).cost
    assert not compilations and not repays(cost, 10.0) and repays(cost, 1000.0)


def test_a_failing_compiler_gives_one_warning_and_the_same_answer(compilations, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("out of order")

    monkeypatch.setattr(torch, "compile", broken)
    with pytest.warns(pc.PerformanceWarning, match="uncompiled.*out of order") as caught:
        result = run(model, jit_compile=True)
    assert len(caught) == 1 and not result.settings.compiled
    assert torch.equal(result.replicates["loc"], run(model).replicates["loc"])


MEETINGS = """
import warnings, torch, pyro_coupled as pc
kernel = pc.CoupledMH(log_prob=lambda z: -(z * z).sum(-1) / 2, proposal=pc.RandomWalk(1.2))
x, y = torch.randn(2, 20_000, 3, generator=torch.Generator().manual_seed(0))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", pc.PerformanceWarning)
    a, b = (pc.meeting_times(kernel, x, y, jit_compile=jit, seed=int(jit)) for jit in (True, False))
assert torch.distributions.Distribution._validate_args
gap = (a - b).double()
print(sum(w.category is pc.PerformanceWarning for w in caught), float(gap.mean() / gap.std() * 141))
"""


@pytest.mark.parametrize("has_compiler", [True, False])
def test_the_real_compiler_or_its_absence(has_compiler, tmp_path):
    if has_compiler and not shutil.which("g++"):
        pytest.skip("needs a C++ compiler")
    environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    if not has_compiler:
        environment["CXX"] = str(tmp_path / "no-compiler")
    output = subprocess.run(
        [sys.executable, "-c", MEETINGS],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    warnings, z = output.stdout.split()
    assert int(warnings) == (not has_compiler) and abs(float(z)) < 4.5
