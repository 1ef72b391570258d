"""A few of the random models that the calibration study runs by the thousand."""

import pytest
import torch
from pyro import poutine

from benchmarks.models.generated import Generated, Site
from benchmarks.verdicts import RIGHT, SILENTLY_WRONG, verdict


def test_none_is_silently_wrong_and_most_are_right():
    found = [verdict(seed) for seed in range(8)]
    assert [each.detail for each in found if each.kind == SILENTLY_WRONG] == []
    assert sum(each.kind == RIGHT for each in found) >= 6


def test_the_quadrature_is_that_of_the_model():
    sites = [
        Site("gamma", "free", "kink", place=1.0, chance=0.5, scale=2.0, shift=0),
        Site("normal", "curved", "step", place=0.7, chance=1, scale=0.5, shift=100),
    ]
    model = Generated(sites, torch.float64, 0.01)
    axes = torch.linspace(0.01, 30, 1500), torch.linspace(47, 54, 1400), torch.arange(2.0)
    values = dict(zip(("x0", "x1", "on0"), torch.cartesian_prod(*axes).double().T, strict=True))
    trace = poutine.trace(poutine.condition(model, values)).get_trace()
    trace.compute_log_prob()
    chances = sum(s["log_prob"] for s in trace.nodes.values() if s["type"] == "sample").softmax(0)
    for name, (mean, sd) in model.answers().items():
        assert chances @ values[name] == pytest.approx(mean, abs=2e-3 * sd)
        assert chances @ (values[name] - mean) ** 2 == pytest.approx(sd**2, rel=5e-3)
