"""Pyro models of different kinds. All data but the eight schools' is generated from a seed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

Data = tuple[Tensor, ...]


class Posterior(NamedTuple):
    model: Callable[..., None]
    data: Callable[[], Data]

    def args(self, device: str = "cpu") -> Data:
        return tuple(tensor.to(device) for tensor in self.data())


def tensors(*arrays: np.ndarray) -> Data:
    return tuple(torch.tensor(array, dtype=torch.float64) for array in arrays)


def eight_schools(stderr: Tensor, y: Tensor) -> None:
    zero = y.new_zeros(())
    mu = pyro.sample("mu", dist.Normal(zero, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(zero + 5.0))
    with pyro.plate("schools", len(y)):
        eta = pyro.sample("eta", dist.Normal(zero, 1.0))
        pyro.sample("y", dist.Normal(mu + tau * eta, stderr), obs=y)


def eight_schools_data() -> Data:
    """Rubin (1981), Estimation in parallel randomized experiments."""
    stderr, y = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
    return tensors(np.array(stderr), np.array(y))


def regression(x: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), 10.0).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(x.new_tensor(5.0)))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def regression_data(rows: int = 400) -> Data:
    """An intercept and two predictors far from zero, so the coefficients are strongly tied."""
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(rows), rng.normal([10.0, 4.0], [1.5, 1.0], (rows, 2))])
    return tensors(x, rng.normal(x @ [3.0, 0.6, -1.0], 2.0))


def autoregression(y: Tensor) -> None:
    zero, order = y.new_zeros(()), 4
    level = pyro.sample("level", dist.Normal(zero, 5.0))
    phi = pyro.sample("phi", dist.Normal(y.new_zeros(order), 1.0).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfCauchy(zero + 1.0))
    loc = level + sum(phi[k] * y[order - k - 1 : -k - 1] for k in range(order))
    with pyro.plate("times", len(loc)):
        pyro.sample("y", dist.Normal(loc, sigma), obs=y[order:])


def autoregression_data() -> Data:
    y = np.random.default_rng(2).normal(0.1, 0.5, 200)
    for t in range(4, len(y)):
        y[t] += y[t - 4 : t] @ [-0.2, 0.1, 0.3, 0.6]
    return tensors(y)


def gaussian_process(x: Tensor, y: Tensor) -> None:
    zero = y.new_zeros(())
    length = pyro.sample("length", dist.LogNormal(zero + 0.5, 0.3))
    height = pyro.sample("height", dist.LogNormal(zero, 0.5))
    noise = pyro.sample("noise", dist.LogNormal(zero - 1.0, 0.5))
    signal = height**2 * torch.exp(-0.5 * ((x[:, None] - x) / length) ** 2)
    covariance = signal + noise**2 * torch.eye(len(x), device=x.device)
    pyro.sample("y", dist.MultivariateNormal(torch.zeros_like(y), covariance), obs=y)


def gaussian_process_data() -> Data:
    x = np.linspace(-5.0, 5.0, 12)
    return tensors(x, np.random.default_rng(3).normal(np.sin(x), 0.3))


def logistic(x: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def logistic_data() -> Data:
    rng = np.random.default_rng(4)
    x = rng.normal(size=(200, 25))
    return tensors(x, x @ rng.normal(0.0, 0.3, 25) > rng.logistic(size=len(x)))


def garch(y: Tensor) -> None:
    zero = y.new_zeros(())
    base = pyro.sample("base", dist.LogNormal(zero - 1.0, 1.0))
    shock = pyro.sample("shock", dist.Beta(zero + 2.0, zero + 4.0))
    memory = pyro.sample("memory", dist.Beta(zero + 2.0, zero + 2.0))
    variances = [zero + 1.0]
    for push in base + shock * y[:-1] ** 2:
        variances.append(push + memory * variances[-1])
    with pyro.plate("times", len(y)):
        pyro.sample("y", dist.Normal(zero, torch.stack(variances).sqrt()), obs=y)


def garch_data() -> Data:
    y, variance = np.random.default_rng(5).normal(size=100), 1.0
    for t in range(1, len(y)):
        variance = 0.2 + 0.3 * y[t - 1] ** 2 + 0.5 * variance
        y[t] *= variance**0.5
    return tensors(y)


POSTERIORS = {
    "eight schools": Posterior(eight_schools, eight_schools_data),
    "uncentred regression": Posterior(regression, regression_data),
    "AR(4)": Posterior(autoregression, autoregression_data),
    "Gaussian process": Posterior(gaussian_process, gaussian_process_data),
    "logistic regression": Posterior(logistic, logistic_data),
    "GARCH(1, 1)": Posterior(garch, garch_data),
}
