import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.model.coordinates import centring
from pyro_coupled.model.flattening.run import BoundModel
from pyro_coupled.model.targets.model import ModelTarget
from pyro_coupled.model.targets.reparameterisation import Reparameterisation
from tests.pilot.answers import assert_mean, estimate

Y = torch.tensor([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2], dtype=torch.float64)


def groups(noise):
    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(Y)):
            effect = pyro.sample("effect", dist.Normal(0.5, scale))
            pyro.sample("y", dist.Normal(effect, noise), obs=Y)

    scale = torch.linspace(1e-4, 8, 40_001)[:, None]
    log_weight = dist.Normal(0.5, (scale**2 + noise**2).sqrt()).log_prob(Y).sum(1, keepdim=True)
    weight = (log_weight - scale**2 / 2).softmax(0)
    effect = 0.5 + (Y - 0.5) * scale**2 / (scale**2 + noise**2)
    return model, (weight * scale).sum(), (weight * effect).sum(0)


@pytest.mark.parametrize("noise, decentred", [(1.5, True), (0.05, False)])
def test_a_hierarchy_is_non_centred_only_where_the_data_are_weak(noise, decentred):
    model, scale, effect = groups(noise)
    result = estimate(model)
    assert_mean(result, "scale", scale)
    assert_mean(result, "effect", effect)
    assert ("non-centred" in result.settings.kernel) == decentred


def test_a_missing_jacobian_would_be_caught(monkeypatch):
    right = centring.Decentred.forward

    def wrong(self, free):
        value, volume = right(self, free)
        return value, volume._replace(log_prob=0.9 * volume.log_prob)

    monkeypatch.setattr(centring.Decentred, "forward", wrong)
    model, scale, _ = groups(1.5)
    with pytest.raises((AssertionError, ValueError, UserWarning)):
        assert_mean(estimate(model), "scale", scale)


FAMILIES = [dist.Normal, dist.LogNormal, dist.Cauchy, dist.Laplace, dist.Logistic]
FAMILIES += [dist.SoftLaplace, lambda loc, scale: dist.StudentT(4.0, loc, scale)]


@pytest.mark.parametrize("family", FAMILIES)
def test_any_weights_give_the_same_posterior(family):
    def model():
        loc = pyro.sample("loc", dist.Normal(1.0, 1.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        pyro.sample("x", family(loc, scale).expand([3]).to_event(1))

    centred = ModelTarget(BoundModel(model, (), {}))
    assert centred.hierarchical_sites() == ["x"]
    weights = torch.tensor([0.0, 0.5, 1.0])
    partly = centred.reparameterised(Reparameterisation({"x": weights}))
    state = partly.state(torch.randn(6, 5))
    sites = partly.sites.split(state.sites)
    expected = centred.log_p(centred.unconstrain(sites, 6, "sites"))
    assert partly.method == "trace"
    assert torch.allclose(state.log_p, expected + weights.sum() * sites["scale"].log())
    assert torch.allclose(partly.unconstrain(sites, 6, "sites"), state.position)


def test_a_non_centred_run_resumes_from_its_checkpoint(tmp_path):
    model = groups(1.5)[0]
    first = estimate(model, checkpoint=tmp_path)
    next(tmp_path.glob("block-*")).unlink()
    assert torch.equal(estimate(model, checkpoint=tmp_path).mean["effect"], first.mean["effect"])


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_one_written_as_a_multivariate_normal_is_followed_into_its_neck(correlation):
    y, noise = torch.tensor([0.3, -0.2, 0.1, 0.4, -0.1, 0.0, 0.2]), 0.4
    shape = correlation + (1 - correlation) * torch.eye(len(y))

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(0.5))
        own = pyro.sample("own", dist.MultivariateNormal(torch.zeros(len(y)), spread**2 * shape))
        pyro.sample("y", dist.Normal(own, noise).to_event(1), obs=y)

    spreads = torch.linspace(0, 3, 3001)[:-1] + 5e-4
    prior = spreads[:, None, None] ** 2 * shape
    total = prior + noise**2 * torch.eye(len(y))
    chances = (dist.MultivariateNormal(0 * y, total).log_prob(y) - 2 * spreads**2).softmax(0)
    result = estimate(model, 0.005)
    assert "'own' non-centred" in result.settings.kernel
    assert_mean(result, "spread", chances @ spreads)
    assert_mean(result, "own", chances @ (prior @ total.inverse() @ y))
