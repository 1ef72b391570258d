"""Tail probabilities as people write them, against arithmetic with hundreds of digits."""

import math

import mpmath as mp
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.nn.functional import pad

from pyro_coupled.trace.passes.tails import with_stable_tails
from pyro_coupled.trace.recording.recorder import record
from tests.model.targets.reference import points, target_of
from tests.pilot.answers import assert_mean, estimate

ONE = torch.tensor(1.0, dtype=torch.float64)
NORMAL = dist.Normal(0 * ONE, ONE)
cdf, sigmoid = NORMAL.cdf, torch.sigmoid


def logistic(x):
    return 1 / (1 + mp.exp(-x))


def ordinal(x, label):
    below = cdf(torch.stack([x - 1, x + 1]))
    return dist.Categorical(
        torch.cat([below, ONE[None]]) - torch.cat([0 * ONE[None], below])
    ), label


def one_of_two(x):
    return torch.where(torch.tensor([True, False]), 1 - cdf(x), (-x * x).exp()).log().sum()


def mixture(x):
    weights, centres = torch.tensor([0.25, 0.75]).double(), torch.tensor([0.0, 1.0]).double()
    return (weights * (-((x - centres) ** 2)).exp()).sum().log()


# A term of a model, the exact probability, and places at which the plain formula fails.
FORMULAS = {
    "cdf": (lambda x: cdf(x).log(), mp.ncdf, [-9, -45]),
    "survival": (lambda x: (1 - cdf(x)).log(), lambda x: mp.ncdf(-x), [9, 45]),
    "log1p": (lambda x: (-cdf(x)).log1p(), lambda x: mp.ncdf(-x), [9, 45]),
    "ndtr": (lambda x: torch.special.ndtr(x).log(), mp.ncdf, [-45]),
    "erfc": (lambda x: (x.erfc() / 2).log(), lambda x: mp.erfc(x) / 2, [30]),
    "interval": (
        lambda x: (cdf(x + 1) - cdf(x)).log(),
        lambda x: mp.ncdf(x + 1) - mp.ncdf(x),
        [-45, -9, 9, 45],
    ),
    "erf interval": (
        lambda x: (0.5 * ((x + 1).erf() - x.erf())).log(),
        lambda x: (mp.erf(x + 1) - mp.erf(x)) / 2,
        [-9, 9],
    ),
    "sliced intervals": (
        lambda x: cdf(x + torch.arange(3.0).double()).diff().log().sum(),
        lambda x: (mp.ncdf(x + 1) - mp.ncdf(x)) * (mp.ncdf(x + 2) - mp.ncdf(x + 1)),
        [-12, 12],
    ),
    "logistic interval": (
        lambda x: (sigmoid(x + 1) - sigmoid(x)).log(),
        lambda x: logistic(x + 1) - logistic(x),
        [50],
    ),
    "sigmoid": (lambda x: (1 - sigmoid(x)).log(), lambda x: logistic(-x), [50, 800]),
    "by hand": (lambda x: (1 - 1 / (1 + (-x).exp())).log(), lambda x: logistic(-x), [50]),
    "tanh": (lambda x: (1 - x.tanh()).log(), lambda x: 1 - mp.tanh(x), [30]),
    "softplus": (lambda x: (1 + x.exp()).log(), lambda x: 1 + mp.exp(x), [800]),
    "cloglog": (lambda x: (1 - (-x.exp()).exp()).log(), lambda x: -mp.expm1(-mp.exp(x)), [-50]),
    "expm1": (lambda x: x.exp().expm1().log(), lambda x: mp.expm1(mp.exp(x)), [8]),
    "exponential": (
        lambda x: (1 - dist.Exponential(x.exp()).cdf(ONE)).log(),
        lambda x: mp.exp(-mp.exp(x)),
        [5],
    ),
    "Weibull": (
        lambda x: (1 - dist.Weibull(ONE, x.exp()).cdf(2 * ONE)).log(),
        lambda x: mp.exp(-(2 ** mp.exp(x))),
        [2],
    ),
    "Laplace": (
        lambda x: dist.Laplace(x, ONE).cdf(0 * ONE).log(),
        lambda x: mp.exp(-x) / 2 if x > 0 else 1 - mp.exp(x) / 2,
        [50],
    ),
    "log-normal": (
        lambda x: (1 - dist.LogNormal(x, ONE).cdf(ONE)).log(),
        mp.ncdf,
        [-12],
    ),
    "half-normal": (
        lambda x: (1 - dist.HalfNormal(x.exp()).cdf(ONE)).log(),
        lambda x: 2 * mp.ncdf(-mp.exp(-x)),
        [-3],
    ),
    "gamma": (
        lambda x: (1 - dist.Gamma(2 * ONE, x.exp()).cdf(ONE)).log(),
        lambda x: (1 + mp.exp(x)) * mp.exp(-mp.exp(x)),
        [4],
    ),
    "truncated density": (
        lambda x: (NORMAL.log_prob(x).exp() / (1 - cdf(x - 1))).log(),
        lambda x: mp.npdf(x) / mp.ncdf(1 - x),
        [45],
    ),
    "censored or seen": (one_of_two, lambda x: mp.ncdf(-x) * mp.exp(-x * x), [30]),
    "mixture": (mixture, lambda x: (mp.exp(-x * x) + 3 * mp.exp(-((x - 1) ** 2))) / 4, [40]),
    "probit": (lambda x: (dist.Bernoulli(cdf(x)), 0 * ONE), lambda x: mp.ncdf(-x), [9, 45]),
    "probit counts": (
        lambda x: (dist.Binomial(2, cdf(x)), ONE),
        lambda x: 2 * mp.ncdf(x) * mp.ncdf(-x),
        [-45, 12],
    ),
    "ordered probit": (
        lambda x: ordinal(x, torch.tensor(1)),
        lambda x: mp.ncdf(x + 1) - mp.ncdf(x - 1),
        [-12, 12],
    ),
    "ordered logistic": (
        lambda x: (dist.OrderedLogistic(x, torch.tensor([-1.0, 1.0]).double()), torch.tensor(1)),
        lambda x: logistic(1 - x) - logistic(-1 - x),
        [-50],
    ),
    "with a floor": (
        lambda x: (1 - cdf(x) + 1e-30).log(),
        lambda x: mp.ncdf(-x) + 1e-30,
        [10, 11.4],
    ),
    "clamped": (
        lambda x: (1 - cdf(x)).clamp(min=1e-30).log(),
        lambda x: max(mp.ncdf(-x), mp.mpf(1e-30)),
        [10],
    ),
    "padded": (
        lambda x: (pad(cdf(x[None]), (0, 1), value=1.0) - pad(cdf(x[None]), (1, 0))).log().sum(),
        lambda x: mp.ncdf(x) * mp.ncdf(-x),
        [-10, 10],
    ),
    "mean": (lambda x: cdf(x.expand(2)).mean().log(), mp.ncdf, [-10]),
    "exponential interval": (
        lambda x: dist.Exponential(x.exp()).cdf(torch.tensor([1.0, 2.0]).double()).diff().log()[0],
        lambda x: mp.exp(-mp.exp(x)) - mp.exp(-2 * mp.exp(x)),
        [4],
    ),
    "certain success": (
        lambda x: (dist.Bernoulli(1 - (-x.exp()).exp()), 0 * ONE),
        lambda x: mp.exp(-mp.exp(x)),
        [5],
    ),
    "Poisson": (lambda x: (dist.Poisson(x.exp()), ONE), lambda x: mp.exp(x - mp.exp(x)), [-800]),
}


