"""A model with much data is evaluated a few chains at a time, so that its memory is bounded."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.model.evaluation.traced import Traced
from pyro_coupled.native.program import Compiled
from pyro_coupled.native.session import Engine, running_on
from tests.model.targets.reference import target_of

ROWS, FEW = 2**20, 8  # so much data that only a few chains fit at once


def regression(link):
    x = torch.linspace(0.1, 1.0, ROWS, dtype=torch.float64)

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.factor("fit", -link(slope * x).square().mean())

    return model


@pytest.mark.parametrize("link", [torch.tanh, torch.special.i0e], ids=["native", "partly in torch"])
def test_no_batch_is_large_while_native_code_is_audited_and_used(link, monkeypatch):
    target = target_of(regression(link))
    points = torch.linspace(-2, 2, FEW + 2, dtype=torch.float64)[:, None]
    known = target.log_p(points)
    sizes, evaluate, run = [], Traced.evaluate, Compiled.__call__

    def plainly(self, rows, names):
        sizes.append(len(rows))
        return evaluate(self, rows, names)

    def natively(self, tensors):
        if not self.program.is_one_kernel:  # which takes its chains a few at a time by itself
            sizes.append(len(tensors[0]))
        return run(self, tensors)

    monkeypatch.setattr(Traced, "evaluate", plainly)
    monkeypatch.setattr(Compiled, "__call__", natively)
    engine = Engine()
    with running_on(engine):
        torch.testing.assert_close(target.log_p(points), known)
        assert target.evaluator.is_one_kernel(("log_p",)) == (link is torch.tanh)
    assert engine.failure is None and max(sizes) <= FEW
