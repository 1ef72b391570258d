"""A loop's values are overwritten in place only where no one still needs the old ones."""

import random

import pytest
import torch

from pyro_coupled.native import steps
from pyro_coupled.native.program import Program
from pyro_coupled.trace.recording.control import repeat
from pyro_coupled.trace.recording.transitions import record_transition

SIDE, ROUNDS = 4, 3
ORDER = torch.tensor([2, 0, 3, 1])


def leapfrog(x, v):
    v = v - 0.3 * x.cumsum(1).sin()
    return x + 0.3 * v, v


def inner_loop(x, v):
    return x * 0.5, repeat(2, lambda w: (w[0].flip(0) + x,), (v,))[0]


HAZARDS = {
    "swapped": lambda x, v: (v, x),
    "reversed": lambda x, v: (x.flip(0) + v, v),
    "transposed": lambda x, v: (x.T + v, v),
    "broadcast": lambda x, v: (x + x[0], v),
    "gathered": lambda x, v: (x[ORDER] + v, v),
    "read later": lambda x, v: (x + 1, x * v.cumsum(0).cumsum(1)),
    "twice": lambda x, v: (x + v, x + v),
    "inner loop": inner_loop,
}
BODIES = [leapfrog, *HAZARDS.values()]


def assert_agrees(*bodies):
    def one_round(pair):
        for body in bodies:
            pair = body(*pair)
        return pair

    def looped(x, v):
        return [*repeat(ROUNDS, one_round, (x, v))]

    generator = torch.Generator().manual_seed(0)
    x, v = torch.randn(2, 5, SIDE, SIDE, dtype=torch.float64, generator=generator)
    program = Program(record_transition(looped, [((SIDE, SIDE), torch.float64)] * 2))
    known = [torch.stack(rows) for rows in zip(*map(looped, x, v), strict=True)]
    torch.testing.assert_close(program.compiled()([x, v]), known)


@pytest.mark.parametrize("body", HAZARDS.values(), ids=HAZARDS)
def test_a_value_that_is_still_needed_is_kept(body):
    assert_agrees(body)


@pytest.mark.parametrize("seed", range(25))
def test_random_rounds_agree_with_plain_torch(seed):
    assert_agrees(*random.Random(seed).choices(BODIES, k=3))


def test_a_leapfrog_copies_nothing(monkeypatch):
    verdicts, judge = [], steps.may_overwrite

    def noted(*arguments):
        verdicts.append(judge(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(steps, "may_overwrite", noted)
    assert_agrees(leapfrog)
    assert verdicts == [True, True]


@pytest.mark.parametrize("name", ["swapped", "reversed", "transposed", "broadcast", "gathered"])
def test_overwriting_regardless_is_caught(name, monkeypatch):
    monkeypatch.setattr(steps, "may_overwrite", lambda *_: True)
    with pytest.raises(AssertionError, match="not close"):
        assert_agrees(HAZARDS[name])
