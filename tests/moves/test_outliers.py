"""A move that only chains with a large misfit make."""

import pytest
import torch

from pyro_coupled.base import batches
from pyro_coupled.model.scales import Diagonal
from pyro_coupled.moves.outliers import ForOutliers, Outliers, misfit
from tests.couplings.exact import correlated, normal, quartic, rows, seeded_float64  # noqa: F401
from tests.moves.test_hamiltonian import (
    assert_each_chain_has_the_law_of_step,
    assert_invariant,
    trajectory,
)


def for_outliers(log_prob, usual=0.0, extreme=3.0):
    inner = trajectory(log_prob, 0.4, 4)
    outliers = Outliers(torch.zeros(2), Diagonal(torch.ones(2)), usual, extreme)
    return ForOutliers(inner.target, inner, outliers)


def test_the_misfit_is_zero_only_under_the_right_gaussian():
    state, unit = trajectory(normal).start(torch.randn(50, 2)), Diagonal(torch.ones(2))
    assert misfit(state, torch.zeros(2), unit).max() < 1e-20
    assert misfit(state, torch.ones(2), unit).sub(2).abs().max() < 1e-12


def test_the_target_is_invariant():
    assert_invariant(for_outliers(correlated))


def test_keeping_every_result_is_caught(monkeypatch):
    def regardless(self, old, new, uniform, chance):
        return batches.select(uniform < chance, new, old)

    monkeypatch.setattr(ForOutliers, "_kept", regardless)
    with pytest.raises(AssertionError):
        assert_invariant(for_outliers(correlated))


def with_unequal_chances():
    """The pair starts at (1, -0.5) and (-0.3, 0.8), where the chances are 1 and 0.3."""
    move = for_outliers(correlated, extreme=2.5)
    chances = move.outliers.chance(move.start(torch.tensor([[1.0, -0.5], [-0.3, 0.8]])))
    assert chances[0] > 3 * chances[1] > 0
    return move


def test_each_chain_has_the_law_of_step():
    assert_each_chain_has_the_law_of_step(with_unequal_chances())


def test_moving_a_chain_because_its_partner_moves_is_caught(monkeypatch):
    def regardless(self, old, new, uniform, chance):
        return batches.select(uniform < self.outliers.chance(new), new, old)

    monkeypatch.setattr(ForOutliers, "_kept", regardless)
    move = with_unequal_chances()
    with pytest.raises(AssertionError):
        assert_each_chain_has_the_law_of_step(move)


def test_only_outliers_are_evaluated_and_equal_chains_stay_equal():
    sizes = []

    def log_prob(z):
        sizes.append(len(z))
        return quartic(z)

    move = for_outliers(log_prob, usual=1.0, extreme=2.0)
    x = move.start(torch.cat([rows((0.0, 0.0), 90), rows((2.0, -2.0), 10)]))
    sizes.clear()
    moved = (move.step(x)[0].position != x.position).any(1)
    assert set(sizes) == {10} and moved[90:].any() and not moved[:90].any()
    assert move.equal(*move.couple(x, x)[:2]).all()
