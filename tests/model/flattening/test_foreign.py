"""Data as users hold them, and priors that they build, give the density of the plain form."""

import operator

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_coupled as pc
from pyro_coupled.model.flattening.foreign import arrays_as_tensors
from tests.model.targets.reference import looped_target_of, points, target_of
from tests.pilot.answers import assert_mean, estimate

Y = np.array([0.5, 1.5, -0.25])
AT = points(-0.3, 0.8)


def observing(y, law=lambda mu: dist.Normal(mu, 1.0)):
    return lambda: pyro.sample("y", law(pyro.sample("mu", dist.Normal(0.0, 1.0))), obs=y)


def assert_alike(model, plain):
    target = target_of(model)
    assert target.method == "trace"
    torch.testing.assert_close(target.log_p(AT), target_of(plain).log_p(AT))


HELD = {
    "filtered": pd.Series([9.0, *Y])[1:],
    "dated": pd.Series(Y, index=pd.date_range("2020-01-01", periods=3)),
    "nullable": pd.Series(Y, dtype="Float64"),
    "frame": pd.DataFrame({"y": Y}),
    "reversed": Y[::-1],
    "big-endian": Y.astype(">f8"),
    "masked": np.ma.masked_equal([*Y, -999.0], -999.0),
    "nothing masked": np.ma.array(Y),
}


@pytest.mark.parametrize("name", HELD)
def test_observations_as_users_hold_them(name):
    assert_alike(observing(HELD[name]), observing(torch.tensor(Y)))


@pytest.mark.parametrize(
    "law",
    [
        lambda mu: dist.Poisson(mu.exp()),
        lambda mu: dist.Categorical(logits=mu * torch.arange(3)),
        lambda mu: dist.Poisson(mu.exp()).expand([1]).to_event(1),
    ],
)
def test_masked_counts(law):
    masked, seen = np.ma.masked_equal([[2], [-9], [1]], -9), torch.tensor([[2], [1]])
    assert_alike(observing(masked, law), observing(seen, law))


def test_a_mask_hides_whole_draws_or_is_refused():
    def law(mu):
        return dist.MultivariateNormal(mu.expand(2).double(), torch.eye(2).double() + 1)

    rows = np.array([[0.1, 0.2], [9.0, 9.0]])
    assert_alike(observing(np.ma.masked_equal(rows, 9), law), observing(rows[:1], law))
    with pytest.raises(pc.ModelError, match="site 'y' hides part of a draw"):
        target_of(observing(np.ma.masked_equal(rows, 0.1), law))


def test_observations_that_are_no_numbers_are_refused_by_name():
    with pytest.raises(pc.ModelError, match="site 'y' are not an array of numbers"):
        target_of(observing(pd.Series(["a", "b"])))


@pytest.mark.parametrize(
    "formula",
    [
        lambda mu, x: mu * x + x * mu - x,
        lambda mu, x: x / mu.exp() + mu / x,
        lambda mu, x: (x[:, None] * x) @ mu.expand(3).double(),
        lambda mu, x: (x * x) ** mu + (x < mu),
    ],
)
def test_arithmetic_with_an_array_is_traced(formula):
    def with_covariate(x):
        return observing(Y, lambda mu: dist.Normal(formula(mu, x), 1.0))

    assert_alike(with_covariate(Y[::-1]), with_covariate(torch.tensor(Y).flip(0)))
    assert not hasattr(torch.Tensor, "__array_ufunc__")


@pytest.mark.parametrize(
    "formula", [operator.mul, lambda mu, x: x + mu, lambda mu, x: (mu * torch.arange(3))[x]]
)
@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")  # torch's, of an index
def test_a_series_beside_a_latent_gets_a_remedy_that_works(formula):
    def with_covariate(x):
        return observing(Y, lambda mu: dist.Normal(formula(mu, x), 1.0))

    series = pd.Series([9, 2, 0, 1])[1:]
    with pytest.raises((TypeError, KeyError), match=r"`\.to_numpy\(\)`"):
        estimate(with_covariate(series))
    assert_alike(with_covariate(series.to_numpy()), with_covariate(torch.tensor([2, 0, 1])))


def test_other_errors_do_not_speak_of_pandas():
    with pytest.raises(TypeError) as raised:
        estimate(observing(pd.Series(Y), lambda mu: dist.Normal(mu * None, 1.0)))
    assert not hasattr(raised.value, "__notes__")


@pytest.mark.parametrize("name", "add sub mul truediv floordiv mod pow lt ge eq".split())
@pytest.mark.parametrize("number", [np.float64(2.5), np.int64(3)])
def test_a_numpy_scalar_stays_a_plain_number(name, number):
    for tensor in (torch.tensor(1.5), torch.tensor([2, 3])):
        plain = getattr(operator, name)(number, tensor)
        with arrays_as_tensors():
            torch.testing.assert_close(getattr(operator, name)(number, tensor), plain)


def test_other_functions_of_numpy_still_work_in_the_loop():
    target, message = looped_target_of(observing(Y, lambda mu: dist.Normal(special.erf(mu), 1.0)))
    plain = target_of(observing(Y, lambda mu: dist.Normal(mu.erf(), 1.0)))
    torch.testing.assert_close(target.log_p(AT), plain.log_p(AT), rtol=1e-5, atol=1e-5)
    assert __file__ in message and "library" not in message


def test_a_line_inside_a_library_is_said_to_be():
    def model():
        size = pyro.sample("size", dist.LogNormal(0.0, 1.0))
        law = dist.SineBivariateVonMises(0.0, 0.0, size, 2.0, weighted_correlation=0.3)
        pyro.sample("y", law, obs=torch.tensor([0.3, 0.2]))

    message = looped_target_of(model)[1]
    assert __file__ in message and "inside the library module pyro." in message
    assert "`workers`" in message


@pytest.mark.parametrize("floor", [0.5, 6.0], ids=["often accepted", "hardly ever"])
def test_a_rejector_prior(floor):
    def model():
        def log_accept(value):
            return (value > floor).to(value.dtype).log()

        pyro.sample("x", dist.Rejector(dist.Normal(0.0, 1.0), log_accept, 0.0))

    result = estimate(model)
    assert result.settings.evaluation == "trace"
    assert_mean(result, "x", stats.truncnorm.mean(floor, np.inf))
