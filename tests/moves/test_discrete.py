"""Discrete sweeps and jumps, against enumeration."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.base.randomness import seeded
from pyro_coupled.estimator.runs.compute import borrowed_process
from pyro_coupled.model.flattening.run import BoundModel
from pyro_coupled.model.targets.model import ModelTarget
from pyro_coupled.moves import discrete
from pyro_coupled.moves.discrete import DiscreteSweep, JointJump
from pyro_coupled.pilot.structure import colours, find_structure
from tests.pilot.answers import assert_mean, estimate

CHAINS = 40_000


@pytest.fixture(autouse=True)
def seeded_double_precision():
    with borrowed_process(torch.float64), seeded(0):
        yield


def chain_with_a_count():
    state, steps = 0, torch.tensor([[0.6, 0.3, 0.1], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]])
    for t, y in enumerate([0.3, 1.9, 0.8]):
        state = pyro.sample(f"state{t}", dist.Categorical(steps[state]))
        pyro.sample(f"y{t}", dist.Normal(state.double(), 0.8), obs=torch.tensor(y))
    pyro.sample("count", dist.Poisson(0.5 + state))


def enumerated():
    target = ModelTarget(BoundModel(chain_with_a_count, (), {}))
    states = torch.tensor([*itertools.product(range(3), range(3), range(3), range(25))]).double()
    probs = target.log_p(states).softmax(0)
    draws = [states[probs.multinomial(CHAINS, replacement=True)] for _ in range(2)]
    return target, states, probs, draws


def worst_z(position, states, probs):
    common = probs > 20 / CHAINS
    shares = torch.stack([(position == state).all(1).double().mean() for state in states[common]])
    return ((shares - probs[common]) / (probs[common] / CHAINS).sqrt()).abs().max()


def moves(target, draws, wrong_colours=False):
    structure = find_structure(target, draws[:8])
    if wrong_colours:
        structure["numbers"] = torch.tensor([0, 0, 0, 1])
    found = colours(target, structure, draws)
    references = draws[None, :16]
    return DiscreteSweep(target, found), JointJump(target, found, None, references)


@pytest.mark.parametrize("wrong_colours", [False, True])
@pytest.mark.parametrize("which", [0, 1])
def test_both_chains_keep_the_posterior_even_if_the_colours_are_wrong(which, wrong_colours):
    target, states, probs, draws = enumerated()
    move = moves(target, draws[0], wrong_colours)[which]
    x, y = map(move.start, draws)
    alone = x
    for _ in range(3):
        x, y, _ = move.couple(x, y)
        alone = move.step(alone)[0]
    assert all(worst_z(chain.position, states, probs) < 4.5 for chain in (x, y, alone))
    assert move.equal(x, y).double().mean() > 0.1
    assert move.equal(*move.couple(x, x)[:2]).all()


def test_without_its_correction_a_wrong_colouring_is_caught(monkeypatch):
    monkeypatch.setattr(discrete, "log_acceptance", torch.zeros_like)
    target, states, probs, draws = enumerated()
    sweep = moves(target, draws[0], wrong_colours=True)[0]
    assert worst_z(sweep.step(sweep.start(draws[0]))[0].position, states, probs) > 4.5


def assignments(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y)):
        side = pyro.sample("side", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(loc * (2 * side - 1), 1.0), obs=y)


def test_a_sweep_of_a_thousand_assignments_takes_four_runs_of_the_model(monkeypatch):
    target = ModelTarget(BoundModel(assignments, (torch.randn(1000),), {}))
    draws = target.spread().draws(4)
    sweep = DiscreteSweep(target, colours(target, find_structure(target, draws), draws))
    state, rows, evaluate = sweep.start(draws), [], target.evaluator.evaluate
    monkeypatch.setattr(
        target.evaluator, "evaluate", lambda z, names: rows.append(len(z)) or evaluate(z, names)
    )
    sweep.step(state)
    assert sum(rows) == 4 * len(draws)


def test_modes_that_differ_in_every_label_are_bridged():
    y = 2.5 * (2 * torch.bernoulli(torch.full((60,), 0.5)) - 1) + torch.randn(60)
    loc = torch.linspace(0, 6, 6001)
    log_weight = (torch.cosh(loc[:, None] * y).log() - loc[:, None] ** 2 / 2).sum(1) - loc**2 / 8
    result = estimate(lambda: assignments(y), functions={"size": lambda s: s["loc"].abs()})
    assert_mean(result, "loc", 0.0)
    assert_mean(result, "side", 0.5)
    assert_mean(result, "size", log_weight.softmax(0) @ loc)


def test_a_hard_constraint_that_traps_single_site_updates():
    def model():
        a, b = pyro.sample("a", dist.Bernoulli(0.3)), pyro.sample("b", dist.Bernoulli(0.5))
        pyro.factor("tied", torch.where(a == b, 0.0, -torch.inf))

    assert_mean(estimate(model), "b", 0.3)


def test_a_latent_number_of_trials_with_a_moving_bound():
    def model():
        trials = pyro.sample("trials", dist.Poisson(12.0))
        caught = pyro.sample("caught", dist.Binomial(trials, 0.5))
        pyro.sample("marked", dist.Binomial(caught, 0.4), obs=torch.tensor(4.0))

    result = estimate(model)
    assert_mean(result, "caught", 4 + 12 * 0.5 * 0.6)
    assert_mean(result, "trials", 4 + 12 * 0.8)
