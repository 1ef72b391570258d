"""Models whose posterior means are known, by conjugacy, enumeration or quadrature."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .posteriors import Data, Posterior, eight_schools, eight_schools_data, tensors


class Solved(NamedTuple):
    """`answers` maps the data to the exact means of scalar sites and of `functions`."""

    posterior: Posterior
    functions: Mapping[str, Callable[[Mapping[str, Tensor]], Tensor]]
    answers: Callable[..., dict[str, Tensor]]


def _data(*values: float) -> Callable[[], Data]:
    return lambda: (torch.tensor(values, dtype=torch.float64),)


def rare_events(counts: Tensor) -> None:
    rate = pyro.sample("rate", dist.Gamma(counts.new_tensor(0.5), 1.0))
    with pyro.plate("periods", len(counts)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


def _rare_events_answers(counts: Tensor) -> dict[str, Tensor]:
    shape, rate = 0.5 + counts.sum(), counts.new_tensor(1.0 + len(counts))
    return {
        "rate": shape / rate,
        "log rate": shape.digamma() - rate.log(),
        "rate > 1": torch.special.gammaincc(shape, rate),
    }


def change_point(counts: Tensor) -> None:
    change = pyro.sample("change", dist.Categorical(logits=torch.zeros_like(counts)))
    early = pyro.sample("early", dist.Gamma(counts.new_tensor(2.0), 1.0))
    before = torch.arange(len(counts), device=counts.device) < change
    with pyro.plate("periods", len(counts)):
        pyro.sample("counts", dist.Poisson(torch.where(before, early, 1.0)), obs=counts)


def _change_point_answers(counts: Tensor) -> dict[str, Tensor]:
    """Given the change, the early rate is Gamma. Sum over the change."""
    change = torch.arange(len(counts)).to(counts)
    shape, rate = 2.0 + counts.cumsum(0) - counts, 1.0 + change
    weights = (shape.lgamma() - shape * rate.log() - (len(counts) - change)).softmax(0)
    return {"change": weights @ change, "early": weights @ (shape / rate), "change = 4": weights[4]}


def square_root(y: Tensor) -> None:
    x = pyro.sample("x", dist.Normal(y.new_tensor(0.5), 1.5))
    pyro.sample("y", dist.Normal(x * x, 0.5), obs=y[0])


def _square_root_answers(y: Tensor) -> dict[str, Tensor]:
    x = torch.linspace(-6.0, 6.0, 12_000, dtype=y.dtype)
    weights = (-0.5 * ((x - 0.5) / 1.5) ** 2 - 0.5 * ((y - x * x) / 0.5) ** 2).softmax(0)
    return {"x": weights @ x, "x > 0": weights[x > 0].sum(), "x²": weights @ (x * x)}


def _eight_schools_answers(stderr: Tensor, y: Tensor) -> dict[str, Tensor]:
    """Given tau, all else is Gaussian. Integrate over log tau."""
    log_tau = torch.linspace(-25.0, 10.0, 7000, dtype=y.dtype)
    tau = log_tau.exp()
    variances = stderr**2 + tau[:, None] ** 2
    precision = 1 / 25 + (1 / variances).sum(1)
    mu = (y / variances).sum(1) / precision
    misfit = (y * y / variances + variances.log()).sum(1) - precision * mu**2 + precision.log()
    weights = (log_tau - (tau**2 / 25).log1p() - misfit / 2).softmax(0)
    first = mu + tau**2 / variances[:, 0] * (y[0] - mu)
    return {"mu": weights @ mu, "tau": weights @ tau, "first school": weights @ first}


def groups(noise: Tensor, y: Tensor) -> None:
    """Centred, with data that pin some groups down and say little about others."""
    mu = pyro.sample("mu", dist.Normal(y.new_zeros(()), 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(y.new_tensor(5.0)))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mu, tau)), noise), obs=y)


def _groups_data() -> Data:
    rng = np.random.default_rng(12)
    noise = rng.lognormal(0.7, 0.6, 200)
    return tensors(noise, rng.normal(rng.normal(1, 1, len(noise)), noise))


def _groups_answers(noise: Tensor, y: Tensor) -> dict[str, Tensor]:
    answers = _eight_schools_answers(noise, y)
    return {"first group": answers.pop("first school"), **answers}


def wide_regression(x: Tensor, y: Tensor) -> None:
    precision = pyro.sample("precision", dist.Gamma(y.new_tensor(2.0), 2.0))
    sigma = precision.rsqrt()
    beta = pyro.sample("beta", dist.Normal(0.0, sigma).expand([x.shape[1]]).to_event(1))
    pyro.sample("y", dist.Normal(x @ beta, sigma).to_event(1), obs=y)


def _wide_regression_data() -> Data:
    rng = np.random.default_rng(13)
    x = rng.normal(size=(400, 100)) + rng.normal(size=(400, 1))
    return tensors(x, x @ rng.normal(size=100) + rng.normal(size=400))


def _wide_regression_answers(x: Tensor, y: Tensor) -> dict[str, Tensor]:
    beta = torch.linalg.solve(x.T @ x + torch.eye(x.shape[1]).to(x), x.T @ y)
    shape, rate = y.new_tensor(2 + len(y) / 2), 2 + y @ (y - x @ beta) / 2
    sigma = rate.sqrt() * ((shape - 0.5).lgamma() - shape.lgamma()).exp()
    return {"sigma": sigma, "first slope": beta[0]}


SOLVED = {
    "skewed": Solved(
        Posterior(rare_events, _data(0, 1, 0)),
        {"log rate": lambda s: s["rate"].log(), "rate > 1": lambda s: s["rate"] > 1},
        _rare_events_answers,
    ),
    "discrete": Solved(
        Posterior(change_point, _data(4, 2, 5, 3, 1, 2, 0, 1, 1, 0)),
        {"change = 4": lambda s: s["change"] == 4},
        _change_point_answers,
    ),
    "bimodal": Solved(
        Posterior(square_root, _data(4)),
        {"x > 0": lambda s: s["x"] > 0, "x²": lambda s: s["x"] ** 2},
        _square_root_answers,
    ),
    "hierarchical": Solved(
        Posterior(eight_schools, eight_schools_data),
        {"first school": lambda s: s["mu"] + s["tau"] * s["eta"][0]},
        _eight_schools_answers,
    ),
    "200 groups": Solved(
        Posterior(groups, _groups_data), {"first group": lambda s: s["effect"][0]}, _groups_answers
    ),
    "100 slopes": Solved(
        Posterior(wide_regression, _wide_regression_data),
        {"sigma": lambda s: s["precision"].rsqrt(), "first slope": lambda s: s["beta"][0]},
        _wide_regression_answers,
    ),
}
