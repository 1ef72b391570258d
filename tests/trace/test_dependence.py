"""Dependence found from a tape, against changing one input at a time."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from torch.nn import functional

from pyro_coupled.trace.analyses import influence
from pyro_coupled.trace.analyses.dependence import dependence
from pyro_coupled.trace.analyses.sets import Sets
from pyro_coupled.trace.recording.recorder import record
from tests.trace import test_recording
from tests.trace.operations import OPERATIONS, own_places, run
from tests.trace.programs import SHAPES, examples, numbers, steps


def found_on_tape(function, x, sets_of=Sets):
    tape = record(function, [x])
    return dependence(tape.pruned(tape.outputs[:-1]), tape.inputs, sets_of)


def claimed(function, x, sets_of=Sets):
    """[inputs, outputs]"""
    found = found_on_tape(function, x, sets_of)
    members = np.zeros((x.numel(), found.sets.max(initial=0) + 1), dtype=bool)
    members[found.pairs[:, 1], found.pairs[:, 0]] = True
    return torch.from_numpy(members[:, found.sets] | found.everywhere[:, None])


def seen(function, shape, trials=2):
    def flat(x):
        return torch.cat([output.flatten().double() for output in function(x.clone())])

    changes = []
    for trial in range(trials):
        x, others = numbers(shape, trial), numbers(shape, trial + 50)
        places = torch.arange(x.numel()).view(shape)
        moved = [flat(torch.where(places == i, others, x)) for i in range(x.numel())]
        changes.append(~torch.isclose(torch.stack(moved), flat(x), 0, 0, equal_nan=True))
    return torch.stack(changes).any(0)


def assert_sound(function, shape, sets_of=Sets):
    assert not (seen(function, shape) & ~claimed(function, numbers(shape), sets_of)).any()


@examples(250)
@given(steps([*OPERATIONS], 4), SHAPES)
def test_no_influence_is_missed(program, shape):
    assert_sound(lambda x: run(program, x), shape)


@examples(60)
@given(steps([*test_recording.WRITES, "view", "own view", "read"], 5))
def test_no_influence_through_a_write_is_missed(program):
    assert_sound(lambda x: test_recording.run(program, x), (2, 3))


def chain(x):
    states = [own_places(entry, 3) for entry in x.flatten()]
    return torch.stack([numbers((3, 3))[a, b] for a, b in zip(states, states[1:], strict=False)])


GROUPS, MASK = torch.tensor([1, 0, 1, 2]), numbers((4, 3)) > 0
RING = (torch.eye(4).roll(1, 0) + torch.eye(4).roll(-1, 0)).double()
CROSS = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]]).double()
EXACT = {
    "plate": lambda x: (x * numbers((3,))).exp() - x,
    "broadcast": lambda x: x[:, :1] * x[0],
    "constant index": lambda x: x[GROUPS, GROUPS] + x[GROUPS][:, 0],
    "latent index": lambda x: numbers((3, 2))[own_places(x, 3)],
    "latent index of rows": lambda x: x[torch.arange(4), own_places(x[:, 0], 3)] + x[:, 0],
    "latent index inside": lambda x: numbers((2, 3, 2))[:, own_places(x, 3)],
    "latent indices apart": lambda x: numbers((3, 2, 3))[own_places(x, 3), :, GROUPS[:3]],
    "latent gather": lambda x: numbers((4, 3)).gather(1, own_places(x, 3) % 3),
    "embedding": lambda x: functional.embedding(own_places(x, 3) % 3, numbers((3, 2))),
    "slices": lambda x: x[1:] - x[:-1],
    "joins": lambda x: torch.stack([torch.cat([x[0], numbers((2,))]), x.flatten()[:5]]),
    "event sum": lambda x: x.sum(-1) + x.logsumexp(1),
    "softmax": lambda x: x.softmax(0),
    "constant where": lambda x: torch.where(MASK, x, x.flip(0)),
    "mask as a factor": lambda x: (x * MASK).sum(0),
    "infinity times zero": lambda x: x.log() * MASK,
    "chain": chain,
    "cumsum": lambda x: x.flatten().cumsum(0),
    "group totals": lambda x: x.new_zeros(3, 3).index_add(0, GROUPS, x),
    "scatter": lambda x: x.scatter(1, GROUPS[:, None], x.flip(0)),
    "latent scatter": lambda x: x.new_zeros(4, 3).scatter(1, own_places(x[:, :1], 3) % 3, 1.0),
    "product by rows": lambda x: x @ numbers((3, 2)),
    "neighbours": lambda x: RING @ x,
    "filter": lambda x: functional.conv2d(x[None, None], CROSS[None, None], padding=1),
    "solve by columns": lambda x: torch.cholesky_solve(x, numbers((4, 4)).tril()),
    "buckets": lambda x: torch.bucketize(x, torch.linspace(-2, 2, 50).double()),
}


@pytest.mark.parametrize("name", EXACT)
def test_ordinary_operations_claim_nothing_more(name):
    def function(x):
        return [EXACT[name](x)]

    assert torch.equal(claimed(function, numbers((4, 3))), seen(function, (4, 3), 30))


def test_an_unknown_operation_ties_everything():
    assert claimed(lambda x: [functional.avg_pool1d(x, 2)], numbers((2, 4))).all()


def test_a_rule_that_forgets_the_index_is_noticed(monkeypatch):
    monkeypatch.setitem(influence.RULES, "index", lambda *_: influence.nothing(()))
    with pytest.raises(AssertionError):
        assert_sound(lambda x: [chain(x)], (4,))


@pytest.mark.parametrize("name", ["cumsum", "softmax", "neighbours", "event sum"])
def test_sets_that_are_given_up_stay_sound(name):
    def function(x):
        return [EXACT[name](x) * x[0, 0], x[1:] + x[:-1]]

    cramped = partial(Sets, small_set=1, reserve=0)
    assert found_on_tape(function, numbers((4, 3)), cramped).everywhere.any()
    assert_sound(function, (4, 3), cramped)


@pytest.mark.parametrize(
    "function", [lambda x: x * x, torch.sum, lambda x: x - x.mean(), lambda x: x.cumsum(0)]
)
def test_the_answer_grows_in_proportion_to_the_inputs(function):
    found = found_on_tape(lambda x: [function(x)], numbers((20_000,)))
    assert len(found.pairs) + found.everywhere.sum() == 20_000