def as_written(formula, x):
    term = formula(x * ONE)
    return term[0].log_prob(term[1]) if isinstance(term, tuple) else term


@pytest.mark.parametrize("name", FORMULAS)
def test_a_tail_keeps_its_digits_and_its_slope(name):
    formula, probability, far = FORMULAS[name]

    def model():
        term = formula(pyro.sample("x", NORMAL.mask(False)))
        if isinstance(term, tuple):
            pyro.sample("y", term[0], obs=term[1])
        else:
            pyro.factor("y", term)

    target, places = target_of(model), [-1.3, 0.4, *far]
    state = target.state(points(*places), grad=True)
    target.audit(points(*places))
    assert target.method == "trace"
    for place, log_p, slope in zip(places, state.log_p, state.grad[:, 0], strict=True):
        with mp.workdps(600):
            exact, step = mp.log(probability(mp.mpf(place))), mp.mpf(10) ** -30
            rise = (mp.log(probability(place + step)) - exact) / step
        assert log_p.item() == pytest.approx(float(exact), rel=1e-10)
        assert slope.item() == pytest.approx(float(rise), rel=1e-6)
        if place in far:
            assert as_written(formula, place).item() != pytest.approx(float(exact), rel=1e-6)


LEAVES = {
    "cdf": cdf,
    "sigmoid": sigmoid,
    "erf": torch.erf,
    "exp": torch.exp,
    "expm1": torch.expm1,
    "itself": lambda x: x,
    "sign": torch.sign,
}
JOINS = {
    "plus": torch.add,
    "minus": torch.sub,
    "times": torch.mul,
    "over": torch.div,
    "complement": lambda u, _: 1 - u,
    "shifted": lambda u, _: 0.5 * u + 0.5,
    "inverse": lambda u, _: 1 / (1 + u),
    "square": lambda u, _: u**2,
    "flipped": lambda u, _: -u.flip(0),
    "chosen": lambda u, v: torch.where(torch.arange(len(u)) % 2 == 0, u, v),
    "summed": lambda u, v: torch.stack([u, v]).sum(0),
    "averaged": lambda u, v: torch.stack([u, v]).mean(0),
    "clamped": lambda u, _: u.clamp(0.05, 0.9),
    "padded": lambda u, _: pad(u[1:], (1, 0), value=0.5),
    "product": lambda u, v: torch.stack([u, v]).prod(0),
}
EXPRESSIONS = st.recursive(
    st.tuples(st.sampled_from([*LEAVES]), st.sampled_from([-1.1, 0.7, 1.3])),
    lambda parts: st.tuples(st.sampled_from([*JOINS]), parts, parts),
    max_leaves=5,
)


