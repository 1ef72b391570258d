"""The recorder's account of writes through views, against really making them."""

import pytest
import torch
from hypothesis import given

from pyro_coupled.trace.recording.aliases import Aliases
from pyro_coupled.trace.recording.memory import Memory
from pyro_coupled.trace.recording.recorder import record
from pyro_coupled.trace.recording.untraceable import Untraceable
from tests.trace.programs import CHAINS, assert_batches, examples, numbers, steps

VIEWS = [
    lambda t: t,
    lambda t: t[-1] if t.dim() else t[None],
    lambda t: t[..., ::2] if t.dim() else t,
    lambda t: t.t(),
    lambda t: t.diagonal() if t.dim() == 2 else t,
    lambda t: t.reshape(-1),
    lambda t: t.detach(),
    lambda t: t.unbind(-1)[0] if t.dim() else t,
]


def own_place(x, size):
    return (x.sum() * 7).long() % size


OWN_VIEWS = [
    lambda t, x: t[own_place(x, len(t))],
    lambda t, x: t[..., own_place(x[0], t.shape[-1]) - t.shape[-1]],
    lambda t, x: t[None, own_place(x[1], len(t))],
    lambda t, x: t[..., own_place(x, t.shape[-1])].contiguous(),
    lambda t, x: t[tuple(own_place(x[0], size) for size in t.shape)],
]


def assign(where):
    def write(t, new, x):
        t = torch.atleast_1d(t)
        t[where(t, x)] = new.flatten()[0] if isinstance(new, torch.Tensor) else new

    return write


def increment(t, new, x):
    t = torch.atleast_1d(t)
    t[own_place(x, len(t))] += 1.5


# Functions of a tensor to write to, a number or tensor of its shape, and the input.
WRITES = {
    "copy": lambda t, new, x: t.copy_(new),
    "add": lambda t, new, x: t.add_(new),
    "multiply": lambda t, new, x: t.mul_(new),
    "out": lambda t, new, x: torch.mul(t, new, out=t),
    "zero": lambda t, new, x: t.zero_(),
    "fill": lambda t, new, x: t.fill_(x.sum()),
    "curve": lambda t, new, x: t.tanh_().clamp_(min=-0.5),
    "masked fill": lambda t, new, x: t.masked_fill_(t > 0.1, 0.3),
    "slice": assign(lambda t, x: slice(1, None)),
    "fixed places": assign(lambda t, x: torch.tensor([-1])),
    "fixed mask": assign(lambda t, x: numbers(t.shape) > 0),
    "own mask": assign(lambda t, x: t * x.sum() > 0.1),
    "own condition": assign(lambda t, x: x[0, 0] > 0),
    "own columns": assign(lambda t, x: (..., numbers(t.shape[-1:]) > x[0, 0])),
    "own place": assign(lambda t, x: (..., own_place(x, t.shape[-1]))),
    "own places": assign(lambda t, x: own_place(x, len(t))[None]),
    "increment": increment,
}


def run(program, x):
    tensors = [torch.zeros(2, 3, dtype=x.dtype), numbers((3, 2)).T, x * 2, x.T.clone()]
    for name, i, j, k in program:
        target = tensors[-1 - i % len(tensors)]
        if name == "view":
            tensors.append(VIEWS[j % len(VIEWS)](target))
        elif name == "own view":
            tensors.append(OWN_VIEWS[j % len(OWN_VIEWS)](torch.atleast_1d(target), x))
        elif name == "read":
            tensors.append([target.clone(), target + x[0, 0], target * 2][j % 3])
        else:
            target, other = VIEWS[k % len(VIEWS)](target), tensors[k % len(tensors)]
            new = [0.7, numbers(target.shape), other.sum(), other.mean() * numbers(target.shape)]
            WRITES[name](target, new[j % 4], x)
    return tensors


@examples(400)
@given(steps([*WRITES, *["view"] * 4, *["read"] * 3], 8))
def test_writes(program):
    assert_batches(lambda x: run(program, x), numbers((CHAINS, 2, 3), 1))


@examples(200)
@given(steps(["own view", "own view", "view"], 4), steps([*WRITES, "own view", "read"], 5))
def test_writes_among_views_at_a_place_of_the_chains_own(views, writes):
    assert_batches(lambda x: run(views + writes, x), numbers((CHAINS, 2, 3), 1))


def swap_by_views(x):
    """As torch runs it, this copies one row over the other."""
    table, place = numbers((2, 3)), own_place(x, 2)
    first, second = table[place], table[1 - place]
    place += 1
    first.copy_(second)
    second.copy_(first + 1)
    return [table, first, table.expand(4, 2, 3)[:, place - 1]]


@pytest.mark.parametrize("forgotten", ["pass_on", "refresh"])
def test_a_view_and_its_base_follow_each_other(monkeypatch, forgotten):
    def through_both(x):
        found = swap_by_views(x)
        found[0] *= 2
        return found

    assert_batches(through_both, numbers((CHAINS, 2)))
    monkeypatch.setattr(Aliases, forgotten, lambda *_: None)
    with pytest.raises(AssertionError):
        assert_batches(through_both, numbers((CHAINS, 2)))


def read_then_overwrite(x):
    buffer = torch.ones(2, dtype=x.dtype)
    before = x * buffer
    buffer += 1
    return [before]


def test_a_constant_keeps_the_value_that_was_read(monkeypatch):
    assert_batches(read_then_overwrite, numbers((CHAINS, 2)))
    monkeypatch.setattr(Memory, "protect", lambda *_: None)
    with pytest.raises(AssertionError):
        assert_batches(read_then_overwrite, numbers((CHAINS, 2)))


def test_constants_may_be_read_in_python():
    assert_batches(lambda x: [x * float(torch.arange(3).sum())], numbers((CHAINS, 2)))


def test_only_random_numbers_that_are_used_stop_a_recording():
    def draws(x):
        return [x + 1, x + torch.randn(2)]

    with torch.random.fork_rng():
        assert_batches(lambda x: draws(x)[:1], numbers((CHAINS, 2)))
        with pytest.raises(Untraceable, match=f"line {draws.__code__.co_firstlineno + 1}"):
            record(draws, [numbers((2,))])


def test_a_handler_cannot_hide_a_branch():
    def careless(x):
        try:
            return [x if x > 0 else -x]
        except Exception:
            return [x]

    with pytest.raises(Untraceable, match="read in Python"):
        record(careless, [numbers(())])


def test_a_failed_factorisation_becomes_a_flag():
    replay = record(lambda x: [torch.linalg.cholesky(x)], [-torch.eye(2)]).function()
    assert [bool(replay(sign * torch.eye(2))[-1]) for sign in (1, -1)] == [True, False]
