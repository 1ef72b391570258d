"""Rounding noise, whatever formula it comes from: its bound, the guard, and the warning."""

import mpmath as mp
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import tensor

import pyro_coupled as pc
from pyro_coupled.trace.analyses.noise import ALLOWED_NOISE, FELT_NOISE
from tests.estimator.runs.cases import assert_same
from tests.model.evaluation.test_rounding import evaluated_by, observe
from tests.model.targets.reference import points, target_of
from tests.pilot.answers import assert_mean, estimate

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")
METHODS = ["trace", "vmap", "loop"]
COUNTS = tensor([3.0, 5.0, 4.0, 6.0] * 10)


def counts_by_hand(x):
    """Underdispersed, so the density rises towards its Poisson limit."""
    size = x.exp()
    ways = (size + COUNTS).lgamma() - size.lgamma() - (COUNTS + 1).lgamma()
    return (ways + size * (size / (size + 4.5)).log() + COUNTS * (4.5 / (size + 4.5)).log()).sum()


def exact_counts(x):
    size = mp.exp(x)
    return sum(
        mp.loggamma(size + k) - mp.loggamma(size) - mp.loggamma(k + 1)
        + size * mp.log(size / (size + 4.5)) + k * mp.log(4.5 / (size + 4.5))
        for k in COUNTS.tolist()
    )  # fmt: skip


def woodbury(x):
    """-y' (d I + w w')⁻¹ y / 2, for y = 3 w and d = exp(-x)."""
    w, d = tensor([0.75, 1.25, 2.5]), (-x).exp()
    return -((9 * w * w / d).sum() - (3 * w * w / d).sum() ** 2 / (1 + (w * w / d).sum())) / 2


NOISY = {
    "lgamma": (counts_by_hand, exact_counts),
    "Woodbury": (woodbury, lambda x: -9 * 8.375 / (8.375 + mp.exp(-x)) / 2),
    "expanded square": (
        lambda x: -((x.exp() + 1.5) ** 2 - 2 * (x.exp() + 1.5) * x.exp() + x.exp() ** 2),
        lambda x: mp.mpf(-2.25),
    ),
}


def target_and_exact(name, method, places):
    formula, exact = NOISY[name]
    with mp.workdps(120):
        known = tensor(
            [float(exact(mp.mpf(x))) for x in places[:, 0].tolist()], dtype=torch.float64
        )
    return evaluated_by(method, lambda x: pyro.factor("fit", formula(x))), known


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", NOISY)
def test_a_guarded_density_is_never_raised_by_noise_and_an_unguarded_one_is(name, method):
    places = torch.linspace(1, 40, 120, dtype=torch.float64)[:, None]
    target, exact = target_and_exact(name, method, places)
    assert (target.log_p(places) - exact).max() > 10 * ALLOWED_NOISE
    target.guard()
    excess = target.state(places, grad=True).log_p - exact
    assert target.method == method and excess.max() < ALLOWED_NOISE and excess[0].abs() < 0.01


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([*NOISY]), st.lists(st.floats(1, 36), min_size=1, max_size=5))
def test_the_bound_holds(name, places):
    places = points(*places)
    target, exact = target_and_exact(name, "trace", places)
    constants = 1e-4  # which the model works out in single precision
    assert ((target.log_p(places) - exact).abs() <= target.noise(places) + constants).all()


def test_single_precision_is_noisy_sooner_unless_a_tape_promotes_it():
    def body(x):
        observe(dist.Binomial(1e8, x.sigmoid()), 1e8 - 32)

    looped, traced = (evaluated_by(method, body) for method in ("loop", "trace"))
    assert looped.noise(points(14.5)) > FELT_NOISE > traced.noise(points(14.5))


def mean_on_a_grid(log_density, low, high):
    grid = torch.linspace(low, high, 801, dtype=torch.float64)
    with mp.workdps(60):
        return (
            tensor([float(log_density(mp.mpf(x))) for x in grid.tolist()]).double().softmax(0)
            @ grid
        )


def with_a_long_tail(name):
    def model():
        pyro.factor("fit", NOISY[name][0](pyro.sample("x", dist.Laplace(0.0, 1.5))))

    return model, mean_on_a_grid(lambda x: NOISY[name][1](x) - abs(x) / 1.5, -30, 40)


@pytest.mark.parametrize("name", ["lgamma", "Woodbury"])
def test_a_posterior_beside_noise_is_solved_and_resumes(name, tmp_path):
    model, exact = with_a_long_tail(name)
    result = estimate(model, checkpoint=tmp_path)
    assert_mean(result, "x", exact)
    max(tmp_path.glob("block-*")).unlink()
    assert_same(estimate(model, checkpoint=tmp_path), result)


def test_so_is_that_of_a_log_prob():
    def log_prob(x):
        return torch.vmap(woodbury)(x.flatten()).view(x.shape[:-1]) - x[..., 0].abs() / 1.5

    starts = {"init": lambda n: {"x": torch.randn(n, 1, dtype=torch.float64)}}
    result = estimate(pc.CoupledMH(log_prob=log_prob), **starts)
    assert_mean(result, "x", with_a_long_tail("Woodbury")[1])


