"""Densities at huge concentrations and counts, against their formulas in 220 digits."""

import math

import mpmath as mp
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_coupled.estimator.runs.compute import borrowed_process
from pyro_coupled.model.flattening import run as model_run
from pyro_coupled.model.scoring import gamma
from pyro_coupled.model.scoring.families import accurate
from pyro_coupled.model.targets.reparameterisation import Reparameterisation
from pyro_coupled.native.session import Engine, Reach, running_on
from tests.model.evaluation.test_audited import unrecordable
from tests.model.targets.reference import looped_target_of, points, target_of
from tests.pilot.answers import assert_mean, estimate
from tests.trace.programs import examples, numbers

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")
lg, log = mp.loggamma, mp.log


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(220):
        yield


def vector(*items):
    return torch.stack(torch.broadcast_tensors(*map(torch.as_tensor, items)), -1)


def waiting(size, mean, k):
    odds = size * log(size / (size + mean)) + k * log(mean / (size + mean))
    return lg(size + k) - lg(size) - lg(k + 1) + odds


def urn(sizes, counts):
    def ways(a, k):
        return lg(a + k) - lg(a) - lg(k + 1)

    return sum(map(ways, sizes, counts)) - ways(sum(sizes), sum(counts))


def shares(sizes, xs):
    return lg(sum(sizes)) + sum((a - 1) * log(x) - lg(a) for a, x in zip(sizes, xs, strict=True))


def trials(counts, ps):
    return lg(sum(counts) + 1) + sum(
        k * log(p) - lg(k + 1) for k, p in zip(counts, ps, strict=True)
    )


def rate(a, b, x):
    return a * log(b) + (a - 1) * log(x) - b * x - lg(a)


def student(df, dim, square):
    power = (df + dim) / 2
    return lg(power) - lg(df / 2) - dim * log(mp.pi * df) / 2 - power * log(1 + square / df)


