"""Elementwise functions against torch's, over the whole range of doubles."""

import math

import pytest
import torch
from torch.nn import functional

from tests.native.native import is_one_kernel, natively, with_gradient
from tests.trace.programs import numbers

SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 0.5, -0.5, 3, -3, math.inf, -math.inf, math.nan]
EDGES = [709.7, 709.8, -708.5, -745.0, -746.0, 5e-324, 1e-310, 1.7e308, 36.9, 37.1, -1 + 1e-16]
UNARY = {
    **{
        name: getattr(torch, name)
        for name in """exp expm1 exp2 log log1p log2 log10 sqrt rsqrt reciprocal sigmoid tanh sin
        cos tan asin acos atan sinh cosh asinh acosh atanh lgamma digamma erf erfc abs sign floor
        ceil round trunc frac relu logit isnan isinf isfinite nan_to_num""".split()
    },
    "softplus": functional.softplus,
    "sharp softplus": lambda x: functional.softplus(x, 3.0, 5.0),
    "logsigmoid": functional.logsigmoid,
    "log_ndtr": torch.special.log_ndtr,
    "leaky_relu": functional.leaky_relu,
    "elu": lambda x: functional.elu(x, 0.7),
    "ndtri": torch.special.ndtri,
    "erfinv": torch.erfinv,
    "clamp": lambda x: x.clamp(-1, 2),
    **{f"power {p}": lambda x, p=p: x**p for p in (0, 1, 2, 3, 0.5, -0.5, -1, -2, 1.7, 7)},
}
BINARY = {
    name: getattr(torch, name)
    for name in """pow atan2 maximum minimum logaddexp xlogy remainder fmod copysign lt le eq ne
    logical_and""".split()
}
# Their zeros lie at irrational points, where only the absolute error can be small.
CROSS_ZERO = {"sin", "cos", "tan", "lgamma", "digamma", "logit", "logaddexp", "ndtri"}


def arguments():
    sizes = torch.logspace(-300, 300, 401, dtype=torch.float64)
    ordinary = torch.cat([numbers((500,)) * scale for scale in (0.01, 1, 6, 30, 400)])
    return torch.cat([torch.tensor(SPECIAL + EDGES, dtype=torch.float64), sizes, -sizes, ordinary])


def assert_accurate(name, found, known):
    absolute = 1e-13 if name in CROSS_ZERO else 1e-307
    torch.testing.assert_close(found, known, rtol=2e-13, atol=absolute, equal_nan=True)


@pytest.mark.parametrize("name", UNARY)
def test_accuracy_of_one_argument(name):
    x, function = arguments(), UNARY[name]
    if name in ("sinh", "cosh", "log_ndtr", "asinh", "acosh"):  # torch's overflow early
        x = x[~(x.abs() > 700) | x.isinf()]
    if name == "log1p":  # so does that of torch 2.6
        x = x[~(x > 1e307) | x.isinf()]
    if name == "digamma":  # torch's loses its digits next to a negative pole
        x = x[(x > 0) | ((x - x.round()).abs() > 1e-2) | (x == x.round()) | x.isnan()]
    assert is_one_kernel(lambda x: [function(x)], x[0])
    found = natively(lambda x: [function(x)], x)[0]
    assert_accurate(name, found, function(x))


@pytest.mark.parametrize("name", BINARY)
def test_accuracy_of_two_arguments(name):
    values = torch.cat([torch.tensor(SPECIAL, dtype=torch.float64), 9 * numbers((40,))])
    rows, function = torch.cartesian_prod(values, values), BINARY[name]
    assert_accurate(name, natively(lambda x: [function(*x)], rows)[0], function(*rows.T))


def test_powers_that_can_be_exact_are():
    rows = torch.tensor([[2.0, 3], [10, 15], [4, 0.5], [-3, 5], [0.5, 10]], dtype=torch.float64)
    assert natively(lambda x: [x[0] ** x[1]], rows)[0].tolist() == [8, 1e15, 2, -243, 2**-10]


def test_products_are_not_fused_with_sums():
    """A fused multiply-add would keep digits that the model's own code rounds away."""
    x = torch.tensor([[0.1, 10.0]], dtype=torch.float64)
    assert natively(lambda x: [x[0] * x[1] - 1], x)[0].item() == 0


@pytest.mark.parametrize(
    "name",
    "exp expm1 log log1p sigmoid tanh sin cos lgamma erf erfc softplus log_ndtr".split()
    + ["power 1.7"],
)
def test_rough_values_and_slopes_keep_four_digits(name):
    x = (3 * numbers((400,))).float().double()
    if name in ("log", "log1p", "lgamma", "power 1.7"):
        x = x.exp()
    function = with_gradient(UNARY[name])
    exact, rough = (natively(function, x.requires_grad_(), fast) for fast in (False, True))
    for found, known in zip(rough, exact, strict=True):
        torch.testing.assert_close(found.double(), known, rtol=5e-5, atol=5e-5)
