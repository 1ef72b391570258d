import math
from dataclasses import dataclass, replace
from decimal import Decimal

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyro_coupled as pc
from pyro_coupled.couplings import maximal
from pyro_coupled.couplings.maximal import Mirror, log_excess
from pyro_coupled.couplings.proposals.laws import Draw, Gaussian, Law
from pyro_coupled.model.scales import Dense, Diagonal
from tests.couplings.exact import assert_law, normal, seeded_float64  # noqa: F401

QUICK = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@QUICK
@given(st.floats(-1e4, 1e4), st.floats(1e-9, 1e3))
def test_log_excess_against_exact_arithmetic(log_a, gap):
    a, b = torch.tensor([log_a, log_a - gap], dtype=torch.float64)
    exact = (Decimal(float(a)).exp() - Decimal(float(b)).exp()).ln()
    assert float(log_excess(a, b)) == pytest.approx(float(exact), abs=1e-10)
    assert log_excess(b, a) == log_excess(a, a) == -math.inf


def test_log_excess_at_zero_density():
    zero, one = torch.tensor(-math.inf), torch.tensor(0.0)
    assert log_excess(one, zero) == 0 and log_excess(zero, zero) == log_excess(zero, one) == zero


@QUICK
@given(st.integers(1, 6), st.integers(0, 2**31))
def test_the_mirror_swaps_the_chains_and_keeps_whitened_lengths(dim, seed):
    generator = torch.Generator().manual_seed(seed)
    x, y, z, matrix = torch.randn(4, dim, dim, generator=generator, dtype=torch.float64)
    scale = Dense.of(matrix + 6 * torch.eye(dim))
    mirror = Mirror.between(x, y, scale)
    torch.testing.assert_close(mirror(x), y)
    torch.testing.assert_close(mirror(mirror(z)), z)
    lengths = [scale.whiten(offset).norm(dim=1) for offset in (z - x, mirror(z) - y)]
    torch.testing.assert_close(*lengths)
    assert torch.equal(Mirror.between(x, x, scale)(z), z)


@dataclass
class Above(Law):
    """Uniform from each row's `low` to one, unnormalised. A point repeats it `width` times."""

    low: torch.Tensor
    width: int
    sizes: list

    def draw(self):
        self.sizes.append(len(self.low))
        u = self.low + (1 - self.low) * torch.rand_like(self.low)
        return self.at(u[:, None].expand(-1, self.width))

    def at(self, point):
        return Draw(point, torch.where(point[:, 0] >= self.low, 0.0, -math.inf))

    def take(self, rows):
        return replace(self, low=self.low[rows])


class Aloof(Above):
    """Only in its first row does it draw a point that another law can share."""

    def draw(self):
        point = super().draw().point.clone()
        point[1:] = -1.0
        return Draw(point, torch.zeros(len(point)))


def assert_first_acceptance_is_kept(chance, width=1, **options):
    """Each attempt is a uniform, kept if it is below its row's chance."""
    p, q = Aloof(chance, width, []), Above(0 * chance, width, [])
    x, y, met, _ = maximal.maximal(p, q, **options)
    assert met.nonzero().tolist() == [[0]] and torch.equal(y.point[0], x.point[0])
    assert_law((y.point[:, 0] / chance)[1:], stats.uniform.cdf)
    return q.sizes


def test_a_few_slow_rows_cost_few_calls_and_do_not_hold_up_the_rest():
    chance = torch.cat([torch.full((10_000,), 0.5), torch.full((5,), 1e-4)])
    sizes = assert_first_acceptance_is_kept(chance)
    assert len(sizes) <= 20 and sum(sizes) < 5 * (1 / chance).sum()


def test_a_round_has_bounded_memory():
    assert max(assert_first_acceptance_is_kept(torch.full((20,), 1e-3), width=4200)) <= 1000


def test_a_loop_that_cannot_end_raises():
    with pytest.raises(RuntimeError, match="rejection loop"):
        assert_first_acceptance_is_kept(torch.zeros(3), most_tries=1000)


def test_residuals_of_nearly_equal_laws():
    """The residual of N(ε, 1) over N(0, 1) tends to the Rayleigh law, after 2.5 / ε tries."""
    unit, n, shift = Diagonal(torch.ones(1)), 400_000, 2e-3
    p, q = (Gaussian(torch.full((n, 1), loc), unit, torch.zeros(())) for loc in (0.0, shift))
    _, y, met, _ = maximal.maximal(p, q)
    assert (~met).sum() > 200
    assert_law(y.point[~met, 0], stats.rayleigh.cdf)
    with pytest.raises(AssertionError):  # what a loop that gave up would return
        assert_law(q.draw().point[~met, 0], stats.rayleigh.cdf)


@pytest.mark.parametrize("residuals", ["independent", "reflection"])
def test_full_couplings_evaluate_the_density_only_for_undecided_pairs(residuals):
    sizes, n = [], 40_000

    def counted(z):
        sizes.append(len(z))
        return normal(z)

    kernel = pc.CoupledMH(
        log_prob=counted, proposal=pc.RandomWalk(1e-3), coupling="full", residuals=residuals
    )
    x = torch.ones(n, 1)
    kernel.couple(x[:2], x[:2])
    sizes.clear()
    first, second = kernel.couple(x, x + 1e-6)  # a few dozen pairs need a thousand tries each
    assert 5 < (first != second).sum() < 100
    assert len(sizes) < 45 and sum(sizes) < 12 * n
