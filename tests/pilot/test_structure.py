"""The colours of discrete coordinates: never tied together, and no more than are needed."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.base.randomness import seeded
from pyro_coupled.moves.discrete import DiscreteSweep
from pyro_coupled.pilot.structure import colours, find_structure
from pyro_coupled.trace.analyses import influence
from tests.model.targets.reference import looped_target_of, target_of
from tests.pilot.answers import assert_mean, estimate
from tests.trace.programs import numbers


def switches(count):
    return pyro.sample("on", dist.Bernoulli(0.4).expand([count]).to_event(1))


def observe(loc):
    pyro.sample("y", dist.Normal(loc, 1.0).to_event(loc.dim()), obs=numbers(loc.shape).float())


def labelled_vectors(count):
    scales = pyro.sample("scales", dist.LogNormal(0.0, 1.0).expand([3]).to_event(1))
    with pyro.plate("rows", count):
        label = pyro.sample("label", dist.Categorical(torch.ones(3)))
        covariance = scales[label, None, None] * torch.eye(2)
        law = dist.MultivariateNormal(torch.zeros(2), covariance)
        pyro.sample("y", law, obs=numbers((count, 2)).float())


def validated(count):
    law = dist.Normal(0.0, 1 + switches(count), validate_args=True)
    pyro.sample("y", law.to_event(1), obs=numbers((count,)).float())


def shared_covariance(count):
    factor = pyro.sample("factor", dist.LKJCholesky(2, 1.0))
    law = dist.MultivariateNormal(switches(count)[:, None].expand(-1, 2), scale_tril=factor)
    pyro.sample("y", law.to_event(1), obs=numbers((count, 2)).float())


def markov(count):
    table, state = pyro.sample("table", dist.Dirichlet(torch.ones(3, 3)).to_event(1)), 0
    for t in pyro.markov(range(count)):
        state = pyro.sample(f"state{t}", dist.Categorical(table[state]))
        pyro.sample(f"y{t}", dist.Normal(state.float(), 1.0), obs=torch.tensor(math.sin(t)))


def occupancy(count):
    seen = numbers((count, 3)) > 1.5
    law = dist.Bernoulli(0.5 * switches(count)[:, None].expand(-1, 3))
    pyro.sample("y", law.mask(numbers((count, 3), 1) > -1).to_event(2), obs=seen.float())


def checked_only_by_a_factorisation(count):
    torch.linalg.cholesky((1 - 2 * switches(count))[:, None, None])


COLOURS = {
    "plate": (lambda: observe(2 * switches(20_000)), 1),
    "differences": (lambda: observe(switches(2000).diff()), 2),
    "groups": (lambda: observe(switches(2000).view(-1, 50).sum(1)), 50),
    "total": (lambda: observe(switches(2000).sum()), 2000),
    "total in every row": (lambda: observe(switches(2000).sum() * numbers((2000,))), 2000),
    "running totals": (lambda: observe(switches(400).view(4, -1).cumsum(1)), 100),
    "covariances by label": (lambda: labelled_vectors(30), 1),
    "validated": (lambda: validated(30), 1),
    "shared covariance": (lambda: shared_covariance(30), 1),
    "merged Markov chain": (lambda: markov(30), 2),
    "masked visits": (lambda: occupancy(30), 1),
    "hidden guard": (lambda: checked_only_by_a_factorisation(3), 3),
}


@pytest.mark.parametrize("name", COLOURS)
def test_the_number_of_colours(name):
    model, count = COLOURS[name]
    target = target_of(model)
    structure = find_structure(target, target.probes)
    found = colours(target, structure, target.probes)
    assert len(found) == count
    assert all(len(colour.terms.unique()) == len(colour.terms) for colour in found)
    assert len(structure["edges"]) <= 1.1 * 2**21  # some tens of megabytes


def test_continuous_coordinates_can_be_asked_about():
    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        observe(level.flip(0) * switches(2))

    target = target_of(model)
    found, terms = target.dependence(continuous=True), target.model.terms.columns(["y"])
    sources = [found.pairs[found.pairs[:, 0] == found.sets[term], 1].tolist() for term in terms]
    assert sources == [[1, 2], [0, 3]]


def test_without_a_tape_every_coordinate_is_its_own_colour():
    def model():
        on = switches(5)
        observe(torch.tensor(on.numpy().sum()))

    target = looped_target_of(model)[0]
    assert find_structure(target, target.probes)["numbers"].tolist() == [0, 1, 2, 3, 4]


def one_seat():
    """The bids are tied only where two are made, which one change from no bid never shows."""
    bids = pyro.sample("bids", dist.Bernoulli(torch.tensor([0.6, 0.002, 0.002])).to_event(1))
    pyro.factor("seat", torch.where(bids.sum() > 1, -math.inf, 0.0))
    pyro.factor("merit", bids * torch.tensor([0.0, 7.0, 6.0]))


ODDS = torch.tensor([1.0, 1.5, math.exp(7) / 499, math.exp(6) / 499], dtype=torch.float64)


def test_a_tie_that_few_states_show_leaves_every_value_in_reach():
    assert_mean(estimate(one_seat), "bids", ODDS[1:] / ODDS.sum())


def states_reached():
    target = target_of(one_seat)
    sweep = DiscreteSweep(
        target, colours(target, find_structure(target, target.probes), target.probes)
    )
    state, seen = sweep.start(torch.zeros(200, 3, dtype=torch.float64)), []
    with seeded(0):
        for _ in range(5):
            state = sweep.step(state)[0]
            seen.append(state.position)
    return len(torch.cat(seen).unique(dim=0))


def test_a_missed_tie_would_put_values_out_of_reach(monkeypatch):
    assert states_reached() == 4
    monkeypatch.setitem(influence.RULES, "sum", lambda sets, node, x, *_, **__: x.sets.flatten()[0])
    assert states_reached() < 4
