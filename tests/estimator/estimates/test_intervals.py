import pytest
import torch
from scipy import stats

from pyro_coupled.estimator.estimates.intervals import critical_value
from tests.estimator.estimates.exact import from_draws, normals


@pytest.mark.parametrize("degrees", [1, 2, 3, 4, 5, 30, 101, 5000, 10**7])
@pytest.mark.parametrize("prob", [0.5, 0.95, 0.999])
def test_critical_values_are_students(prob, degrees):
    tolerance = 1e-4 if degrees > 10**5 else 1e-8
    exact = stats.t.ppf((1 + prob) / 2, degrees)
    assert critical_value(prob, degrees) == pytest.approx(exact, rel=tolerance)


def test_coverage_with_few_pairs():
    count, prob = 10_000, 0.9
    result = from_draws({"x": normals(4, 2, count)})
    lower, upper = result.confidence_interval(prob)["x"]
    tolerance = 4 * (prob * (1 - prob) / count) ** 0.5
    assert abs(((lower < 0) & (upper > 0)).double().mean() - prob) < tolerance
    normal = result.mean["x"].abs() < stats.norm.ppf(0.95) * result.stderr["x"]
    assert abs(normal.double().mean() - prob) > tolerance


@pytest.mark.parametrize("prob", [0, 1, 95, torch.nan])
def test_bad_probability(prob):
    with pytest.raises(ValueError, match="prob"):
        from_draws({"x": normals(4, 2)}).confidence_interval(prob)
