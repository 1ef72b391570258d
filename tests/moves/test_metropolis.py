"""One coupled step of Metropolis-Hastings, against quadrature."""

import math

import pytest
import torch
from torch import distributions as td

import pyro_coupled as pc
from pyro_coupled.api.kernels.kernel import states_at
from pyro_coupled.couplings import maximal
from pyro_coupled.moves import metropolis
from tests.couplings.exact import (
    FIGURE_ONE,
    SIX,
    Setting,
    assert_mean,
    assert_rate,
    correlated,
    exponential,
    gaussian_q,
    integrals,
    normal,
    quartic,
    rows,
    seeded_float64,  # noqa: F401
)

DENSE = [[0.9, 0.4], [-0.7, 0.6]]  # not triangular, so that a missed transpose shows
APART = (0.3, -0.4), (-0.5, 0.6)


def langevin_centre(z):
    return z - 0.5 * z**3 @ (torch.tensor(DENSE) @ torch.tensor(DENSE).T)


def window_q(start, end):
    inside = ((end - start > -1) & (end - start < 2)).all(1)
    return torch.where(inside, -math.log(3), -math.inf)


def log_normal_q(start, end):
    return (-0.5 * (end / start).log() ** 2 - (end * math.tau**0.5).log()).sum(1).nan_to_num(-1e300)


def shrinking(z):
    return td.MultivariateNormal(0.5 * z, torch.tensor(DENSE) @ torch.tensor(DENSE).T)


CASES = {
    "walk": (FIGURE_ONE, lambda: pc.RandomWalk(10**0.5)),
    "barker": (
        Setting(normal, gaussian_q([[2.0]]), (-1.0,), (1.5,), "barker"),
        lambda: pc.RandomWalk(2.0),
    ),
    "drift": (
        Setting(exponential, gaussian_q([[1.5]], lambda z: z + 1), (0.3,), (2.0,)),
        lambda: pc.RandomWalk(1.5, drift=1.0),
    ),
    "diagonal": (
        Setting(correlated, gaussian_q([[0.5, 0.0], [0.0, 1.4]]), *APART),
        lambda: pc.RandomWalk(torch.tensor([0.5, 1.4])),
    ),
    "dense": (
        Setting(correlated, gaussian_q(DENSE, lambda z: z + torch.tensor([0.3, 0.0])), *APART),
        lambda: pc.RandomWalk(torch.tensor(DENSE), drift=torch.tensor([0.3, 0.0])),
    ),
    "langevin": (
        Setting(quartic, gaussian_q(DENSE, langevin_centre), (1.1, -0.4), (0.2, 0.9), "barker"),
        lambda: pc.Langevin(torch.tensor(DENSE)),
    ),
    "independent": (
        Setting(normal, gaussian_q([[1.5]], torch.ones_like), (-1.0,), (1.5,)),
        lambda: pc.Independent(td.Normal(1.0, 1.5)),
    ),
    "own, bounded": (
        Setting(normal, window_q, (0.0,), (0.6,)),
        lambda: lambda z: td.Uniform(z - 1, z + 2),
    ),
    "own, asymmetric": (
        Setting(exponential, log_normal_q, (0.4,), (1.5,)),
        lambda: lambda z: td.LogNormal(z.log(), 1.0),
    ),
    "own, multivariate": (
        Setting(correlated, gaussian_q(DENSE, lambda z: 0.5 * z), *APART),
        lambda: shrinking,
    ),
}


def kernel_for(case, coupling="conditional", residuals="reflection", **options):
    setting, proposal = CASES[case]
    return setting, pc.CoupledMH(
        log_prob=setting.log_pi,
        proposal=proposal(),
        coupling=coupling,
        residuals=residuals,
        acceptance=setting.rule,
        **options,
    )


