"""Which method evaluates a model, what the user is told, and what a failure does there."""

import inspect
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import tensor

import pyro_coupled as pc
from pyro_coupled.trace.batching import rules
from tests.model.targets.reference import assert_gradient, looped_target_of, points, target_of

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")


def through(function, size=2):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(function(x), 0.5), obs=tensor(1.0))

    return model


def assert_density(target, function, position):
    exact = [-2 * (function(x.float()) - 1) ** 2 - x @ x / 2 for x in position]
    log_p = target.log_p(position)
    torch.testing.assert_close(log_p.diff(), torch.stack(exact).diff(), rtol=1e-5, atol=1e-5)


class NumpySine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return tensor(np.sin(x.detach().numpy()))

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].cos()


class WrongSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x * x

    @staticmethod
    def backward(ctx, grad):
        return grad


def without_grad(x):
    with torch.no_grad():
        return x.prod()


def unrecordable(x):
    """Sparse tensors have no storage for the recorder to follow."""
    return torch.sparse.mm(torch.eye(2).to_sparse(), x[:, None]).prod()


POSITIONS = points([0.5, -1], [-0.7, 0.2], [4.5, 1.5])
# A function, and whether autograd sees all of it.
LOOPED = {
    "if on a number": (lambda x: x[1] if x[0].item() > 0 else 2 * x[1], True),
    "mask": (lambda x: x[x > 0].sum(), True),
    "item": (lambda x: x[0] + x[1].item(), False),
    "math": (lambda x: x[0] + math.sin(x[1]), False),
    "numpy": (lambda x: tensor(np.sin(x.detach().numpy())).sum(), False),
    "tolist": (lambda x: tensor(sum(x.tolist())), False),
    "rebuilt": (lambda x: tensor([x[0], x[1]]).sum(), False),
    "rebuilt by keyword": (lambda x: x[0] + tensor(data=[x[0] > 4]).sum(), True),
    "rebuilt the old way": (lambda x: x[0] + torch.Tensor([(x[0] - 4).relu()]).sum(), True),
}


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("name", LOOPED)
def test_python_on_a_latent_is_looped_with_one_warning(name):
    function, complete = LOOPED[name]
    target, message = looped_target_of(through(function))
    assert f"{__file__}, line {function.__code__.co_firstlineno}" in message
    assert target.has_gradient == complete
    assert_density(target, function, POSITIONS)
    target.audit(POSITIONS)  # a second warning would be an error


def test_a_custom_derivative_serves_the_loop():
    target, message = looped_target_of(through(lambda x: NumpySine.apply(x).sum()))
    assert f"line {inspect.getsourcelines(NumpySine.forward)[1] + 3}" in message
    assert target.has_gradient


@pytest.mark.parametrize("lost", [0, 7, 17, 29])
def test_one_lost_derivative_among_many_is_noticed(lost):
    target, _ = looped_target_of(through(lambda x: 3 * x[lost].item(), 30))
    assert not target.has_gradient


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.detach().prod(),
        lambda x: x.data.prod(),
        without_grad,
        lambda x: WrongSlope.apply(x).sum(),
    ],
)
def test_a_trace_restores_the_gradient_that_autograd_would_miss(function):
    target = target_of(through(function))
    assert target.method == "trace" and target.has_gradient
    assert_gradient(target)


def test_what_cannot_be_recorded_may_still_be_mapped():
    target = target_of(through(unrecordable))
    assert target.method == "vmap" and target.has_gradient
    assert_density(target, unrecordable, POSITIONS)


def test_a_wrong_batching_rule_fails_the_audit(monkeypatch):
    monkeypatch.setitem(rules.RULES, "flip", lambda build, node, x, dims: x)
    function = lambda x: x.flip(0)[0]  # noqa: E731
    target = target_of(through(function))
    assert target.method == "vmap"
    assert_density(target, function, POSITIONS)


def test_a_later_audit_steps_down(monkeypatch):
    monkeypatch.setitem(rules.RULES, "flip", lambda build, node, x, dims: x)
    function = lambda x: (x - 4).relu().flip(0)[0]  # noqa: E731
    target = target_of(through(function))
    assert target.method == "trace"
    target.audit(POSITIONS)
    assert target.method == "vmap"
    assert_density(target, function, POSITIONS)


def correlation(x):
    return torch.eye(2) + x[0] * (1 - torch.eye(2))


@pytest.mark.parametrize(
    "method, extra",
    [("trace", torch.prod), ("vmap", unrecordable), ("loop", lambda x: x[0].item())],
)
def test_a_failed_cholesky_rejects_one_chain(method, extra):
    model = through(lambda x: torch.linalg.cholesky(correlation(x))[1, 0] + extra(x))
    target = looped_target_of(model)[0] if method == "loop" else target_of(model)
    assert target.method == method
    for grad in (False, True):
        assert target.state(POSITIONS, grad).log_p.isfinite().tolist() == [True, True, False]


def test_a_factorisation_that_raises_for_the_batch_rejects_one_chain():
    target = target_of(through(lambda x: torch.linalg.svdvals(correlation((4 - x).log()))[0]))
    assert target.method == "trace"
    assert target.state(POSITIONS, True).log_p.isfinite().tolist() == [True, True, False]


def test_a_model_that_catches_the_failure_keeps_its_handler():
    def forgiving(x):
        try:
            return torch.linalg.cholesky(correlation(x / 4))[1, 1]
        except RuntimeError:
            return x[1]

    target, message = looped_target_of(through(forgiving))
    assert f"line {forgiving.__code__.co_firstlineno + 2}" in message
    assert_density(target, forgiving, POSITIONS)


@pytest.mark.parametrize("kind", [KeyError, ValueError, RuntimeError, ZeroDivisionError])
def test_the_users_exception_reaches_the_user(kind):
    def fails_beyond(limit):
        def function(x):
            if x[0] > limit:
                raise kind("mine")
            return x[0]

        return through(function)

    with pytest.raises(kind, match="mine") as caught:
        target_of(fails_beyond(-math.inf))
    assert not isinstance(caught.value, pc.ModelError)
    with pytest.raises(kind, match="mine"):
        target_of(fails_beyond(4)).log_p(POSITIONS)


def through_the_view(table, k, rare):
    table[k][1:] += rare
    return table


def through_the_base(table, k, rare):
    column = table[:, k]
    table += rare
    return column


@pytest.mark.parametrize("write", [through_the_view, through_the_base])
@pytest.mark.parametrize("method", ["trace", "loop"])
def test_a_view_at_a_latent_index_is_honoured_or_looped(write, method):
    """The write changes nothing at the points of the audit, and `vmap` would lose it."""

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        k = pyro.sample("k", dist.Categorical(torch.ones(2)))
        seen = write(torch.eye(2) + 0 * x, k, pyro.sample("rare", dist.Bernoulli(1e-6)))
        pyro.factor("seen", seen.sum() + (unrecordable(x) if method == "loop" else 0))

    target = looped_target_of(model)[0] if method == "loop" else target_of(model)
    assert target.method == method
    gain = target.log_p(points([0, 0, 1, 0], [0, 0, 1, 1])).diff() - math.log(1e-6)
    assert gain.item() == pytest.approx(1 if write is through_the_view else 2, abs=1e-5)
