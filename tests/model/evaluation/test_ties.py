"""Comparisons and roundings come out as in the model's own dtype, wherever they are made."""

import math
from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_coupled as pc
from pyro_coupled.model.evaluation import traced
from pyro_coupled.native.session import Engine, Reach, running_on
from pyro_coupled.trace.analyses.ties import Ties
from tests.model.targets.reference import assert_gradient, points, target_of
from tests.trace.programs import examples

TENTHS = torch.arange(10) / 10
STATES = points(*[[x, k] for x in (-0.77, 0.52) for k in range(10)])

# Of a discrete latent k and a continuous one x. Each is a multiple of 0.1 somewhere.
VALUES = [
    lambda k, x: k * 0.1,
    lambda k, x: k / 10,
    lambda k, x: TENTHS[k],
    lambda k, x: 1 - 0.1 * k.float(),
    lambda k, x: (torch.arange(10) < k).float().mean(),
    lambda k, x: (k * 0.1).expand(2).cumsum(0)[0],
    lambda k, x: (x * 9).floor() * 0.1,
    lambda k, x: torch.where(x > 0, k * 0.1, x),
    lambda k, x: x.clamp(min=0.3) + 0.1 * k,
    lambda k, x: x.relu() + 0.1 + 0.2,
    lambda k, x: (k > 4) * x + 0.7,
    lambda k, x: torch.stack([x, TENTHS[k]]).max(),
    lambda k, x: k.double() / 10,
]
DECISIONS = [
    lambda v, c: v <= c,
    lambda v, c: v == c,
    lambda v, c: v < torch.tensor(c),
    lambda v, c: (v >= TENTHS).sum(),
    lambda v, c: (v - c).sign(),
    lambda v, c: (v * 10).floor(),
    lambda v, c: (v / 0.1).ceil(),
    lambda v, c: (v * 5).round(),
    lambda v, c: (v * 10).long(),
    lambda v, c: v // 0.1,
    lambda v, c: v % 0.1 < 0.05,
    lambda v, c: torch.bucketize(v, TENTHS),
    lambda v, c: torch.searchsorted(TENTHS, v, right=True),
    lambda v, c: torch.stack([v, v.new_tensor(c)]).argmax(),
    lambda v, c: torch.heaviside(v - c, v.new_tensor(0.5)),
]


def scoring(decide):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor(
            "verdict", decide(pyro.sample("k", dist.Categorical(torch.ones(10))), x).float()
        )

    return model


def assert_decides_as_the_model(decide):
    target = target_of(scoring(decide))
    assert target.method == "trace"
    exact = torch.stack([decide(k.long(), x.float()) - x * x / 2 for x, k in STATES])
    torch.testing.assert_close(target.log_p(STATES).diff(), exact.diff(), rtol=0, atol=1e-5)
    return target


@examples(70)
@given(st.sampled_from(VALUES), st.sampled_from(DECISIONS), st.sampled_from([0.3, 0.7, 0.9]))
def test_ties_break_as_in_the_model(value, decision, limit):
    assert_decides_as_the_model(lambda k, x: decision(value(k, x), limit).float())


def at_most_three_tenths(k, x):
    return (TENTHS[k[None]][0] <= 0.3).float()  # older torch cannot map a scalar index


def forget_ties(monkeypatch):
    def forgetful(*args):
        ties = Ties(*args)
        ties.kept.clear()
        return ties

    monkeypatch.setattr(traced, "Ties", forgetful)


def test_promoting_every_operation_breaks_a_tie_and_the_audit_sees_it(monkeypatch):
    forget_ties(monkeypatch)
    target, tied = target_of(scoring(at_most_three_tenths)), points([0, 2], [0, 3])
    assert target.method == "trace" and target.log_p(tied).diff() == -1
    target.audit(tied)
    assert target.method == "vmap" and target.log_p(tied).diff() == 0


def test_a_state_that_promotion_would_lose_fails_the_audit():
    def slack(k, x):
        return ((TENTHS[1:3] * (k == 9)).sum() - torch.tensor(0.3) * (k == 9)).sqrt()

    target = target_of(scoring(slack))
    assert target.method == "trace" and not target.log_p(points([0, 9])).isfinite()
    target.audit(points([0, 9]))
    assert target.log_p(points([0, 9])).isfinite()


