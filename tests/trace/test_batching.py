"""Every batching rule, in random programs, against running the chains one by one."""

import pytest
import torch
from hypothesis import given

from pyro_coupled.trace.batching import rules
from tests.trace.operations import OPERATIONS, run
from tests.trace.programs import CHAINS, SHAPES, assert_batches, examples, numbers, steps


@examples(400)
@given(steps([*OPERATIONS], 6), SHAPES)
def test_values(program, shape):
    assert_batches(lambda x: run(program, x), numbers((CHAINS, *shape), 1))


@examples(250)
@given(steps([*OPERATIONS], 5), SHAPES)
def test_gradients(program, shape):
    def gradient(x):
        out = run(program, x)[0]
        return torch.autograd.grad((out * numbers(out.shape)).sum() + x.sum(), x)

    assert_batches(gradient, numbers((CHAINS, *shape), 1).requires_grad_())


@pytest.mark.parametrize("function", [torch.det, torch.trace, lambda m: m.slogdet()[1]])
def test_derivatives_of_matrices_that_need_pivoting(function):
    assert_batches(
        lambda x: [function(x), *torch.autograd.grad(function(x).sin(), x)],
        numbers((8, 3, 3)).requires_grad_(),
    )


def test_a_rule_that_mixes_chains_is_noticed(monkeypatch):
    def wrong(build, node, x, dim):
        return build.like(node, node.op, build.whole(x), dim)

    monkeypatch.setitem(rules.RULES, "cumsum", wrong)
    with pytest.raises(AssertionError):
        assert_batches(lambda x: [x.cumsum(-1)], numbers((CHAINS, 3)))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[:0].sum(),
        lambda x: (x[0] > 0).expand(0).all(),
        lambda x: torch.cat([x[:0], x]),
        lambda x: x[:0] @ numbers((0, 2)),
        lambda x: x[:0].reshape(0, 2),
    ],
)
def test_empty_tensors(function):
    assert_batches(lambda x: [function(x)], numbers((CHAINS, 3), 2))