N = 2.0**44
NEAR = 2.0**22 + N / 4
# By name: the law at a concentration c, the observation, and the exact log density.
LAWS = {
    "negative binomial": (
        lambda c: dist.NegativeBinomial(c, logits=(6 / c).log()),
        9,
        lambda c: waiting(c, 6, 9),
    ),
    "negative binomial by probs": (
        lambda c: dist.NegativeBinomial(c, 6 / (6 + c)),
        9,
        lambda c: waiting(c, 6, 9),
    ),
    "negative binomial of a huge count": (
        lambda c: dist.NegativeBinomial(c, logits=(N / 4 / c).log()),
        NEAR,
        lambda c: waiting(c, mp.mpf(N) / 4, NEAR),
    ),
    "gamma Poisson": (lambda c: dist.GammaPoisson(c, c / 6), 9, lambda c: waiting(c, 6, 9)),
    "zero-inflated": (
        lambda c: dist.ZeroInflatedNegativeBinomial(
            c, logits=(2 / c).log(), gate=c.new_tensor(0.25)
        ),
        0,
        lambda c: log(0.25 + 0.75 * mp.exp(waiting(c, 2, 0))),
    ),
    "mixed": (
        lambda c: dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.GammaPoisson(c, c / torch.tensor([2, 8]))
        ),
        5,
        lambda c: log((mp.exp(waiting(c, 2, 5)) + mp.exp(waiting(c, 8, 5))) / 2),
    ),
    "beta binomial": (
        lambda c: dist.BetaBinomial(c, 3 * c, 20),
        7,
        lambda c: urn([c, 3 * c], [7, 13]),
    ),
    "beta binomial of many trials": (
        lambda c: dist.BetaBinomial(c, 3 * c, 2.0**26),
        2.0**24,
        lambda c: urn([c, 3 * c], [2**24, 3 * 2**24]),
    ),
    "Dirichlet multinomial": (
        lambda c: dist.DirichletMultinomial(vector(c, 2 * c, c), 9),
        [4, 5, 0],
        lambda c: urn([c, 2 * c, c], [4, 5, 0]),
    ),
    "beta": (lambda c: dist.Beta(c, 3 * c), 0.25, lambda c: shares([c, 3 * c], [0.25, 0.75])),
    "lopsided beta": (
        lambda c: dist.Beta(2.0, c),
        2.0**-40,
        lambda c: shares([2, c], [mp.mpf(2) ** -40, 1 - mp.mpf(2) ** -40]),
    ),
    "Dirichlet": (
        lambda c: dist.Dirichlet(vector(c, 2 * c, c)),
        [0.25, 0.5, 0.25],
        lambda c: shares([c, 2 * c, c], [0.25, 0.5, 0.25]),
    ),
    "gamma": (lambda c: dist.Gamma(c, c / 2), 2, lambda c: rate(c, c / 2, 2)),
    "gamma off its mode": (lambda c: dist.Gamma(c, c), 2, lambda c: rate(c, c, 2)),
    "inverse gamma": (
        lambda c: dist.InverseGamma(c, 2 * c),
        2,
        lambda c: rate(c, 2 * c, 0.5) - log(4),
    ),
    "Fisher": (
        lambda c: dist.FisherSnedecor(4.0, 2 * c),
        1,
        lambda c: shares([2, c], [2 / (2 + c), c / (2 + c)]) + log(2 * c / (2 + c) ** 2),
    ),
    "Student": (lambda c: dist.StudentT(c, 1.0, 2.0), 4, lambda c: student(c, 1, 2.25) - log(2)),
    "multivariate Student": (
        lambda c: dist.MultivariateStudentT(c, torch.zeros(2), torch.eye(2)),
        [1, 2],
        lambda c: student(c, 2, 5),
    ),
    "Poisson": (lambda c: dist.Poisson(N / 4 + c), NEAR, lambda c: rate(NEAR + 1, 1, N / 4 + c)),
    "rare binomial": (
        lambda c: dist.Binomial(N, 1 / (1 + c)),
        3,
        lambda c: trials([3, N - 3], [1 / (1 + c), c / (1 + c)]),
    ),
    "binomial": (
        lambda c: dist.Binomial(N, 0.25 + 1 / (4 + c)),
        NEAR,
        lambda c: trials([NEAR, N - NEAR], [0.25 + 1 / (4 + c), 0.75 - 1 / (4 + c)]),
    ),
    "multinomial": (
        lambda c: dist.Multinomial(probs=vector(1 / c, 1.0, 3.0)),
        [0, NEAR, N - NEAR],
        lambda c: trials([0, NEAR, N - NEAR], [p / (4 + 1 / c) for p in (1 / c, 1, 3)]),
    ),
}
LOGS = points(-3, 1.5, 13, 15, 29, 41)
# These have a limit, which a chain can follow as far as the prior lets it.
FLAT = ["negative binomial", "gamma Poisson", "beta binomial", "Dirichlet multinomial", "Student"]


def modelled(name, method="trace"):
    law, value, _ = LAWS[name]

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
        if method != "trace":
            idle = unrecordable(x.expand(2)) if method == "vmap" else x.new_tensor(x.item())
            pyro.factor("idle", 0 * idle)
        pyro.sample("y", law(x.exp()), obs=torch.tensor(value, dtype=x.dtype))

    target = looped_target_of(model)[0] if method == "loop" else target_of(model)
    assert target.method == method
    return target


def assert_exact(target, name, position, tolerance):
    def exact(x):
        return LAWS[name][2](mp.exp(x))

    state = target.state(position, grad=True)
    for x, log_p, slope in zip(position[:, 0].tolist(), state.log_p, state.grad, strict=True):
        assert float(log_p) == pytest.approx(float(exact(x)), rel=tolerance, abs=tolerance), x
        assert float(slope) == pytest.approx(
            float(mp.diff(exact, x)), rel=100 * tolerance, abs=100 * tolerance
        ), x


@pytest.mark.parametrize("name", LAWS)
def test_value_and_slope(name):
    with borrowed_process(torch.float64):
        target = modelled(name)
        position = torch.cat([LOGS, points(90, 300)]) if name in FLAT else LOGS
        assert_exact(target, name, position, 1e-6)


@pytest.mark.parametrize("method", ["trace", "vmap", "loop"])
@pytest.mark.parametrize("name", ["negative binomial", "beta binomial", "gamma", "rare binomial"])
def test_a_single_precision_model_by_every_method(name, method):
    assert_exact(modelled(name, method), name, LOGS[:5], 1e-5)


