"""Each change of variables keeps the prior's moments, found here by quadrature."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.distributions import transforms as tf
from scipy import special, stats
from torch import tensor

from pyro_coupled.model.coordinates import charts
from tests.model.targets.reference import assert_gradient, grid_mean, nearby, points, target_of


def prior(fn):
    return target_of(lambda: pyro.sample("x", fn))


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(tensor([0.25, 0.75])), components)


class Tail(dist.Normal):
    """A standard normal truncated as users write it, with an infinite tensor for a bound."""

    support = constraints.interval(tensor(0.0), tensor(math.inf))

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).abs()


LOGIT_NORMAL = dist.TransformedDistribution(dist.Normal(5.0, 20.0), [tf.SigmoidTransform()])
MOMENTS = {
    "von Mises": (
        dist.VonMises(3.0, 2.0),
        lambda x: (x - 3).cos(),
        special.i1(2) / special.i0(2),
        4,
    ),
    "uniform direction": (dist.ProjectedNormal(torch.zeros(2)), lambda x: x[:, 0] ** 4, 3 / 8, 4),
    "uniform mixture": (
        mixture(dist.Uniform(tensor([0.0, 2]), tensor([1.0, 4]))),
        lambda x: x,
        2.375,
        12,
    ),
    "Pareto mixture": (mixture(dist.Pareto(tensor([1.0, 2]), 5.0)), lambda x: x, 1.75 * 1.25, 12),
    "mixture of rays": (
        mixture(
            dist.TransformedDistribution(
                dist.Gamma(2.0, 1.0).expand([2]), [tf.AffineTransform(0.0, tensor([-1.0, 1]))]
            )
        ),
        lambda x: x,
        1.0,
        30,
    ),
    "angle mixture": (
        mixture(dist.VonMises(tensor([0.0, math.pi]), 2.0)),
        torch.cos,
        -special.i1(2) / special.i0(2) / 2,
        4,
    ),
    "Wishart": (dist.Wishart(tensor(3.0), 2 * torch.eye(1)), lambda x: x[:, 0, 0], 6.0, 12),
    "LKJ": (dist.LKJ(2, 2.0), lambda x: x[:, 0, 1] ** 2, 1 / 5, 6),
    "infinite bound": (Tail(0.0, 1.0), lambda x: x, math.sqrt(2 / math.pi), 20),
    # Much of the mass of these is too near the boundary for the value to tell it apart.
    "sparse Beta": (dist.Beta(0.05, 0.02), lambda x: x, 5 / 7, 900),
    "sparse Dirichlet": (dist.Dirichlet(tensor([0.05, 0.02])), lambda x: x[:, 0], 5 / 7, 900),
    "vague Gamma": (
        dist.Gamma(0.005, 0.005),
        lambda x: x > 1e-30,
        stats.gamma.sf(5e-33, 0.005),
        3000,
    ),
    "wide logit normal": (LOGIT_NORMAL, lambda x: x > 0.5, stats.norm.cdf(0.25), 150),
    "cold relaxation": (
        dist.RelaxedBernoulli(tensor(0.05), tensor(0.7)),
        lambda x: x > 0.5,
        0.7,
        400,
    ),
}


@pytest.mark.parametrize("name", MOMENTS)
def test_prior_moment(name):
    fn, function, exact, reach = MOMENTS[name]
    target = prior(fn)
    assert target.method == "trace"
    found = grid_mean(target, lambda sites: function(sites["x"]), -reach, reach)
    assert found == pytest.approx(exact, abs=2e-3)  # the grid's error at a step of the integrand


def test_a_density_taken_from_rounded_values_loses_mass(monkeypatch):
    monkeypatch.setattr(charts.Range, "log_prob", lambda *_: None)
    monkeypatch.setattr("pyro_coupled.trace.pipeline.with_stable_tails", lambda tape, _: tape)
    found = grid_mean(prior(dist.Beta(0.05, 0.02)), lambda sites: sites["x"], -900, 900)
    assert abs(found - 5 / 7) > 0.05


def test_both_bounds_may_move():
    def model():
        low = pyro.sample("low", dist.Exponential(1.0))
        pyro.sample("x", dist.Uniform(low, 3 * low))

    assert grid_mean(target_of(model), lambda sites: sites["x"], -14, 14) == pytest.approx(2, 1e-4)


def test_crossed_bounds_have_no_density():
    def model():
        pyro.sample("x", dist.Uniform(0.0, pyro.sample("high", dist.Normal(0.0, 1.0))))

    assert target_of(model).log_p(points([1, 0], [-1, 0])).isfinite().tolist() == [True, False]


@pytest.mark.parametrize("slab", [dist.Normal(2.0, 1.0), dist.Gamma(4.0, 2.0)])
def test_a_spike_and_a_slab_keep_their_prior_odds(slab):
    def model():
        on = pyro.sample("on", dist.Bernoulli(0.3))
        pyro.sample("x", dist.MaskedMixture(on.bool(), dist.Delta(tensor(0.0)), slab))

    axis = torch.linspace(-12, 12, 2001, dtype=torch.float64)
    state = target_of(model).state(torch.cartesian_prod(axis, tensor([0.0, 1.0]).double()))
    torch.testing.assert_close(
        state.log_p.softmax(0) @ state.values, points([0.3, 0.6])[0], rtol=0, atol=1e-6
    )


@pytest.mark.parametrize(
    "fn",
    [
        dist.Multinomial(4, tensor([0.2, 0.3, 0.5])),
        dist.DirichletMultinomial(tensor([0.4, 0.6, 1.0]), 4),
        dist.OneHotCategorical(tensor([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])),
        dist.MaskedMixture(tensor([True, False]), dist.Binomial(4, 0.3), dist.Bernoulli(0.2)),
    ],
    ids=lambda fn: type(fn).__name__,
)
def test_a_lattice_holds_each_value_once(fn):
    axis = torch.arange(-2.0, 7.0, dtype=torch.float64)
    state = prior(fn).state(torch.cartesian_prod(axis, axis))
    torch.testing.assert_close((state.log_p.exp() @ state.values).float(), fn.mean.flatten())


@pytest.mark.parametrize(
    "support, event",
    [
        (constraints.less_than(2.0), ()),
        (
            constraints.interval(
                tensor([0.0, -math.inf, -math.inf, 1]), tensor([1.0, 0, math.inf, math.inf])
            ),
            (4,),
        ),
        (constraints.softplus_positive, ()),
        (constraints.simplex, (4,)),
        (constraints.sphere, (3,)),
        (constraints.ordered_vector, (3,)),
        (constraints.positive_ordered_vector, (3,)),
        (constraints.corr_cholesky, (3, 3)),
        (constraints.corr_matrix, (3, 3)),
        (constraints.lower_cholesky, (3, 3)),
        (constraints.unit_lower_cholesky, (3, 3)),
        (constraints.positive_definite, (3, 3)),
    ],
    ids=lambda item: type(item).__name__,
)
def test_values_lie_in_the_support_and_map_back(support, event):
    target = prior(dist.ImproperUniform(support, (2,), event))
    values = target.state(nearby(target)).values
    sites = target.sites.split(values)
    assert support.check(sites["x"]).all()
    back = target.unconstrain(sites, len(values), "init")
    torch.testing.assert_close(target.state(back).values, values)
    assert_gradient(target)


def test_a_component_outside_its_support_leaves_the_gradient_whole():
    def model(y):
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        fn = dist.MaskedMixture(y > 0, dist.Normal(0.0, scale), dist.LogNormal(0.0, scale))
        pyro.sample("y", fn, obs=y)

    assert_gradient(target_of(model, tensor([-1.0, 2.0])))