def test_quadrature_gives_the_values_of_the_papers_first_figure():
    exact = integrals(FIGURE_ONE)
    found = 1 - exact[(0.25,)][-1], 1 - exact[(4.0,)][-1], exact["maximal"], exact["standard"]
    assert [float(v) for v in found] == pytest.approx([0.6911, 0.4750, 0.1939, 0.1491], abs=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_lone_step(case):
    setting, kernel = kernel_for(case)
    setting.assert_marginal(setting.y, kernel.step(rows(setting.y, 30_000)))


@pytest.mark.parametrize(("coupling", "residuals"), SIX)
@pytest.mark.parametrize("case", CASES)
def test_marginals_and_meeting_probability(case, coupling, residuals):
    setting, kernel = kernel_for(case, coupling, residuals)
    pair = setting.couple(kernel)
    setting.assert_marginals(*pair)
    setting.assert_meeting(*pair, coupling)


def test_accepting_every_proposed_meeting_is_caught(monkeypatch):
    def eager(log_a, share, equal):
        return torch.where(equal, (log_a - share).clamp(max=0), log_a)

    monkeypatch.setattr(metropolis, "conditional_acceptance", eager)
    setting, kernel = kernel_for("walk")
    with pytest.raises(AssertionError):
        setting.assert_marginals(*setting.couple(kernel))


def test_leaving_the_proposal_density_out_of_f_is_caught():
    class WithoutDensity(td.Normal):
        """It is symmetric, so the acceptance probability stays right."""

        def log_prob(self, value):
            return 0 * super().log_prob(value)

    def coupled(family):
        options = {"coupling": "full", "residuals": "independent"}
        kernel = pc.CoupledMH(
            log_prob=FIGURE_ONE.log_pi, proposal=lambda z: family(z, 10**0.5), **options
        )
        return FIGURE_ONE.couple(kernel)

    FIGURE_ONE.assert_marginals(*coupled(td.Normal))
    pair = coupled(WithoutDensity)
    with pytest.raises(AssertionError):
        FIGURE_ONE.assert_marginals(*pair)


def test_a_mirror_that_changes_volume_is_caught(monkeypatch):
    right = maximal.Mirror.__call__
    monkeypatch.setattr(maximal.Mirror, "__call__", lambda self, z: 0.8 * right(self, z))
    setting, kernel = kernel_for("diagonal", "full")
    with pytest.raises(AssertionError):
        setting.assert_marginals(*setting.couple(kernel))


def test_the_standard_coupling_falls_short_of_the_bound():
    setting, kernel = kernel_for("walk", "standard")
    with pytest.raises(AssertionError):
        setting.assert_meeting(*setting.couple(kernel), "conditional")


@pytest.mark.parametrize("coupling", ["standard", "conditional"])
@pytest.mark.parametrize("decisions", ["independent", "transport"])
def test_other_acceptance_couplings_keep_the_marginals(coupling, decisions):
    setting, kernel = kernel_for("dense", coupling, "independent", acceptance_coupling=decisions)
    pair = setting.couple(kernel)
    setting.assert_marginals(*pair)
    if (coupling, decisions) != ("standard", "independent"):
        setting.assert_meeting(*pair, coupling)


def test_reflection_happens_in_whitened_coordinates():
    factor = torch.tensor(DENSE)
    x, y = rows(APART[0], 500), rows(APART[1], 500)
    for coupling in ("standard", "full"):
        kernel = pc.CoupledMH(
            log_prob=lambda z: 0 * z.sum(-1), proposal=pc.RandomWalk(factor), coupling=coupling
        )
        first, second = kernel.couple(x, y)
        apart = (first != second).any(1)
        gap, after = (torch.linalg.solve(factor, v.T).T for v in (x - y, first - second))
        assert apart.any()
        assert (gap[:, 0] * after[:, 1] - gap[:, 1] * after[:, 0]).abs().max() < 1e-9


class SometimesMaximal:
    """With probability `share` a maximal coupling of N(·, 10), and otherwise common noise."""

    def __init__(self, share, declared=None):
        self.share, self.declared = share, share if declared is None else declared

    def sample(self, x, y):
        first, second = pc.maximal_coupling(td.Normal(x, 10**0.5), td.Normal(y, 10**0.5))
        noise, coin = 10**0.5 * torch.randn_like(x), torch.rand_like(x) < self.share
        return torch.where(coin, first, x + noise), torch.where(coin, second, y + noise)

    def log_overlap(self, x, y, z):
        smaller = FIGURE_ONE.log_q(x, z).minimum(FIGURE_ONE.log_q(y, z))
        return smaller + torch.tensor(self.declared).log()


def test_a_users_non_maximal_proposal_coupling():
    setting, kernel = kernel_for("walk", proposal_coupling=SometimesMaximal(0.5))
    first, second = setting.couple(kernel)
    setting.assert_marginals(first, second)
    grid = torch.arange(-20, 20, 1e-3)[:, None]
    (qx, ax), (qy, ay) = setting.q_and_a(setting.x, grid), setting.q_and_a(setting.y, grid)
    exact = (0.5 * qx.minimum(qy)).minimum(qx * ax).minimum(qy * ay).sum() * 1e-3
    assert_rate(first == second, exact)


def test_a_wrongly_declared_overlap_is_caught():
    setting, kernel = kernel_for("walk", proposal_coupling=SometimesMaximal(1.0, declared=0.3))
    with pytest.raises(AssertionError):
        setting.assert_marginals(*setting.couple(kernel))


def test_common_noise_from_equal_states_is_not_a_proposed_meeting():
    setting, kernel = kernel_for("walk", proposal_coupling=SometimesMaximal(0.0))
    x = rows(setting.x, 30_000)
    setting.assert_marginal(setting.x, kernel.couple(x, x)[0])


@pytest.mark.parametrize(
    ("method", "faulty"),
    [
        ("sample", lambda x, y: (x, y[:1])),
        ("sample", lambda x, y: (x, None)),
        ("log_overlap", lambda x, y, z: z),
        ("log_overlap", lambda x, y, z: z[:, 0] * math.nan),
        ("log_overlap", lambda x, y, z: torch.zeros(len(z))),
    ],
)
def test_a_faulty_proposal_coupling_is_named(method, faulty):
    coupling = SometimesMaximal(0.5)
    setattr(coupling, method, faulty)
    setting, kernel = kernel_for("walk", proposal_coupling=coupling)
    with pytest.raises(ValueError, match=f"proposal_coupling.{method}"):
        setting.couple(kernel, 10)


@pytest.mark.parametrize("alignment", ["gcrn", "gcrefl"])
@pytest.mark.parametrize("switch_distance", [0.1, 10.0])
@pytest.mark.parametrize("case", ["walk", "dense"])
def test_gradient_aligned_marginals(case, alignment, switch_distance):
    setting, kernel = kernel_for(case, alignment=alignment, switch_distance=switch_distance)
    pair = setting.couple(kernel)
    setting.assert_marginals(*pair)
    if switch_distance > 1:
        setting.assert_meeting(*pair, "conditional")
    else:
        assert not (pair[0] == pair[1]).all(1).any()


@pytest.mark.parametrize(("coupling", "residuals"), SIX)
def test_float32(coupling, residuals):
    setting, kernel = kernel_for("dense", coupling, residuals)
    pair = setting.couple(kernel, dtype=torch.float32)
    assert pair[0].dtype == pair[1].dtype == torch.float32
    setting.assert_marginals(*pair)
    setting.assert_meeting(*pair, coupling)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("coupling", ["full", "conditional"])
def test_half_precision_is_single_precision_rounded(dtype, coupling):
    setting, kernel = kernel_for("walk", coupling)
    pairs = []
    for kind in (dtype, torch.float32):
        torch.manual_seed(0)
        pairs.append(torch.stack(setting.couple(kernel, 1000, kind)))
    assert pairs[0].dtype == dtype and torch.equal(pairs[0], pairs[1].to(dtype))


@pytest.mark.parametrize(("coupling", "residuals"), SIX)
@pytest.mark.parametrize("case", ["langevin", "own, bounded"])
def test_equal_chains_move_together_with_the_right_law(case, coupling, residuals):
    setting, kernel = kernel_for(case, coupling, residuals)
    x = rows(setting.x, 10_000)
    move, states = states_at(kernel, x, x)  # beneath the copying of equal rows in `couple`
    first, second = (state.position for state in move.couple(*states)[:2])
    assert torch.equal(first, second)
    setting.assert_marginal(setting.x, first)


@pytest.mark.parametrize(("coupling", "residuals"), SIX)
def test_densities_that_underflow_in_high_dimension(coupling, residuals):
    n, dim = 1500, 500
    scale, y = 2.38 / dim**0.5, torch.ones(n, dim, dtype=torch.float32)
    x = y + scale * torch.eye(1, dim, dtype=torch.float32)
    kernel = pc.CoupledMH(
        log_prob=normal, proposal=pc.RandomWalk(scale), coupling=coupling, residuals=residuals
    )
    first, second = kernel.couple(x, y)
    # The log ratio depends only on the noise along y and on the length of the rest.
    along, rest = torch.randn(10**5), td.Chi2(dim - 1.0).sample([10**5])
    log_ratio = -scale * dim**0.5 * along - scale**2 * (along**2 + rest) / 2
    assert_rate((second != y).any(1), log_ratio.clamp(max=0).exp().mean())
    assert (first == second).all(1).any()


@pytest.mark.parametrize(("coupling", "residuals"), SIX)
def test_nan_rejects_only_its_own_proposal(coupling, residuals):
    def gamma_two(z):
        return (z.log() - z).sum(-1)

    kernel = pc.CoupledMH(
        log_prob=gamma_two, proposal=pc.Langevin(1.5), coupling=coupling, residuals=residuals
    )
    x, y = td.Gamma(2.0, 1.0).sample([2, 10_000, 1])
    for _ in range(3):
        x, y = kernel.couple(x, y)
    assert y.min() > 0
    assert_mean(torch.cat([x, y, x * x, y * y], 1), [2.0, 2.0, 6.0, 6.0])
