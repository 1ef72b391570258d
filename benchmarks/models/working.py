"""Pyro models of the size that people fit. All data is generated from a seed."""

from itertools import accumulate

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .posteriors import Data, Posterior, tensors


def _normals(name: str, size: int, scale: Tensor) -> Tensor:
    return pyro.sample(name, dist.Normal(0.0, scale).expand([size]).to_event(1))


def ratings(user: Tensor, item: Tensor, x: Tensor, y: Tensor) -> None:
    """A logistic regression with crossed effects of users and items."""
    one = x.new_ones(())
    beta = _normals("beta", 2, 2 * one)
    spread = pyro.sample("spread", dist.HalfNormal(one).expand([2]).to_event(1))
    by_user = _normals("by_user", int(user.max()) + 1, spread[0])
    by_item = _normals("by_item", int(item.max()) + 1, spread[1])
    logits = beta[0] + beta[1] * x + by_user[user] + by_item[item]
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def ratings_data() -> Data:
    rng, rows, users, items = np.random.default_rng(6), 10_000, 200, 40
    user, item = np.arange(rows) % users, rng.permutation(rows) % items
    x = rng.normal(size=rows)
    logits = 0.3 - 0.5 * x + rng.normal(0, 0.7, users)[user] + rng.normal(0, 0.4, items)[item]
    return torch.tensor(user), torch.tensor(item), *tensors(x, logits > rng.logistic(size=rows))


def visits(clinic: Tensor, x: Tensor, y: Tensor) -> None:
    """Overdispersed counts, with an intercept for each clinic."""
    one = x.new_ones(())
    beta = _normals("beta", x.shape[1], one)
    spread = pyro.sample("spread", dist.HalfNormal(one))
    size = pyro.sample("size", dist.Gamma(2 * one, 0.5))
    log_mean = x @ beta + spread * _normals("effect", int(clinic.max()) + 1, one)[clinic]
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.NegativeBinomial(size, logits=log_mean - size.log()), obs=y)


def visits_data() -> Data:
    rng, rows, clinics = np.random.default_rng(7), 1500, 120
    clinic = rng.permutation(rows) % clinics
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 5))])
    mean = np.exp(x @ [1.0, 0.3, -0.2, 0.1, 0.0, 0.4] + rng.normal(0, 0.3, clinics)[clinic])
    return torch.tensor(clinic), *tensors(x, rng.negative_binomial(3, 3 / (3 + mean)))


def exam(y: Tensor) -> None:
    """Item responses, with a difficulty and a discrimination for each question."""
    one, (questions, pupils) = y.new_ones(()), y.shape
    spread = pyro.sample("spread", dist.HalfNormal(2 * one))
    difficulty = _normals("difficulty", questions, spread)
    sharpness = _normals("sharpness", questions, 0.4 * one).exp()
    logits = sharpness[:, None] * (_normals("ability", pupils, one) - difficulty[:, None])
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=y)


def exam_data() -> Data:
    rng = np.random.default_rng(8)
    logits = rng.lognormal(0, 0.4, (25, 1)) * (rng.normal(size=160) - rng.normal(0, 1.2, (25, 1)))
    return tensors(logits > rng.logistic(size=logits.shape))


def volatility(y: Tensor) -> None:
    """Returns whose log variance is a stationary autoregression, written by its innovations."""
    one, days = y.new_ones(()), torch.arange(len(y), device=y.device)
    level = pyro.sample("level", dist.Normal(0.0, 2 * one))
    memory = pyro.sample("memory", dist.Beta(12 * one, 2.0))
    step = pyro.sample("step", dist.HalfNormal(0.5 * one))
    shocks = step * _normals("shock", len(y), one) / torch.where(days > 0, 1, 1 - memory**2).sqrt()
    path = level + (memory ** (days[:, None] - days).abs()).tril() @ shocks
    pyro.sample("y", dist.Normal(0.0, (path / 2).exp()).to_event(1), obs=y)


def volatility_data() -> Data:
    rng = np.random.default_rng(9)
    path = [*accumulate(rng.normal(0, 0.35, 250), lambda last, shock: 0.88 * last + shock)]
    return tensors(rng.normal(0, np.exp((np.array(path) - 1) / 2)))


def sparse(x: Tensor, y: Tensor) -> None:
    """A logistic regression under a regularised horseshoe."""
    one, count = x.new_ones(()), x.shape[1]
    overall = pyro.sample("overall", dist.HalfCauchy(0.05 * one))
    scale = overall * pyro.sample("local", dist.HalfCauchy(one).expand([count]).to_event(1))
    beta = _normals("z", count, one) * scale / (1 + scale**2 / 4).sqrt()
    logits = pyro.sample("offset", dist.Normal(0.0, 2 * one)) + x @ beta
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)


def sparse_data() -> Data:
    rng = np.random.default_rng(10)
    x = rng.normal(size=(400, 80))
    return tensors(x, x[:, :5] @ [1.4, -1.0, 0.8, -0.6, 0.4] > rng.logistic(size=len(x)))


def cases(y: Tensor) -> None:
    """Counts on a grid, over a centred Markov random field whose roughness is learnt."""
    one = y.new_ones(())
    rough = pyro.sample("rough", dist.HalfNormal(one))
    level = pyro.sample("level", dist.Normal(0.0, 2 * one))
    flat = dist.Normal(0 * y, 1.0).to_event(2).mask(False)
    field = pyro.sample("field", flat)
    energy = field.diff(dim=0).square().sum() + field.diff(dim=1).square().sum()
    energy = energy + 0.1 * field.square().sum()
    pyro.factor("prior", -energy / (2 * rough**2) - y.numel() * rough.log())
    pyro.sample("y", dist.Poisson((level + field).exp()).to_event(2), obs=y)


def cases_data() -> Data:
    rng, (east, north) = np.random.default_rng(11), np.mgrid[:15, :15]
    field = 0.4 * np.sin(east / 3) * np.cos(north / 4) + rng.normal(0, 0.1, east.shape)
    return tensors(rng.poisson(np.exp(1.3 + field)))


WORKING = {
    "crossed effects": Posterior(ratings, ratings_data),
    "multilevel counts": Posterior(visits, visits_data),
    "item response": Posterior(exam, exam_data),
    "volatility": Posterior(volatility, volatility_data),
    "horseshoe": Posterior(sparse, sparse_data),
    "spatial field": Posterior(cases, cases_data),
}
NO_VARIANCE = {"local"}  # sites whose means no sampler is asked for
