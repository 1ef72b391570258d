"""Models whose posterior means are known, by conjugacy, enumeration or quadrature."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .posteriors import Data, Posterior, eight_schools, eight_schools_data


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
}
