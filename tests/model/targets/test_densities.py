"""Targets given as a `log_prob` or a `potential_fn`."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from torch import tensor

import pyro_coupled as pc
from pyro_coupled.base.layout import Layout
from pyro_coupled.model.targets.densities import LogProbTarget, PotentialTarget
from tests.model.targets.reference import points

X = points(1.0, -1.0, 2.0)
STARTS = points(0.5, 0.7)
DENSITIES = {
    "NaN": lambda x: x.log(),
    "infinite": lambda x: 1 / x.relu(),
    "invalid value": lambda x: dist.HalfNormal(1.0).log_prob(x),
    "invalid parameter": lambda x: dist.Normal(0.0, x).log_prob(tensor(1.0)),
    "failed Cholesky": lambda x: torch.linalg.cholesky(x[..., None])[..., 0],
}


def as_log_prob(density, starts=STARTS):
    return LogProbTarget(lambda x: density(x).sum(-1), starts)


def as_potential(density, starts=STARTS):
    return PotentialTarget(lambda z: -density(z["x"]).sum(), Layout.of({"x": starts[0]}), starts)


@pytest.mark.parametrize("kind", [as_log_prob, as_potential])
@pytest.mark.parametrize("name", DENSITIES)
def test_an_undefined_density_rejects_one_chain(kind, name):
    state, valid = kind(DENSITIES[name]).state(X, grad=True), X[::2].clone().requires_grad_()
    exact = DENSITIES[name](valid)[:, 0]
    assert state.log_p[1] == -torch.inf and state.grad.isfinite().all()
    torch.testing.assert_close(state.log_p[::2], exact)
    torch.testing.assert_close(state.grad[::2], torch.autograd.grad(exact.sum(), valid)[0])


@pytest.mark.parametrize("kind", [as_log_prob, as_potential])
def test_other_exceptions_reach_the_user(kind):
    with pytest.raises(ValueError, match="invalid literal"):
        kind(lambda x: x * int("one")).log_p(X)


def test_a_log_prob_must_keep_its_chains_apart():
    with pytest.raises(ValueError, match="last dimension only"):
        LogProbTarget(lambda x: x.sum(), STARTS).log_p(X)
    with pytest.raises(ValueError, match="in a batch than alone"):
        as_log_prob(lambda x: x - x.square().sum()).audit(X)
    as_log_prob(torch.log).audit(X)


def test_a_log_prob_must_not_move_the_chains():
    with pytest.raises(ValueError, match="change its argument"):
        as_log_prob(lambda x: x.sub_(1).square()).log_p(X.clone())


def test_a_potential_keeps_double_precision_data():
    y = tensor([2e9 + 0.25], dtype=torch.float64)
    target = as_potential(lambda x: -((x.double() + 2e9 - y) ** 2), STARTS.float())
    assert target.method == "trace"
    state = target.state(X.float(), grad=True)
    torch.testing.assert_close(state.log_p, -((X.float()[:, 0] - 0.25) ** 2))
    torch.testing.assert_close(state.grad, -2 * (X.float() - 0.25))


def test_a_potential_may_branch_or_read_its_argument():
    with pytest.warns(pc.PerformanceWarning, match="potential_fn"):
        looped = as_potential(lambda x: x if x.item() > 0 else 3 * x)
    for target in (looped, as_potential(lambda x: x if x > 0 else 3 * x)):
        assert target.log_p(X).tolist() == [1, -3, 2]


@pytest.mark.parametrize("discrete", [False, True])
def test_pyros_own_potential_is_traced(discrete):
    def model(y):
        floor = pyro.sample("floor", dist.LogNormal(-1.0, 0.1))
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
        with pyro.plate("rows", 2):
            z = pyro.sample("z", dist.Categorical(weights)) if discrete else 0
            pyro.sample("y", dist.Pareto(floor / 10, 1 + weights[z]), obs=y)

    start, potential_fn, *_ = initialize_model(model, (tensor([1.5, 2.0]),))
    layout, position = Layout.of(start), tensor([[-1.0, 0.3], [-0.5, -1.0], [5.0, 0.0]])
    target = PotentialTarget(potential_fn, layout, position[:2])
    exact = [-potential_fn(layout.split(point)) for point in position[:2]]
    assert target.method == "trace" and target.has_gradient
    torch.testing.assert_close(target.log_p(position), tensor([*exact, -torch.inf]))
