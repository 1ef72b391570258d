import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyro_coupled as pc
from pyro_coupled.estimator.estimates import bounds
from tests.estimator.estimates.exact import SHIFT, Autoregression, Refresh, run_quietly, sampler

STAY, LAG, PAIRS = 0.7, 3, 20_000
T = torch.arange(10)


@pytest.fixture(scope="module")
def result():
    return run_quietly(sampler(Refresh(STAY), burn_in=0, horizon=0, lag=LAG, num_pairs=PAIRS))


def exact_jumps(t):
    """The mean and mean square of J, for which P(J > j) = STAY^(t + j LAG)."""
    ratio = STAY**LAG
    return STAY**t / (1 - ratio), STAY**t * (1 + ratio) / (1 - ratio) ** 2


def test_tv_bound_has_its_exact_mean(result):
    mean, square = exact_jumps(T)
    tolerance = 4 * ((square - mean**2) / PAIRS).sqrt()
    assert ((result.tv_bound(T) - mean).abs() < tolerance).all()
    assert ((result.tv_bound(T + 1) - mean).abs() > tolerance).all()


def test_wasserstein_bound_has_its_exact_mean(result):
    # The gap is frozen until the pair meets. It is centred unless X was refreshed during the lag.
    laws = [stats.foldnorm(shift / 2**0.5, scale=2**0.5) for shift in (0, SHIFT)]
    gap = [STAY**LAG * laws[0].moment(k) + (1 - STAY**LAG) * laws[1].moment(k) for k in (1, 2)]
    mean, square = (jumps * moment for jumps, moment in zip(exact_jumps(T), gap, strict=True))
    tolerance = 4 * ((square - mean**2) / PAIRS).sqrt()
    assert ((result.wasserstein_bound(T) - mean).abs() < tolerance).all()
    assert ((result.wasserstein_bound(T + 1) - mean).abs() > tolerance).all()


def test_mixing_time_is_exact_away_from_a_tie(result):
    for t in (3, 6, 9):
        assert result.mixing_time(exact_jumps(t - 0.5)[0]) == t


def test_the_bounds_hold_for_an_autoregression():
    run = sampler(Autoregression(0.8), burn_in=0, horizon=0, lag=20, num_pairs=PAIRS)
    result, shift = run_quietly(run), SHIFT * 0.8**T  # X_t is N(shift, 1)
    assert (result.tv_bound(T) > torch.erf(shift / 8**0.5)).all()
    assert (result.wasserstein_bound(T) > shift).all()


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.integers(0, 30), min_size=1, max_size=8), st.integers(1, 7))
def test_against_brute_force(steps, lag):
    times, t = torch.tensor(steps) + lag, range(40)
    tv = [sum(max(0, math.ceil((s - i) / lag)) for s in steps) / len(steps) for i in t]
    assert bounds.total_variation(times, lag, [*t]).tolist() == pytest.approx(tv)
    assert bounds.mixing_time(times, lag, 0.3) == next(i for i in t if tv[i] < 0.3)
    distances = torch.tensor([*steps, 0.0])
    expected = [float(distances[i::lag].sum()) for i in t]
    assert bounds.wasserstein(distances, lag, [*t]).tolist() == expected


def test_shapes_and_late_iterations(result):
    for bound in (result.tv_bound, result.wasserstein_bound):
        assert bound(10**9).shape == () and bound(10**9) == 0
        assert bound([[0, 1], [2, 3]]).shape == (2, 2)
        assert torch.equal(bound(range(3)), bound([0, 1, 2]))


@pytest.mark.parametrize("t", [-1, 0.5, math.nan, math.inf, [1, -2]])
def test_bad_iterations(result, t):
    for bound in (result.tv_bound, result.wasserstein_bound):
        with pytest.raises(ValueError, match="non-negative integer"):
            bound(t)


def test_levels_that_cannot_be_answered(result):
    with pytest.raises(ValueError, match="level"):
        result.mixing_time(0)
    with pytest.warns(pc.ReliabilityWarning, match="cannot resolve"):
        result.mixing_time(1e-6)
