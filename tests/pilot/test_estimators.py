"""The warm-up's estimators, each on its own."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.model.scales import Diagonal
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.pilot.meter import Meter
from pyro_coupled.pilot.search.survey import search
from pyro_coupled.pilot.warmup.chains import Chains, Snapshots, Window
from pyro_coupled.pilot.warmup.linkage import SingleLinkage
from pyro_coupled.pilot.warmup.r_hat import SplitRHat

CHAINS, WINDOW = 64, Window(length=40, duration=1.5, most_leapfrogs=8)
ONE_MODE = torch.zeros(CHAINS, dtype=torch.long)


def after_a_window(log_prob, starts):
    target, scale = LogProbTarget(log_prob, starts[:4]), Diagonal(torch.ones(starts.shape[1]))
    return *Chains.at(target, starts, ONE_MODE, True).run(WINDOW, scale, [], Meter()), scale


@pytest.mark.parametrize("sd", [1e-3, 0.3])
def test_robbins_monro_finds_a_step_that_suits_the_scale(sd):
    starts = sd * torch.randn(CHAINS, 30)
    chains = after_a_window(lambda x: -(x / sd).square().sum(-1) / 2, starts)[0]
    assert 0.3 < chains.step.final() / sd < 1.2  # at 2 every trajectory diverges


def settling(*windows):
    r_hat = SplitRHat(torch.arange(windows[0].shape[2]))
    for series in windows:
        seen = Snapshots(series, torch.randn(series.shape[:2]), None, 1, 1.0, 0.0, 0.0)
        r_hat = r_hat.update(seen, ONE_MODE)
    return r_hat.final()


@settings(derandomize=True, database=None, max_examples=15, deadline=None)
@given(column=st.integers(0, 4), unit=st.floats(-20, 20).map(math.exp))
def test_split_r_hat_names_the_coordinate_that_does_not_mix(column, unit):
    before, mixed = unit * torch.randn(2, 32, CHAINS, 5)
    assert settling(before, mixed).is_steady and settling(before, mixed).between < 0.2
    stuck = mixed.clone()
    stuck[..., column] = stuck[0, :, column] + 0.1 * stuck[..., column]
    assert settling(before, stuck).column == column and settling(before, stuck).between > 0.9
    assert not settling(before, mixed + 2 * unit).is_steady


@pytest.mark.parametrize("drop, modes", [(0.0, 2), (200.0, 1)])
def test_single_linkage_keeps_each_mode_that_has_mass(drop, modes):
    def log_prob(x):
        return torch.logaddexp(-(x - 9).square().sum(-1) / 2, -(x + 9).square().sum(-1) / 2 - drop)

    starts = torch.randn(CHAINS, 3) + 9 * (-1) ** torch.arange(CHAINS)[:, None]
    chains, seen, scale = after_a_window(log_prob, starts)
    linkage = SingleLinkage.init(search(chains.target, None, Meter()))
    linkage = linkage.update(chains, seen, seen.position, scale, remembers=False)
    assert linkage.labels.unique().tolist() == [0, 1]
    assert not linkage.is_lost[::2].any()
    assert len(linkage.final(chains.origins, ~linkage.is_lost)[1]) == modes
