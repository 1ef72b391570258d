"""Fused moves: the same arithmetic as plain torch, and random numbers of the right law."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_coupled as pc
from pyro_coupled.base import batches
from pyro_coupled.couplings.proposals.gaussian import GaussianProposal
from pyro_coupled.couplings.proposals.mixture import Mixture
from pyro_coupled.model.scales import Dense, Diagonal, LowRank
from pyro_coupled.model.targets.densities import LogProbTarget
from pyro_coupled.moves.hamiltonian import Hamiltonian
from pyro_coupled.moves.jump import JumpOrWalk
from pyro_coupled.moves.metropolis import Coupling, MetropolisHastings
from pyro_coupled.moves.move import Block
from pyro_coupled.native import lowering
from pyro_coupled.native.fused import compiled_forms
from pyro_coupled.native.program import Program
from pyro_coupled.native.session import Engine, running_on
from pyro_coupled.trace.recording.transitions import record_transition
from tests.couplings.exact import (
    Z_LIMIT,
    assert_correlated_law,
    assert_law,
    assert_same_law,
    correlated,
    correlated_draws,
    quartic,
    rows,
    seeded_float64,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")


def noise(draw, count):
    compiled = Program(record_transition(lambda _: [draw()], [((), torch.float32)])).compiled()
    return lambda: compiled([torch.zeros(count, dtype=torch.float32)])[0]


def assert_independent(columns):
    """No two columns, nor their squares, are correlated."""
    both = torch.cat([columns, (columns - columns.mean()).square()], 1).double()
    width, correlations = columns.shape[1], both.T.corrcoef()
    other = ~torch.eye(width, dtype=torch.bool).repeat(2, 2)
    assert correlations[other].abs().max() * len(columns) ** 0.5 < Z_LIMIT


@pytest.mark.parametrize(
    "draw, cdf",
    [
        (lambda: torch.randn(5, dtype=torch.float32), stats.norm.cdf),
        (lambda: torch.rand(5, dtype=torch.float32), stats.uniform.cdf),
        (lambda: torch.rand(5, dtype=torch.float64), stats.uniform.cdf),
    ],
)
def test_noise_has_its_law_and_is_independent(draw, cdf):
    fresh = noise(draw, 200_000)
    first, second = fresh(), fresh()
    for column in first.T:
        assert_law(column.double(), cdf)
    assert_independent(torch.cat([first[1:], first[:-1, :1], second[1:, :2]], 1))


def test_noise_has_normal_tails():
    draws = noise(lambda: torch.randn(100, dtype=torch.float32), 200_000)()
    for level in (3.0, 4.0, 4.5):
        expected = draws.numel() * stats.norm.sf(level)
        for count in ((draws > level).sum(), (draws < -level).sum()):
            assert abs(count - expected) < Z_LIMIT * expected**0.5


def test_noise_follows_the_global_seed():
    fresh, draws = noise(lambda: torch.rand(3), 40), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        draws.append(fresh())
    assert torch.equal(draws[0], draws[1]) and not (draws[0] == draws[2]).any()


def moves(log_prob):
    target, block = LogProbTarget(log_prob, torch.ones(2, 2)), Block(2)
    dense = Dense.of(torch.tensor([[0.9, 0.4], [-0.3, 0.6]]))
    low_rank = LowRank(torch.tensor([0.7, 0.5]), torch.tensor([[0.6], [0.8]]), torch.tensor([1.5]))
    centres, size = torch.tensor([[0.5, 0.0], [-1.0, 1.0]]), torch.tensor(0.7)
    factors = torch.eye(2).repeat(2, 1, 1)
    mixture = Mixture(torch.zeros(2), dense, torch.tensor([0.6, 0.4]), centres, factors)
    first = Block(1, torch.tensor([0]))

    def metropolis(langevin, *coupling):
        proposal = GaussianProposal(dense, 2, None, langevin)
        return MetropolisHastings(target, block, proposal, Coupling(*coupling))

    return {
        "hmc": Hamiltonian(target, block, dense, size, 3),
        "one leapfrog": Hamiltonian(target, block, low_rank, size, 1, 0.8),
        "rough hmc": Hamiltonian(target, block, low_rank, size, 4, 0.8, rough=True),
        "hmc of a block": Hamiltonian(target, first, Diagonal(torch.ones(1)), size, 3, rough=True),
        "walk": metropolis(False, "standard"),
        "langevin": metropolis(True),
        "transport": metropolis(False, "conditional", "reflection", "transport"),
        "aligned": metropolis(False, "conditional", "reflection", "maximal", None, "gcrefl"),
        "jump or walk": JumpOrWalk(target, block, dense, size, mixture, 0.5),
    }


NAMES = [*moves(quartic)]


def fused_count(engine, move):
    assert engine.failure is None
    return compiled_forms(engine, move)


def assert_has_the_plain_law(move):
    starts = [move.start(rows(point, 20_000)) for point in ((1.0, -0.5), (-0.3, 0.8))]
    with running_on(engine := Engine()):
        ends = [*move.couple(*starts)[:2], move.step(starts[0])[0]]
    assert fused_count(engine, move) == 2
    for start, end in zip([*starts, starts[0]], ends, strict=True):
        assert_same_law(end.position, move.step(start)[0].position)


@pytest.mark.parametrize("name", NAMES)
def test_each_chain_has_the_law_of_the_plain_step(name):
    assert_has_the_plain_law(moves(quartic)[name])


def test_a_wrong_kernel_is_caught(monkeypatch):
    monkeypatch.setitem(lowering.RULES, "clamp", lambda graph, node, x, *_: graph.map("abs", x))
    with pytest.raises(AssertionError):
        assert_has_the_plain_law(moves(quartic)["hmc"])


@pytest.mark.parametrize("name", NAMES)
def test_equal_chains_stay_equal(name):
    move = moves(quartic)[name]
    x = move.start(torch.randn(500, 2))
    with running_on(Engine()):
        assert move.equal(*move.couple(x, x)[:2]).all()


def assert_invariant(move):
    x, y = (move.start(correlated_draws(20_000)) for _ in range(2))
    with running_on(Engine()):
        for _ in range(3):
            x, y, _ = move.couple(x, y)
    assert_correlated_law(x.position)
    assert_correlated_law(y.position)


def test_even_a_bad_gradient_inside_the_trajectory_keeps_the_target(monkeypatch):
    move = moves(correlated)["rough hmc"]
    right = move.target.rough_gradient
    monkeypatch.setattr(move.target, "rough_gradient", lambda x: (1.5 * right(x)).round() + 0.3)
    assert_invariant(move)


def test_kicks_that_do_not_read_the_same_backwards_are_caught():
    move = moves(correlated)["rough hmc"]
    x = move.start(correlated_draws(20_000))
    with running_on(Engine()):
        for _ in range(3):
            x = move.step(x._replace(grad=x.grad + 2))[0]
    with pytest.raises(AssertionError):
        assert_correlated_law(x.position)


def test_one_compilation_serves_every_tuning():
    move = moves(quartic)["hmc"]
    x, engine, made = move.start(torch.randn(50, 2)), Engine(), []
    for factor, steps in ((1.0, 3), (1e-3, 7), (1e-6, 2)):
        sizes = torch.full((50, 1), 0.1) if steps == 7 else torch.tensor(0.1)
        tuned = Hamiltonian(move.target, move.block, move.scale * factor, sizes, steps)
        with running_on(engine):
            moved = (tuned.step(x)[0].position - x.position).norm(dim=1).median()
        assert 0.03 < moved / factor / steps < 0.3
        made.append(len(engine.made))
    assert fused_count(engine, tuned) == 1 and made[0] == made[-1]


def labels():
    count = pyro.sample("count", dist.Poisson(3.0))
    with pyro.plate("rows", 4):
        z = pyro.sample("z", dist.Bernoulli(0.4))
        pyro.sample("y", dist.Normal(z + 0.3 * count, 1.0), obs=torch.tensor([0.5, 2, 1, 3]))


def test_discrete_moves_have_the_plain_law():
    mcmc = pc.UnbiasedMCMC(labels, num_pairs=2, seed=0, jit_compile=False, disable_progbar=True)
    mcmc.run()
    job = mcmc._last[0]
    starts = [
        batches.take(job.starts.states(job.move, 1), torch.zeros(20_000).long()) for _ in "xy"
    ]
    with running_on(engine := Engine()):
        ends = job.move.couple(*starts)[:2]
    assert any(fused_count(engine, move) for move in job.move.moves)
    for start, end in zip(starts, ends, strict=True):
        plain = job.move.step(start)[0].position
        gap = (end.position - plain).mean(0) / (end.position - plain).std(0)
        assert gap.abs().max() * len(plain) ** 0.5 < Z_LIMIT
