"""What `jit_compile=True` does on an accelerator, here on the CPU with torch's `eager` backend."""

import itertools

import pytest
import torch

import pyro_coupled as pc
from tests.estimator.runs.test_jit import KERNELS, WALK, model, run

LENGTHS = itertools.count(3)


@pytest.fixture
def data():
    """Of a new shape each time, since a process keeps what it has compiled."""
    return torch.linspace(0.4, 1.9, next(LENGTHS))


@pytest.fixture
def compilations(monkeypatch):
    """The graphs that reach the compiler."""
    graphs, real = [], torch.compile

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr("pyro_coupled.estimator.runs.jit.uses_engine", lambda _: False)
    monkeypatch.setattr("pyro_coupled.model.evaluation.native.current", lambda: None)
    monkeypatch.setattr(torch, "compile", lambda f, **_: real(f, fullgraph=True, backend=backend))
    return graphs


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_a_compiled_run_repeats_the_plain_one(kernel, data, compilations):
    plain, compiled = (run(kernel, data, jit_compile=jit) for jit in (False, True))
    assert compiled.settings.compiled and not plain.settings.compiled
    assert 0 < len(compilations) <= 3  # however the batch shrinks
    assert torch.allclose(compiled.replicates["loc"], plain.replicates["loc"])


def test_one_compilation_serves_other_data_and_settings(data, compilations):
    run(pc.CoupledMH(model, **WALK), data, jit_compile=True, burn_in=30, horizon=90)
    count, other = len(compilations), pc.CoupledMH(model, proposal=pc.RandomWalk(0.8))
    options = {"burn_in": 35, "horizon": 100, "lag": 9, "num_pairs": 211}
    compiled, plain = (run(other, data + 1, jit_compile=jit, **options) for jit in (True, False))
    assert 0 < count == len(compilations)
    assert torch.allclose(compiled.replicates["loc"], plain.replicates["loc"])


def test_a_failing_compiler_gives_one_warning_and_the_same_answer(data, compilations, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("out of order")

    monkeypatch.setattr(torch, "compile", broken)
    with pytest.warns(pc.PerformanceWarning, match="uncompiled.*out of order") as caught:
        result = run(model, data, jit_compile=True)
    assert len(caught) == 1 and not result.settings.compiled
    plain = run(model, data, jit_compile=False)
    assert torch.equal(result.replicates["loc"], plain.replicates["loc"])
