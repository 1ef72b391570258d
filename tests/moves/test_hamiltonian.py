"""The HMC trajectory alone, without the step that makes chains meet."""

import pytest
import torch
from scipy import stats

from pyro_coupled.model.scales import Dense, Diagonal
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.moves import hamiltonian
from pyro_coupled.moves.hamiltonian import Hamiltonian
from pyro_coupled.moves.move import Block
from tests.couplings.exact import (
    Z_LIMIT,
    assert_correlated_law,
    assert_law,
    assert_same_law,
    correlated,
    correlated_draws,
    exponential,
    normal,
    quartic,
    rows,
    seeded_float64,  # noqa: F401
)

MOMENTA = pytest.mark.parametrize("contraction", [0.0, 0.8], ids=["shared", "contractive"])


def trajectory(log_prob, step_size=0.7, num_steps=3, contraction=0.0, scale=None):
    scale = scale or Dense.of(torch.tensor([[0.9, 0.4], [-0.3, 0.6]]))
    target = LogProbTarget(log_prob, torch.ones(2, 2))
    return Hamiltonian(target, Block(2), scale, torch.tensor(step_size), num_steps, contraction)


def assert_each_chain_has_the_law_of_step(move):
    starts = [move.start(rows(point, 20_000)) for point in ((1.0, -0.5), (-0.3, 0.8))]
    for start, end in zip(starts, move.couple(*starts), strict=False):
        assert_same_law(end.position, move.step(start)[0].position)


@MOMENTA
def test_each_chain_has_the_law_of_step(contraction):
    assert_each_chain_has_the_law_of_step(trajectory(quartic, contraction=contraction))


def test_always_shifting_the_momentum_is_caught(monkeypatch):
    right = hamiltonian.meet_or_reflect

    def always(noise, gap):
        equal, *rest = right(noise, gap)
        return torch.ones_like(equal), *rest

    monkeypatch.setattr(hamiltonian, "meet_or_reflect", always)
    with pytest.raises(AssertionError):
        assert_each_chain_has_the_law_of_step(trajectory(quartic, contraction=0.8))


def assert_invariant(move):
    x, y = (move.start(correlated_draws(20_000)) for _ in range(2))
    for _ in range(3):
        x, y, _ = move.couple(x, y)
    assert_correlated_law(x.position)
    assert_correlated_law(y.position)


@MOMENTA
def test_the_target_is_invariant(contraction):
    assert_invariant(trajectory(correlated, 1.0, contraction=contraction))


def test_skipping_the_acceptance_test_is_caught(monkeypatch):
    monkeypatch.setattr(hamiltonian, "log_acceptance", torch.zeros_like)
    with pytest.raises(AssertionError):
        assert_invariant(trajectory(correlated, 1.0))


def assert_pairs_independent(move):
    """A number shared by a batch makes its mean vary more than its rows can explain."""
    calls, n = 150, 200
    x, y = move.start(rows((2.0, 2.0), n)), move.start(rows((-2.0, 1.0), n))
    groups = [move.couple(x, y)[0].position[:, 0].numpy() for _ in range(calls)]
    assert stats.norm.isf(stats.kruskal(*groups).pvalue) < Z_LIMIT


@MOMENTA
def test_pairs_are_independent(contraction):
    assert_pairs_independent(trajectory(normal, 0.5, contraction=contraction))


def test_a_step_size_shared_by_the_batch_is_caught(monkeypatch):
    right = hamiltonian.jitter_like
    monkeypatch.setattr(
        hamiltonian, "jitter_like", lambda row, *_: right(row)[:1].expand(len(row), 1)
    )
    with pytest.raises(AssertionError):
        assert_pairs_independent(trajectory(normal, 0.5))


@MOMENTA
def test_chains_are_drawn_together_and_equal_ones_stay_equal(contraction):
    move = trajectory(normal, 0.3, 4, contraction, Diagonal(torch.ones(2)))
    x, y = move.start(torch.randn(200, 2)), move.start(torch.randn(200, 2))
    for _ in range(20):
        x, y, _ = move.couple(x, y)
    assert (x.position - y.position).norm(dim=1).median() < 1e-4
    assert move.equal(*move.couple(x, x)[:2]).all()


def test_divergences_are_reported_and_rejected():
    move = trajectory(quartic, 1.0, 8)
    x = move.start(torch.cat([rows((30.0, 30.0), 100), rows((0.0, 0.0), 100)]))
    for new, *_, report in (move.step(x), move.couple(x, x)):
        assert report.diverged[:100].sum() > 80 > report.diverged[100:].sum()
        assert torch.equal(new.position[report.diverged], x.position[report.diverged])


def test_a_wall_rejects_without_a_divergence():
    move = trajectory(exponential, 0.3)
    x = move.start(torch.empty(20_000, 2).exponential_())
    for _ in range(3):
        x, report = move.step(x)
        assert not report.diverged.any()
    assert_law(x.position[:, 0], stats.expon.cdf)
