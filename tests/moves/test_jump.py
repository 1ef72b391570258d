import pytest
import torch
from torch.distributions import Normal

from pyro_coupled.base.randomness import seeded
from pyro_coupled.couplings.proposals.mixture import Mixture
from pyro_coupled.estimator.runs.compute import borrowed_process
from pyro_coupled.model.scales import Dense
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.moves.jump import JumpOrWalk
from pyro_coupled.moves.move import Block

CHAINS = 50_000


@pytest.fixture(autouse=True)
def seeded_double_precision():
    with borrowed_process(torch.float64), seeded(0):
        yield


def worst_gap(share, dense):
    """The largest Kolmogorov distance from N(0, 1), times √n, under a poorly fitted mixture."""
    scale = Dense.of(torch.tensor([[1.2, 0.0], [0.4, 0.8]]))
    factors = torch.tensor([[0.6, 1.1], [1.4, 0.7]])
    factors = factors.diag_embed() + torch.tensor([[0, 0.3], [0, 0]]) if dense else factors
    centres, weights = torch.tensor([[-0.8, 0.2], [0.9, -0.5]]), torch.tensor([0.3, 0.7])
    mixture = Mixture(torch.tensor([0.1, 0.0]), scale, weights, centres, factors)
    target = LogProbTarget(lambda z: -(z * z).sum(-1) / 2, torch.zeros(2, 2))
    move = JumpOrWalk(target, Block(2), scale, torch.tensor(1.3), mixture, share)
    alone, x, y = map(move.start, torch.randn(3, CHAINS, 2))
    for _ in range(4):
        alone = move.step(alone)[0]
        x, y, _ = move.couple(x, y)
    assert 0.2 < move.equal(x, y).double().mean() < 1
    ordered = torch.cat([chain.position for chain in (alone, x, y)], 1).sort(0).values
    gaps = Normal(0.0, 1.0).cdf(ordered) - torch.linspace(0, 1, CHAINS)[:, None]
    return gaps.abs().max() * CHAINS**0.5


@pytest.mark.parametrize("share, dense", [(0.0, True), (0.6, True), (1.0, True), (1.0, False)])
def test_every_chain_keeps_the_target(share, dense):
    assert worst_gap(share, dense) < 2.3  # exceeded once in 20,000


def test_a_density_that_forgets_the_component_weights_is_caught(monkeypatch):
    right, weights = Mixture.log_parts, torch.tensor([[0.3], [0.7]])
    monkeypatch.setattr(Mixture, "log_parts", lambda self, z: right(self, z) - weights.log())
    assert worst_gap(1.0, True) > 2.3