@pytest.mark.parametrize("name", ["negative binomial", "Dirichlet", "Student", "binomial"])
def test_native_code(name):
    with borrowed_process(torch.float64):
        target, engine = modelled(name), Engine(Reach.TRANSITIONS)
        with running_on(engine):
            assert_exact(target, name, LOGS, 1e-6)
            rough = target.rough_gradient(LOGS[:2]).double()
        torch.testing.assert_close(rough, target.gradient(LOGS[:2]), rtol=1e-3, atol=1e-3)
    assert not engine.failure


def test_the_librarys_own_formula_is_noise_there(monkeypatch):
    monkeypatch.setattr(model_run, "accurate", lambda fn: fn)
    with pytest.raises(AssertionError):
        assert_exact(modelled("negative binomial"), "negative binomial", LOGS, 1e-5)


@examples(60)
@given(st.sampled_from([*LAWS]), st.floats(-8, 40))
def test_any_concentration(name, x):
    law, value, exact = LAWS[name]
    with borrowed_process(torch.float64):
        found = accurate(law(torch.tensor(math.exp(x)))).log_prob(torch.tensor(value).double())
    assert float(found) == pytest.approx(float(exact(mp.mpf(math.exp(x)))), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "law",
    [
        lambda c: dist.Beta(c, 3 * c),
        lambda c: dist.Gamma(c, c),
        lambda c: dist.Dirichlet(vector(c, c)),
    ],
)
def test_a_latent_with_a_huge_concentration_keeps_unit_mass(law):
    def model():
        pyro.sample("value", law(pyro.sample("x", dist.Normal(0.0, 1.0).mask(False)).exp()))

    target, steps = target_of(model), torch.linspace(-12, 12, 201, dtype=torch.float64)
    mode = -math.log(3) if isinstance(law(torch.ones(())), dist.Beta) else 0.0
    for x in (10.0, 36.0):
        free = mode + steps * math.exp(-x / 2)
        density = target.log_p(vector(free.new_tensor(x), free)).exp()
        assert float(torch.trapezoid(density, free)) == pytest.approx(1, abs=1e-5)


def test_a_non_centred_student_latent_is_accurate_too():
    def model():
        df = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False)).exp()
        pyro.sample("effect", dist.StudentT(df, 1.0, 2.0))

    target = target_of(model).reparameterised(Reparameterisation({"effect": torch.ones(())}))
    exact = float(student(mp.exp(41), 1, 2.25))
    assert target.log_p(points([41, 1.5])).item() == pytest.approx(exact, abs=1e-6)


def test_care_costs_the_rough_gradient_nothing_and_the_exact_one_little(monkeypatch):
    def costs():
        def model():
            z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
            law = dist.NegativeBinomial(z[3].exp(), logits=numbers((500, 3)).float() @ z[:3])
            pyro.sample("y", law.to_event(1), obs=numbers((500,)).exp().floor().float())

        target = target_of(model)
        with running_on(Engine(Reach.TRANSITIONS)):
            return target.gradient_cost(rough=True).per_chain, target.cost(grad=True).per_chain

    rough, exact = costs()
    monkeypatch.setattr(gamma, "may_be_huge", lambda _: False)
    least_rough, least_exact = costs()
    assert rough < 1.02 * least_rough and least_exact < exact < 1.5 * least_exact


def test_a_concentration_with_a_fifth_of_its_mass_beyond_1e13():
    successes = [6, 4, 5, 7, 3, 5]

    def model():
        size = pyro.sample("log_size", dist.Normal(15.0, 15.0)).exp()
        with pyro.plate("litters", 6):
            pyro.sample("y", dist.BetaBinomial(size, size, 10), obs=torch.tensor(successes))

    grid = torch.linspace(-20, 100, 121, dtype=torch.float64)
    fits = [float(sum(urn([mp.exp(x)] * 2, [k, 10 - k]) for k in successes)) for x in grid.tolist()]
    weights = (grid.new_tensor(fits) - ((grid - 15) / 15) ** 2 / 2).softmax(0)
    assert weights[grid > 30].sum() > 0.15
    assert_mean(estimate(model), "log_size", weights @ grid)
