"""What is said before the pairs begin."""

import re

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.pilot.forecast import in_words
from pyro_coupled.pilot.limits import Limits, SizeLimits
from tests.pilot.answers import estimate


def slow_and_quick():
    pyro.sample("quick", dist.Normal(0.0, 0.3))
    pyro.sample("slow", dist.Normal(0.0, 3.0))


def test_a_run_that_will_fall_short_says_so_before_any_pair_runs(tmp_path):
    kernel = pc.CoupledMH(slow_and_quick, proposal=pc.RandomWalk(0.5))
    limits = Limits(size=SizeLimits(run_seconds=0.0, slowest_mixing=20))
    with pytest.raises(pc.ReliabilityWarning) as raised:  # warnings are errors in these tests
        estimate(kernel, 0.003, limits, checkpoint=tmp_path)
    said = str(raised.value)
    assert re.search(r"will take about \d+ \w+: an independent draw of 'slow'", said)
    assert re.search(r"num_pairs=\d+ would go on", said) and "`UnbiasedMCMC(model)`" in said
    assert not [*tmp_path.glob("block-*")]


def test_a_long_run_that_mixes_well_is_only_announced():
    def model():
        pyro.sample("x", dist.Gamma(torch.full((50,), 2.0), 1.0).to_event(1))

    with pytest.raises(pc.PerformanceWarning, match="(minutes|hours).*'x'.*less precision"):
        estimate(model, 5e-5, control_variates=False)


@pytest.mark.parametrize(
    "seconds, words",
    [(0.1, "2 seconds"), (100, "100 seconds"), (400, "7 minutes"), (1e9, "11,574 days")],
)
def test_times_are_in_words(seconds, words):
    assert in_words(seconds) == words
