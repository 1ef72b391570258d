"""Variable elimination against a plain sum over every assignment."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.base.randomness import seeded
from pyro_coupled.model.targets.reduced.elimination import (
    Elimination,
    Factor,
    TooLarge,
    table_strides,
)
from tests.pilot.answers import Z_LIMIT


def problem(sizes, scopes):
    """Its plan, its sources, and the log weight of every assignment."""
    tables = [torch.randn([sizes[v] for v in scope], dtype=torch.float64) for scope in scopes]
    factors, sources = [], [torch.zeros(1).double()] * 2
    for number, (scope, table) in enumerate(zip(scopes, tables, strict=True)):
        source = number % 2
        factors.append(Factor(scope, source, len(sources[source]), table_strides(table.shape)))
        sources[source] = torch.cat([sources[source], table.flatten()])
    states = torch.tensor([*itertools.product(*map(range, sizes))])
    logs = sum(t[tuple(states[:, v] for v in s)] for s, t in zip(scopes, tables, strict=True))
    plan = Elimination.planned(sizes, factors, 2, 10**6)
    return plan, sources, states.double(), logs.expand(len(states))


@st.composite
def graphs(draw):
    sizes = draw(st.lists(st.integers(1, 3), min_size=1, max_size=6))
    scope = st.sets(st.integers(0, len(sizes) - 1), max_size=3).map(lambda s: tuple(sorted(s)))
    return sizes, draw(st.lists(scope, min_size=1, max_size=8))


@settings(max_examples=80, deadline=None, derandomize=True)
@given(graphs())
def test_total_means_and_variances_are_exact(graph):
    with seeded(0):
        plan, sources, states, logs = problem(*graph)
    torch.testing.assert_close(plan.log_total(sources), logs.logsumexp(0))
    found, mean = plan.posterior(sources, 0 * states[0] + 0.5), logs.softmax(0) @ states
    torch.testing.assert_close(found.mean, mean)
    torch.testing.assert_close(found.variance, logs.softmax(0) @ (states - mean) ** 2)


def largest_z_of_draws(uniforms):
    plan, sources, states, logs = problem([2, 3, 2, 2], [(0, 1), (1, 2), (2, 3), (0, 3), (1,)])
    draws = torch.vmap(lambda row: plan.posterior(sources, row).draw)(uniforms)
    shares, exact = (draws[:, None] == states).all(2).double().mean(0), logs.softmax(0)
    return ((shares - exact) / (exact * (1 - exact) / len(draws)).sqrt()).abs().max()


def test_a_draw_has_the_joint_law():
    assert largest_z_of_draws(torch.rand(100_000, 4).double()) < Z_LIMIT


def test_one_uniform_for_all_variables_would_be_caught():
    assert largest_z_of_draws(torch.rand(100_000, 1).double().expand(-1, 4)) > Z_LIMIT


def test_a_chain_takes_few_rounds_and_a_grid_is_refused():
    def plan(pairs, count):
        factors = [Factor(pair, 0, 4 * number, (2, 1)) for number, pair in enumerate(pairs)]
        return Elimination.planned([2] * count, factors, 1, 10**6)

    assert len(plan([(t, t + 1) for t in range(999)], 1000).rounds) <= 12
    across = [(v, v + 1) for v in range(900) if v % 30 < 29]
    with pytest.raises(TooLarge):
        plan(across + [(v, v + 30) for v in range(870)], 900)
