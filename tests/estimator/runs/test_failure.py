"""What a run says when its pairs do not meet."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.pilot.limits import Limits, TrialLimits
from tests.pilot.answers import estimate

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")


def one_site_apart():
    pyro.sample("easy", dist.Normal(0.0, 1.0))
    pyro.factor("wells", -20 * (pyro.sample("split", dist.Normal(0.0, 5.0)).abs() - 3) ** 2)


def failure(kernel, max_steps):
    with pytest.raises(pc.NoMeetingError) as caught:
        estimate(kernel, 0.01, Limits(trials=TrialLimits(joining_seconds=0.1)), max_steps=max_steps)
    return pickle.loads(pickle.dumps(caught.value))


def test_it_names_the_site_and_carries_the_pilots_draws():
    error = failure(pc.CoupledHMC(one_site_apart), 50)
    assert error.sites == ["split"] and "apart in 'split'." in str(error)
    assert "automatic kernel" in str(error) and "unverified_draws" in str(error)
    assert torch.allclose(error.unverified_draws["split"].abs().mean(), torch.tensor(3.0), atol=0.1)


def test_it_does_not_advise_the_kernel_in_use():
    def model():
        pyro.sample("x", dist.Gamma(torch.ones(200), 1.0).to_event(1))

    assert "automatic" not in str(failure(model, 1))