def value_of(expression, x):
    name, *rest = expression
    if name in LEAVES:
        return LEAVES[name](rest[0] * x + 0.1)
    return JOINS[name](*(value_of(part, x) for part in rest))


@settings(max_examples=400, deadline=None, derandomize=True)
@given(EXPRESSIONS, st.sampled_from([torch.log, torch.log1p]))
def test_any_expression_keeps_its_value_where_rounding_does_not_matter(expression, log):
    x = torch.linspace(-1.5, 1.6, 12, dtype=torch.float64)
    tape = record(lambda x: [log(value_of(expression, x))], [x])
    found = with_stable_tails(tape, torch.float64).function()(x)[0]
    inner = value_of(expression, x) + (log is torch.log1p)
    clear = (inner.abs() > 1e-6) & (inner.abs() < 1e6)
    torch.testing.assert_close(found[clear], inner.log()[clear], rtol=0, atol=1e-8, equal_nan=True)


@settings(max_examples=400, deadline=None, derandomize=True)
@given(EXPRESSIONS)
@example(("over", ("expm1", -1.1), ("expm1", -1.1 * 4)))
@example(("minus", ("exp", 1.3), ("exp", 0.7)))
def test_so_does_a_probability_that_a_library_clamps(expression):
    x = torch.linspace(-1.5, 1.6, 12, dtype=torch.float64)
    tape = record(
        lambda x: [dist.Bernoulli(value_of(expression, x), validate_args=False).logits], [x]
    )
    found, chance = with_stable_tails(tape, torch.float64).function()(x)[0], value_of(expression, x)
    clear = (chance > 1e-6) & (chance < 1 - 1e-6)
    torch.testing.assert_close(found[clear], chance.logit()[clear], rtol=0, atol=1e-8)


def test_a_gumbel_tail_has_no_wall_at_the_epsilon_of_single_precision():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("censored", (1 - dist.Gumbel(x, 1.0).cdf(torch.tensor(17.0))).log())

    assert_mean(estimate(model), "x", 1.0)  # the tail is exp(x - 17), to six digits


def test_a_reading_censored_far_out_pulls_the_mean_as_it_should():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("censored", (1 - dist.Normal(x, 1.0).cdf(torch.tensor(30.0))).log())

    # The reading is x plus noise, which has variance 2.
    edge = 30 / math.sqrt(2)
    assert_mean(estimate(model), "x", float(mp.npdf(edge) / mp.ncdf(-edge)) / math.sqrt(2))
