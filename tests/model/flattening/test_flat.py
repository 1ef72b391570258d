"""Models as people write them are traced, with Pyro's own density."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer import config_enumerate, reparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.ops.indexing import Vindex
from torch import nn, ones, tensor, zeros

from tests.model.targets.reference import (
    assert_traced_like_pyro,
    grid_mean,
    nearby,
    points,
    target_of,
)

Y = tensor([0.4, -1.1, 0.9, 1.7])
GROUP = tensor([1, 0, 1, 2])


def normal(name, *shape):
    return pyro.sample(name, dist.Normal(zeros(shape), 1.0).to_event(len(shape)))


def observe(loc, y=Y):
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(loc, 1.0), obs=y)


def slices_and_views():
    a, table = normal("a", 2), zeros(2, 2)
    table[:, 0] = a
    row = table[1]
    row += a.exp()
    table.T[1].mul_(a[0])
    table.diagonal().add_(1)
    observe(table.view(-1))


def masks_and_indices():
    a = normal("a", 2)
    loc = Y.clone()
    loc[Y > 0.5] = a
    loc[loc < 0] = 0.1
    loc.index_add_(0, tensor([0, 0]), a)
    table = loc.repeat(2, 1)
    table[:, loc > 1] = a[0]
    observe(table.sum(0).masked_fill(Y < 0, a[1]))


def recursion_without_clones():
    a, path = normal("a", 2), torch.empty(4)
    path[0] = a[0]
    for t in range(1, 4):
        path[t] = a[1] * path[t - 1]
    observe(path)


def written_at_a_latent_index():
    k, a = pyro.sample("k", dist.Categorical(ones(4))), normal("a")
    loc, table = zeros(4), zeros(4, 2)
    loc[k] += a
    table[k, 1] = 2.0
    observe(loc + table.sum(1) + table[[k, 3 - k], 1].sum())


def sequential_plates():
    for i in pyro.plate("groups", 2):
        level = normal(f"level_{i}")
        for j in pyro.plate(f"members_{i}", 2):
            pyro.sample(f"y_{i}_{j}", dist.Normal(level, 1.0), obs=Y[2 * i + j])


@config_enumerate
def second_order_chain():
    table, locs = normal("table", 2, 2, 2), normal("locs", 2)
    before = last = 0
    for t in pyro.markov(range(4), history=2):
        before, last = last, pyro.sample(f"z_{t}", dist.Categorical(logits=table[before, last]))
        pyro.sample(f"y_{t}", dist.Normal(locs[last], 1.0), obs=Y[t])


def vindexed():
    locs = normal("locs", 3, 2)
    with pyro.plate("items", 4):
        z = pyro.sample("z", dist.Categorical(ones(2)), infer={"enumerate": "parallel"})
    observe(Vindex(locs)[..., GROUP, z] + nn.functional.one_hot(z, 2).float() @ locs[0])


def integer_arithmetic():
    k = pyro.sample("k", dist.Categorical(ones(3)))
    scale = (torch.arange(2) + k + 1) / 3
    observe(torch.stack([Y, -Y], 1) @ scale * normal("a") + k.exp())


def linear_algebra():
    a = normal("a", 4)
    kernel = torch.exp(-torch.cdist(Y[:, None], Y[:, None]) * a[0].exp()) + torch.eye(4)
    pyro.factor("det", kernel.logdet() + torch.linalg.eigvalsh(kernel)[-1])
    observe(
        torch.linalg.solve(kernel, a) + torch.einsum("ij,j->i", kernel.inverse(), a.sort().values)
    )


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.conv, self.out = PyroModule[nn.Conv1d](1, 2, 2), PyroModule[nn.Linear](6, 4)
        self.conv.weight = PyroSample(dist.Normal(zeros(2, 1, 2), 1.0).to_event(3))
        self.out.bias = PyroSample(lambda module: dist.Normal(zeros(4), 1.0).to_event(1))
        self.norm, self.drop = nn.LayerNorm(6), nn.Dropout().eval()
        self.gain = PyroParam(tensor(0.5), constraints.positive)

    def forward(self):
        hidden = self.norm(self.conv(Y[None, None]).tanh().flatten(1))
        observe(self.gain * self.out(self.drop(hidden))[0])


LAYER = nn.Linear(1, 4)


def registered_module():
    observe(pyro.module("layer", LAYER)(normal("a", 1)))


def classifier():
    logits = normal("logits", 4, 3)
    pyro.factor("fit", -nn.functional.cross_entropy(logits, GROUP, reduction="sum"))


@poutine.reparam(config={"direction": reparam.ProjectedNormalReparam()})
def projected():
    observe(pyro.sample("direction", dist.ProjectedNormal(ones(4))))


def scaled_and_masked():
    with poutine.scale(scale=0.5):
        p = pyro.sample("p", dist.Beta(2.0, 3.0))
    with poutine.scale(scale=Y.abs()), poutine.mask(mask=p * Y < 0.5):
        observe(p)
    pyro.sample("v", dist.Normal(p, 1.0).expand([4]).mask(Y > 0).to_event(1), obs=Y)
    with poutine.mask(mask=False):
        pyro.sample("ignored", dist.Exponential(p), obs=tensor(1.0))


def chained():
    observe(pyro.sample("b", dist.Normal(normal("a"), 1.0)))


MODELS = [
    slices_and_views,
    masks_and_indices,
    written_at_a_latent_index,
    sequential_plates,
    second_order_chain,
    vindexed,
    integer_arithmetic,
    linear_algebra,
    registered_module,
    classifier,
    projected,
    scaled_and_masked,
    recursion_without_clones,
]


@pytest.mark.parametrize("model", MODELS)
def test_traced_like_pyro(model):
    assert_traced_like_pyro(model)


def test_a_bayesian_network():
    assert assert_traced_like_pyro(Network()).latent == ["conv.weight", "out.bias"]


def test_condition_and_do():
    assert assert_traced_like_pyro(poutine.condition(chained, {"b": tensor(1.0)})).latent == ["a"]
    target = target_of(poutine.do(chained, {"b": tensor(1.0)}))
    assert grid_mean(target, lambda sites: sites["b"] ** 2) == pytest.approx(2)


REPARAMS = {
    "loc and scale": (reparam.LocScaleReparam(), lambda: dist.Normal(ones(2), 2.0)),
    "transform": (reparam.TransformReparam(), lambda: dist.LogNormal(zeros(2), 0.5)),
    "split": (reparam.SplitReparam([1, 1], -1), lambda: dist.Normal(ones(2), 2.0).to_event(1)),
    "Haar": (reparam.HaarReparam(), lambda: dist.Normal(ones(2), 2.0).to_event(1)),
    "cosine": (reparam.DiscreteCosineReparam(), lambda: dist.Normal(ones(2), 2.0).to_event(1)),
}


@pytest.mark.parametrize("name", REPARAMS)
def test_a_reparametrised_site_keeps_its_name_and_law(name):
    strategy, fn = REPARAMS[name]
    target = target_of(poutine.reparam(lambda: pyro.sample("x", fn()), {"x": strategy}))
    assert target.method == "trace"
    second_moment = (fn().variance + fn().mean ** 2)[1].item()
    assert grid_mean(target, lambda s: s["x"][:, 1] ** 2, -15, 15) == pytest.approx(
        second_moment, 1e-4
    )


def test_sites_keep_the_value_they_had_when_sampled():
    def model():
        x = normal("x")
        for t in range(2):
            x += 1
            pyro.deterministic(f"after_{t}", x)

    target, position = target_of(model), points(0.5)
    for evaluator in (target.evaluator, target.evaluator.plain):
        assert evaluator(position, ("values",))[0].tolist() == [[0.5, 1.5, 2.5]]
    assert position.item() == 0.5


def test_nested_and_keyword_arguments_of_many_types():
    def model(data, *, prior, names):
        a = pyro.sample(names[0], dist.Normal(prior["loc"], prior["scale"]))
        pyro.sample("counts", dist.Poisson(a.exp()), obs=data["counts"][0])
        pyro.sample("flags", dist.Bernoulli(logits=a), obs=data["flags"])
        pyro.sample("array", dist.Normal(a, 1.0), obs=data["array"])
        pyro.sample("number", dist.Normal(a, 1.0), obs=data["number"])

    data = {"counts": [tensor([1, 2])], "flags": Y > 0, "array": np.array([0.5]), "number": 2}
    target = target_of(model, data, prior={"loc": 0.0, "scale": 1.0}, names=("a",))
    a = points(-1, 0.3, 2)[:, 0]
    exact = 3 * a - 2 * a.exp() + 3 * a - 4 * a.exp().log1p()
    exact -= (a**2 + (a - 0.5) ** 2 + (a - 2) ** 2) / 2
    assert target.method == "trace"
    torch.testing.assert_close(target.log_p(a[:, None]).diff(), exact.diff())


def test_double_precision_data_keep_their_digits():
    y = 2e9 + Y.double()

    def model():
        observe(y.mean() + normal("a"), y)

    a = points(-1e-3, 0, 2e-3)
    torch.testing.assert_close(
        target_of(model).log_p(a).diff(), (-2.5 * a[:, 0] ** 2).diff(), rtol=0, atol=1e-6
    )


def test_a_large_single_precision_likelihood_resolves_small_differences():
    y = 3 + torch.randn(100_000)
    target = target_of(lambda: observe(normal("a"), y))
    a = y.double().mean() + points(0, 1e-4, 3e-3)
    exact = -((y.double() - a) ** 2).sum(1) / 2 - a[:, 0] ** 2 / 2
    assert target.method == "trace" and target.has_gradient
    torch.testing.assert_close(target.log_p(a).diff(), exact.diff(), rtol=0, atol=1e-7)


def test_params_stay_fixed_and_the_store_untouched():
    pyro.param("trained", tensor(2.0), constraint=constraints.positive)

    def model():
        fresh = pyro.param("fresh", torch.randn(4)) + pyro.param("lazy", lambda: torch.randn(4))
        pyro.deterministic("gain", pyro.param("trained", tensor(9.0)))
        observe(normal("a") + fresh)

    target = target_of(model)
    assert target.method == "trace"
    assert target.state(points(0)).values[0, 1].item() == pytest.approx(2.0)
    assert list(pyro.get_param_store().keys()) == ["trained"]


def test_a_bound_that_rarely_moves_is_not_taken_as_fixed():
    def model():
        rare = pyro.sample("rare", dist.Bernoulli(1e-6))
        pyro.sample("n", dist.Binomial(3 + 7 * rare, 0.5))

    lower, upper = target_of(model).discrete_range(points([0, 1], [0, 2]))
    assert (lower[0], upper[0], upper[1]) == (0, 1, torch.inf)


def test_a_target_survives_pickling():
    target = target_of(masks_and_indices)
    position = nearby(target)
    torch.testing.assert_close(
        pickle.loads(pickle.dumps(target)).state(position, True), target.state(position, True)
    )
