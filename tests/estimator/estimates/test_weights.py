import math

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.estimator.estimates.weights import Schedule, correction_count, in_window

schedules = st.builds(
    lambda burn_in, extra, lag: Schedule(burn_in, burn_in + extra, lag),
    st.integers(0, 12),
    st.integers(0, 25),
    st.integers(1, 15),
)
repeatable = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def counted(t, schedule):
    return sum(
        schedule.burn_in <= s <= schedule.horizon
        for s in range(t - schedule.lag, -1, -schedule.lag)
    )


@repeatable
@given(schedules)
def test_the_count_is_that_of_brute_force(schedule):
    found = correction_count(torch.arange(90), schedule.as_tensor("cpu"))
    assert found.tolist() == [counted(t, schedule) for t in range(90)]


def test_brute_force_refutes_the_formula_for_lag_one():
    schedule = Schedule(2, 9, 3)
    wrong = [min(schedule.length, math.ceil((t - 2) / 3)) for t in range(5, 30)]
    assert wrong != [counted(t, schedule) for t in range(5, 30)]


@repeatable
@given(schedules, st.integers(0, 50))
def test_the_weights_average_the_telescoping_sums(schedule, coupled_steps):
    lag, met = schedule.lag, schedule.lag + coupled_steps
    x, y = torch.randint(-99, 99, (2, 90), generator=torch.Generator().manual_seed(met))
    sums = [
        x[s] + sum(x[t] - y[t - lag] for t in range(s + lag, met, lag))
        for s in range(schedule.burn_in, schedule.horizon + 1)
    ]
    t, times = torch.arange(90), schedule.as_tensor("cpu")
    corrections = correction_count(t, times) * (t < met) * (x - y.roll(lag))
    assert (in_window(t, times) * x + corrections).sum() == sum(sums)


@repeatable
@given(schedules, st.integers(0, 50))
def test_transitions_count_the_steps_of_both_chains(schedule, coupled_steps):
    met = schedule.lag + coupled_steps
    assert schedule.transitions(torch.tensor(met)) == max(met, schedule.horizon) + coupled_steps
