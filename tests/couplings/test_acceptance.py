import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pyro_coupled.couplings.acceptance import (
    conditional_acceptance,
    coupled_decisions,
    log_acceptance,
)
from pyro_coupled.couplings.proposal_pairs import Proposed
from tests.couplings.exact import assert_mean, assert_rate, rows, seeded_float64  # noqa: F401

QUICK = settings(derandomize=True, database=None, deadline=None, max_examples=60)
N = 20_000


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@QUICK
@given(st.floats(-700, 700), st.sampled_from(["metropolis", "barker"]))
def test_both_rules_satisfy_detailed_balance(log_ratio, rule):
    forth, back = log_acceptance(double(log_ratio, -log_ratio), rule).tolist()
    assert forth <= 0 and forth - back == pytest.approx(log_ratio, abs=1e-12)


@pytest.mark.parametrize("rule", ["metropolis", "barker"])
def test_nan_rejects(rule):
    assert log_acceptance(double(math.nan, -math.inf, math.inf), rule).exp().tolist() == [0, 0, 1]


@QUICK
@given(st.floats(0, 1), st.floats(0, 1))
def test_conditional_acceptance_averages_to_the_plain_one(a, share):
    log_a, log_share = double(a, a).log(), double(share, share).log()
    b, c = conditional_acceptance(log_a, log_share, torch.tensor([True, False])).exp().tolist()
    assert share * b + (1 - share) * c == pytest.approx(a, abs=1e-12)
    assert share * b == pytest.approx(min(a, share), abs=1e-12)


def decide(how, x, y, new_x, new_y, a=(0.7, 0.4)):
    x, y, new_x, new_y = (rows(point, N) for point in (x, y, new_x, new_y))
    proposed = Proposed(new_x, new_y, (new_x == new_y).all(1), None, None)
    first, second = coupled_decisions([torch.full((N,), p).log() for p in a], how, x, y, proposed)
    assert_rate(first, a[0])
    assert_rate(second, a[1])
    gap = torch.where(first[:, None], new_x, x) - torch.where(second[:, None], new_y, y)
    return first & second, gap.norm(dim=1)


@pytest.mark.parametrize(("how", "both"), [("maximal", 0.4), ("independent", 0.28)])
def test_chance_that_both_accept(how, both):
    assert_rate(decide(how, [0.0], [1.0], [2.0], [3.0])[0], both)


def least_distance(x, y, new_x, new_y, a=(0.7, 0.4)):
    costs = [math.dist(p, q) for p in (new_x, x) for q in (new_y, y)]
    return linprog(costs, A_eq=[[1, 1, 0, 0], [1, 0, 1, 0], [1] * 4], b_eq=[*a, 1]).fun


@pytest.mark.parametrize("index", range(8))
def test_transport_solves_the_linear_programme(index):
    points = np.random.default_rng(index).normal(size=(4, 2)).tolist()
    assert_mean(decide("transport", *points)[1], least_distance(*points))


def test_only_transport_is_best_when_the_proposals_cross():
    points = [0.0], [1.0], [1.1], [-0.1]
    assert_mean(decide("transport", *points)[1], least_distance(*points))
    with pytest.raises(AssertionError):
        assert_mean(decide("maximal", *points)[1], least_distance(*points))
