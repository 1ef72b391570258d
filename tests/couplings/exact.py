"""Exact one-step laws by quadrature, and comparisons whose tolerance is the Monte Carlo error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import pytest
import torch
from scipy import stats

Z_LIMIT = 4.5
P_LIMIT = 1e-5
SIX = list(product(("standard", "full", "conditional"), ("independent", "reflection")))


@pytest.fixture(autouse=True)
def seeded_float64():
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        torch.set_default_dtype(torch.float64)
        yield
        torch.set_default_dtype(dtype)


def normal(z):
    return -0.5 * (z * z).sum(-1)


def quartic(z):
    return -0.25 * (z**4).sum(-1)


def exponential(z):
    return torch.where((z > 0).all(-1), -z.sum(-1), -math.inf)


def correlated(z):
    """Unit variances, and a correlation of 0.6."""
    return -((z * z).sum(-1) - 1.2 * z[..., 0] * z[..., 1]) / 1.28


def correlated_draws(n):
    z = torch.randn(n, 2)
    return torch.stack([z[:, 0], 0.6 * z[:, 0] + 0.8 * z[:, 1]], 1)


def rows(point, n, dtype=None):
    return torch.tensor(point, dtype=dtype).repeat(n, 1)


def assert_mean(draws, exact):
    draws = draws.double()
    error = draws.std(0) / len(draws) ** 0.5
    assert ((draws.mean(0) - torch.as_tensor(exact)).abs() <= Z_LIMIT * error).all()


def assert_rate(events, exact):
    exact = min(1.0, float(exact))
    assert stats.binomtest(int(events.sum()), events.numel(), exact).pvalue > P_LIMIT


def assert_law(draws, cdf):
    assert stats.kstest(draws.double().numpy(), cdf).pvalue > P_LIMIT


def assert_same_law(first, second):
    """Two independent samples of [n, d] points agree along each axis and one slant."""
    slant = torch.arange(1.0, first.shape[1] + 1).cos()[:, None]
    a, b = (torch.cat([z.double(), z.double() @ slant], 1).numpy() for z in (first, second))
    assert stats.ks_2samp(a, b, method="asymp").pvalue.min() > P_LIMIT


def assert_estimate(result, site, exact):
    assert (
        (result.mean[site] - torch.as_tensor(exact)).abs() <= Z_LIMIT * result.stderr[site]
    ).all()


def assert_correlated_law(draws):
    for direction, sd in (((1.0, 0.0), 1.0), ((0.0, 1.0), 1.0), ((1.0, -1.0), 0.8**0.5)):
        assert_law(draws @ torch.tensor(direction), stats.norm(scale=sd).cdf)


def waves(z):
    """Bounded functions of [n, d] points that tell laws apart."""
    d = z.shape[1]
    frequencies = torch.tensor([[0.4, 1.0, 0.1, 2.0], [0.3, -0.8, 1.1, 0.2]])[:d]
    angles = z.double() @ frequencies
    return torch.cat([angles.cos(), angles.sin(), torch.ones(len(z), 1)], 1)


@dataclass(frozen=True)
class Setting:
    """Metropolis-Hastings from `x` and `y`, written out from its definition."""

    log_pi: Callable
    log_q: Callable  # of [n, d] starts and ends
    x: tuple
    y: tuple
    rule: str = "metropolis"

    def q_and_a(self, point, grid):
        start = rows(point, len(grid))
        forth, back = self.log_q(start, grid), self.log_q(grid, start)
        ratio = (self.log_pi(grid) - self.log_pi(start) + back - forth).nan_to_num(-math.inf)
        return forth.exp(), ratio.sigmoid() if self.rule == "barker" else ratio.clamp(max=0).exp()

    def assert_marginal(self, point, draws):
        moved = (draws != torch.tensor(point, dtype=draws.dtype)).any(1, keepdim=True)
        assert_mean(waves(draws) * moved, integrals(self)[point])

    def assert_marginals(self, first, second):
        self.assert_marginal(self.x, first)
        self.assert_marginal(self.y, second)

    def assert_meeting(self, first, second, coupling):
        bound = "standard" if coupling == "standard" else "maximal"
        assert_rate((first == second).all(1), integrals(self)[bound])

    def couple(self, kernel, n=30_000, dtype=None):
        return kernel.couple(rows(self.x, n, dtype), rows(self.y, n, dtype))


@cache
def integrals(setting):
    dim = len(setting.x)
    reach, width = (20, 1e-3) if dim == 1 else (6, 0.025)
    axis = torch.arange(-reach + width / 2, reach, width)
    grid, cell = torch.cartesian_prod(*[axis] * dim).reshape(-1, dim), width**dim
    (qx, ax), (qy, ay) = (setting.q_and_a(point, grid) for point in (setting.x, setting.y))
    tests = waves(grid) * cell
    return {
        setting.x: (qx * ax) @ tests,
        setting.y: (qy * ay) @ tests,
        "standard": (qx.minimum(qy) * ax.minimum(ay)).sum() * cell,
        "maximal": (qx * ax).minimum(qy * ay).sum() * cell,
    }


def gaussian_q(factor, centre=lambda z: z):
    """The log density of N(centre(start), factor factorᵀ)."""

    def log_q(start, end):
        matrix = torch.tensor(factor)
        law = torch.distributions.MultivariateNormal(torch.zeros(len(matrix)), matrix @ matrix.T)
        return law.log_prob(end - centre(start))

    return log_q


FIGURE_ONE = Setting(normal, gaussian_q([[10**0.5]]), (0.25,), (4.0,))