def test_a_factor_model_that_torch_integrates_out_is_not_called_improper():
    rows, loadings = (
        torch.randn(60, 1) * tensor([1.0, 0.7]) + 0.4 * torch.randn(60, 2),
        [[1.0], [0.7]],
    )

    def model():
        noise = pyro.sample("noise", dist.LogNormal(-0.5, 0.7).expand([2]).to_event(1))
        law = dist.LowRankMultivariateNormal(torch.zeros(2), tensor(loadings), noise**2)
        pyro.sample("y", law.expand([60]).to_event(1), obs=rows)

    logs = torch.cartesian_prod(*[torch.linspace(-5, 1, 200, dtype=torch.float64)] * 2)
    factor = tensor(loadings).double()
    law = dist.MultivariateNormal(0 * logs[0], factor @ factor.T + (2 * logs).exp().diag_embed())
    heights = law.log_prob(rows.double()[:, None]).sum(0) - ((logs + 0.5) / 0.7).square().sum(1) / 2
    assert_mean(estimate(model), "noise", heights.softmax(0) @ logs.exp())


def reaches_the_noise():
    pyro.factor("fit", counts_by_hand(pyro.sample("x", dist.Normal(0.0, 20.0))))


def presses_on_an_underflow():
    """No rewriting reaches through the matrix product."""
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("other", dist.Normal(x, 1.0), obs=tensor(0.0))
    densities = (-((x - tensor([57.5, 58.0])) ** 2) / 2).exp()
    pyro.factor("fit", (torch.eye(2) @ densities[:, None]).sum().log())


@pytest.mark.parametrize("model", [reaches_the_noise, presses_on_an_underflow])
def test_the_user_is_told_of_the_site_where_the_posterior_meets_noise(model):
    starts = (
        {"init": lambda n: {"x": 20 + torch.rand(n)}} if model is presses_on_an_underflow else {}
    )
    with pytest.warns(pc.ReliabilityWarning) as caught:
        estimate(model, 0.1, **starts)
    assert any("Rounding swamps the density of site 'fit'" in str(w.message) for w in caught)


@pytest.mark.parametrize("count", [1.0, 3.0])
def test_a_vague_gamma_prior_on_a_rate_is_solved(count):
    def model():
        pyro.sample(
            "y", dist.Poisson(pyro.sample("rate", dist.Gamma(1e-3, 1e-3))), obs=tensor(count)
        )

    assert_mean(estimate(model), "rate", (1e-3 + count) / 1.001)


def test_so_is_one_on_the_precision_of_a_hierarchy():
    y = 2 + 1.5 * torch.randn(20)

    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 1000.0))
        spread = pyro.deterministic("spread", pyro.sample("tau", dist.Gamma(1e-3, 1e-3)).rsqrt())
        with pyro.plate("groups", len(y)):
            pyro.sample(
                "y", dist.Normal(pyro.sample("own", dist.Normal(centre, spread)), 0.5), obs=y
            )

    logs = torch.linspace(-8, 10, 2001, dtype=torch.float64)
    variance, squares = (-logs).exp() + 0.25, (y - y.mean()).square().sum()
    heights = (
        1e-3 * (logs - logs.exp()) - (len(y) - 1) / 2 * variance.log() - squares / variance / 2
    )
    result = estimate(model, sites=["spread"])
    assert_mean(result, "spread", heights.softmax(0) @ (-logs / 2).exp())


def test_a_clamp_at_the_least_float_hides_no_noise():
    """Pyro's filter clamps a precision that rounding has made negative."""
    y = torch.randn(24, 1).cumsum(0)

    def model():
        shock, noise = pyro.sample("scales", dist.LogNormal(0.0, 1.0).expand([2]).to_event(1))
        first, step, error = (
            dist.Normal(torch.zeros(1), s).to_event(1) for s in (1.0, shock, noise)
        )
        law = dist.GaussianHMM(first, 0.9 * torch.eye(1), step, torch.eye(1), error, duration=24)
        pyro.sample("y", law, obs=y)

    target, places = target_of(model), 30 * torch.randn(20_000, 2, dtype=torch.float64)
    assert target.log_p(places).max() > 1e100
    target.guard()
    assert target.log_p(places).max() < 0


@pytest.mark.parametrize("method", METHODS)
def test_nor_does_one_that_lifts_a_difference_which_has_cancelled(method):
    def body(x):
        tails = 1 - dist.Normal(x, 1.0).cdf(tensor([10.0, 11.0]))
        pyro.factor("fit", (torch.eye(2) @ tails[:, None]).sum().clamp(min=1e-30).log() - x)

    assert (evaluated_by(method, body).noise(points(0, 9)) > FELT_NOISE).tolist() == [True, False]


def test_a_chance_that_is_certain_to_any_number_of_digits_is_no_noise():
    def model():
        slope = pyro.sample("slope", dist.HalfNormal(30.0))
        observe(dist.Bernoulli(1 - (-(slope + 3).exp()).exp()), 1.0)

    assert_mean(estimate(model), "slope", 30 * (2 / torch.pi) ** 0.5)