def test_digits_that_the_plain_model_lacks_do_not_fail_the_audit():
    def model():
        time = 1.7e9 + pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.factor("late", torch.where(time - 1.7e9 > 0.5, 1.0, 0.0) - (time - 1.7e9))

    target, position = target_of(model), points(0.25, 0.75)
    target.audit(position)
    assert target.method == "trace"
    assert target.log_p(position).diff().item() == pytest.approx(1 - 0.5 - 0.25, abs=1e-6)


def test_the_density_stays_smooth_beside_a_tie():
    def bent(k, x):
        return (x + k * 0.1).clamp(min=0.3) % 0.7 + (x.clamp(min=0.3) <= 0.3) * x.sin()

    target = assert_decides_as_the_model(bent)
    assert_gradient(target, STATES[[3, 19]])
    fine = points(*[[0.52 + 1e-10 * i, 3] for i in range(3)])
    torch.testing.assert_close(
        target.log_p(fine).diff() / 1e-10, points(0.48, 0.48)[:, 0], rtol=1e-3, atol=0
    )


def test_native_code_breaks_ties_alike():
    def decide(k, x):
        return sum(DECISIONS[i](VALUES[j](k, x), 0.9).float() for i, j in enumerate([0, 7, 8, 4]))

    target, engine = assert_decides_as_the_model(decide), Engine(Reach.TRANSITIONS)
    plain = target.state(STATES, grad=True)
    with running_on(engine):
        assert target.is_one_kernel(grad=True)
        torch.testing.assert_close(target.state(STATES, grad=True), plain, rtol=0, atol=1e-12)
    assert not engine.failure


def doses():
    k = pyro.sample("k", dist.Categorical(torch.ones(10)))
    pyro.deterministic("dose", k * 0.1)
    pyro.deterministic("capped", pyro.sample("x", dist.Uniform(0.0, 1.0)).clamp(max=0.7))
    pyro.deterministic("time", 1.7e9 + pyro.sample("offset", dist.Normal(0.0, 1.0)))


@cache
def result():
    functions = {"low": lambda s: s["dose"] <= 0.3, "again": lambda s: s["k"] * 0.1}
    options = {"precision": 0.02, "keep_draws": True, "seed": 0, "disable_progbar": True}
    return pc.UnbiasedMCMC(doses, functions=functions, control_variates=False, **options).run()


def assert_near(estimate, exact):
    assert ((estimate.mean - torch.as_tensor(exact)).abs() <= 4.5 * estimate.stderr + 1e-7).all()


def test_a_function_of_the_run_compares_as_the_model_would():
    assert (result().mean["low"] - 0.4).abs() < 4.5 * result().stderr["low"] < 0.05


@pytest.mark.parametrize("quantity", ["dose", "again", lambda s: s["k"] * 0.1])
def test_the_law_of_a_stepwise_quantity(quantity):
    values, limits = torch.arange(10) * 0.1, [i / 10 for i in range(10)]
    assert values[9] > 0.9 and values[3] <= 0.3 < float(values[3])
    assert_near(result().cdf(quantity, limits), [(values <= c).float().mean() for c in limits])
    assert_near(result().histogram(quantity, bins=[0.1, 0.7, 0.8]), [0.6, 0.2])


def test_an_atom_of_a_continuous_quantity():
    assert_near(result().estimate(lambda s: s["capped"] >= 0.7), 0.3)
    assert_near(result().estimate(lambda s: (s["dose"] * 10).floor() == s["k"]), 1.0)
    assert_near(result().histogram("capped", bins=[0.5, 0.7, 1.0]), [0.2, 0.3])
    with pytest.raises(AssertionError):
        assert_near(result().estimate(lambda s: s["capped"].double() >= 0.7), 0.3)


def test_a_smooth_quantity_keeps_its_digits():
    assert_near(result().cdf("time", 1.7e9 + 1), (1 + math.erf(0.5**0.5)) / 2)
    assert_near(result().estimate(lambda s: s["time"] - 1.7e9 - s["offset"]), 0.0)
    torch.testing.assert_close(result().n_eff["time"], result().n_eff["offset"], rtol=1e-3, atol=0)
