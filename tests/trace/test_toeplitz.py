"""Products with matrices that are constant along their diagonals."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.base.randomness import seeded
from pyro_coupled.native.session import Engine, running_on
from pyro_coupled.trace.passes.toeplitz import with_convolutions
from tests.model.targets.reference import target_of
from tests.native.native import tape_of

ROWS, COLUMNS = 150, 70
LAGS = torch.arange(ROWS)[:, None] - torch.arange(COLUMNS)
PLACES = torch.arange(ROWS, dtype=torch.float64)
FORMS = {
    "table": lambda r: (r**PLACES)[LAGS.abs()].tril(),
    "power": lambda r: (r ** LAGS.abs()).triu(-3),
    "band": lambda r: torch.where((LAGS >= 2) & (LAGS < 9), (-LAGS.double() * r).exp(), 0.0),
    "kernel": lambda r: (-((LAGS.double() * r / 9) ** 2)).exp(),
    "masked": lambda r: r ** LAGS.abs() * (LAGS >= 0),
}


def model_of(matrix, is_turned=False):
    def model():
        rate = pyro.sample("rate", dist.Beta(torch.tensor(3.0).double(), 2.0))
        zeros = torch.zeros(ROWS if is_turned else COLUMNS).double()
        z = pyro.sample("z", dist.Normal(zeros, 1.0).to_event(1))
        loc = z @ matrix(rate) if is_turned else matrix(rate) @ z
        pyro.sample("y", dist.Normal(loc, 2.0).to_event(1), obs=PLACES[: len(loc)].sin())

    return model


def holds_the_matrix(target):
    nodes = target.evaluator.chosen.tape(("log_p", "grad")).nodes
    return any(node.shape == (ROWS, COLUMNS) for node in nodes)


@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_convolution_is_the_product(form, is_turned):
    target = target_of(model_of(FORMS[form], is_turned))
    assert target.method == "trace" and not holds_the_matrix(target)
    points, names = torch.randn(5, target.dim).double(), ("log_p", "grad")
    exact = target.evaluator.plain.evaluate(points, names)
    torch.testing.assert_close([*target.evaluator(points, names)], [*exact])
    with running_on(engine := Engine()):
        torch.testing.assert_close([*target.evaluator(points, names)], [*exact])
        assert target.is_one_kernel(grad=True) and engine.failure is None


def test_another_matrix_is_left_alone():
    crooked = LAGS.abs().index_put((torch.tensor(40), torch.tensor(7)), torch.tensor(0))
    target = target_of(model_of(lambda r: (r**PLACES)[crooked]))
    assert target.method == "trace" and holds_the_matrix(target)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(*[st.integers(32, 150)] * 2, st.data())
def test_any_band_in_value_and_gradient(rows, columns, data):
    low = data.draw(st.integers(1 - rows, columns - 1))
    high = data.draw(st.integers(low, columns - 1))
    places = torch.arange(rows)[:, None] - torch.arange(columns) + columns - 1

    def product(x):
        return [x[columns:][places].triu(low).tril(high) @ x[:columns]]

    with seeded(0):
        x, weights = torch.randn(rows + 2 * columns - 1).double(), torch.randn(rows).double()
    convolution = with_convolutions(tape_of(product, x), x.device).function()
    (found,), (exact,) = (f(x.requires_grad_()) for f in (convolution, product))
    torch.testing.assert_close(found, exact)
    torch.testing.assert_close(*(torch.autograd.grad(y @ weights, x) for y in (found, exact)))
