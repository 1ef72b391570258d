"""Missing observations, and latents padded to a rectangle."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch import ones, tensor, zeros

import pyro_coupled as pc
from tests.model.targets.reference import assert_gradient, grid_mean, points, target_of

SEEN = tensor([True, False, True])
NAN = math.nan
# A family, data whose second row is missing, and the free coordinates of one row.
FAMILIES = {
    "normal": (lambda a: dist.Normal(a, 1.0), [1.0, NAN, 2.0], 1),
    "positive": (lambda a: dist.LogNormal(a, 1.0), [1.0, -99.0, 2.0], 1),
    "binary": (lambda a: dist.Bernoulli(logits=a), [1.0, NAN, 0.0], 1),
    "labels": (lambda a: dist.Categorical(logits=a * torch.arange(3)), [2, -1, 0], 1),
    "counts": (lambda a: dist.Poisson(a.exp()), [2, -1, 0], 1),
    "angle": (lambda a: dist.VonMises(a, 1.0), [1.0, NAN, 2.0], 2),
    "vector": (
        lambda a: dist.MultivariateNormal(a * ones(2), torch.eye(2)),
        [[1.0, 0], [NAN, NAN], [0, 1]],
        2,
    ),
    "event": (
        lambda a: dist.Gamma(2.0, a.exp() * ones(2)).to_event(1),
        [[1.0, 2], [NAN, 0], [3, 1]],
        2,
    ),
    "simplex": (
        lambda a: dist.Dirichlet(1 + a.exp() * ones(3)),
        [[0.2, 0.3, 0.5], [NAN] * 3, [0.6, 0.3, 0.1]],
        2,
    ),
    "votes": (
        lambda a: dist.Multinomial(3, logits=a * torch.arange(3)),
        [[1.0, 1, 1], [NAN] * 3, [0, 0, 3]],
        2,
    ),
    "matrix": (
        lambda a: dist.Wishart(tensor(4.0), a.exp() * torch.eye(2)),
        [[[1.0, 0], [0, 1]], [[NAN] * 2] * 2, [[2, 1], [1, 2]]],
        3,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_missing_row_is_one_more_latent(name):
    family, rows, size = FAMILIES[name]
    y = tensor(rows)

    def masked():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", family(a), obs=y, obs_mask=SEEN)

    def by_hand():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("missing", family(a))
        pyro.sample("y", family(a), obs=y[SEEN])

    target, reference = target_of(masked), target_of(by_hand)
    assert (target.method, target.dim) == ("trace", 1 + size)
    found, known = target.state(reference.probes), reference.state(reference.probes)
    torch.testing.assert_close(found.log_p, known.log_p, rtol=1e-6, atol=1e-6)
    filled = target.sites.split(found.values)["y"]
    torch.testing.assert_close(filled[:, 1], reference.sites.split(known.values)["missing"])
    assert (filled[:, SEEN] == y[SEEN]).all()
    assert_gradient(target)


@pytest.mark.parametrize("fn", [dist.Normal(0.0, 1.0), dist.Bernoulli(0.3)], ids=["real", "binary"])
def test_padding_takes_no_coordinates(fn):
    real = tensor([[True, True, False], [True, False, False]])

    def model():
        with pyro.plate("steps", 3), pyro.plate("series", 2), poutine.mask(mask=real):
            x = pyro.sample("x", fn)
            pyro.sample("y", dist.Normal(x, 1.0), obs=torch.where(real, 1.0, NAN))

    target, x = target_of(model), points([0, 1, 1], [1, 1, 0], [0, 0, 0])
    exact = (fn.log_prob(x.float()) + dist.Normal(x, 1.0).log_prob(tensor(1.0))).sum(1)
    torch.testing.assert_close(target.log_p(x), exact, rtol=1e-6, atol=0)


def test_a_masked_site_that_is_used_has_a_flat_prior():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
        pyro.sample("y", dist.Normal(x, 1.0), obs=tensor(3.0))

    assert grid_mean(target_of(model), lambda sites: sites["x"]) == pytest.approx(3)


def test_a_masked_site_that_is_only_reported_is_not_pinned():
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.deterministic("twice", 2 * pyro.sample("x", dist.Beta(2.0, 5.0).mask(False)))

    assert grid_mean(target_of(model), lambda sites: sites["twice"]) == pytest.approx(1)


def test_a_mask_that_rarely_lifts_keeps_its_coordinates():
    def model():
        rare = pyro.sample("rare", dist.Bernoulli(1e-6))
        pyro.sample("x", dist.Beta(2.0, 5.0).mask(rare.bool()))

    assert target_of(model).dim == 2


def test_padding_that_turns_out_to_matter_is_refused():
    def model():
        rare = pyro.sample("rare", dist.Bernoulli(1e-6))
        x = pyro.sample("x", dist.Normal(zeros(3), 1.0).mask(SEEN))
        pyro.sample("y", dist.Normal(rare * x.sum(), 1.0), obs=tensor(0.0))

    with pytest.raises(pc.ModelError, match="masked-out entries of site 'x'"):
        target_of(model).audit(points([0, 0, 1]))


@pytest.mark.parametrize("is_cleared", [False, True])
def test_padding_that_the_tape_cannot_prove_idle_is_warned_of(is_cleared):
    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        x = pyro.sample("x", dist.LogNormal(zeros(3), 1.0).mask(SEEN))
        x = torch.where(SEEN, x, 0.0) if is_cleared else x
        pyro.sample("y", dist.Normal(torch.where(level > 30, x.sum(), x[0]), 1.0), obs=tensor(0.0))

    target = target_of(model)
    assert target.dim == 3
    assert ["entries of site 'x'" in each for each in target.concerns] == [True][is_cleared:]
