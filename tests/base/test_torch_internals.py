"""A torch that has changed its private names costs speed, and says so."""

import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.trace.recording import recorder as recording
from tests.pilot.answers import assert_mean, estimate

WITHOUT_DISPATCH_MODES = """
import warnings, torch, torch.utils._python_dispatch as private
kept = private.TorchDispatchMode
del private.TorchDispatchMode
import pyro_coupled as pc, pyro
private.TorchDispatchMode = kept  # which torch itself still needs
with warnings.catch_warnings(record=True) as seen:
    model = lambda: pyro.sample("x", pyro.distributions.Normal(3.0, 1.0))
    result = pc.UnbiasedMCMC(model, precision=0.1, seed=0, disable_progbar=True).run()
print(result.settings.evaluation, round(float(result.mean["x"])), *(w.message for w in seen))
"""


def test_a_broken_recorder_is_named_in_one_warning(monkeypatch):
    monkeypatch.setattr(recording, "is_mutable", lambda op: op.renamed_in_a_later_torch)
    with pytest.warns(pc.PerformanceWarning) as seen:
        result = estimate(lambda: pyro.sample("x", dist.Gamma(3.0, 2.0)))
    assert len(seen) == 1 and f"does not work with torch {torch.__version__}" in str(
        seen[0].message
    )
    assert result.settings.evaluation == "vmap"
    assert_mean(result, "x", 1.5)


def test_a_missing_name_does_not_stop_the_import():
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_DISPATCH_MODES], capture_output=True, text=True
    )
    assert run.stdout.startswith("loop 3 ") and "has no torch.utils" in run.stdout, run.stderr
