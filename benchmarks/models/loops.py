"""Pyro models with a long Python loop. All data is generated from a seed."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .posteriors import Data, Posterior, tensors

STEPS_PER_DAY = 4


def _infected(rates: Tensor, days: int) -> Tensor:
    """The share on each day, by the classical Runge-Kutta method."""
    contact, recovery = rates

    def slope(state: Tensor) -> Tensor:
        well, ill = state
        new = contact * well * ill
        return torch.stack([-new, new - recovery * ill])

    state, h, shares = rates.new_tensor([0.99, 0.01]), 1 / STEPS_PER_DAY, []
    for _ in range(days):
        for _ in range(STEPS_PER_DAY):
            a = slope(state)
            b = slope(state + h / 2 * a)
            c = slope(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c))
        shares.append(state[1])
    return torch.stack(shares)


def epidemic(y: Tensor) -> None:
    rates = pyro.sample("rates", dist.LogNormal(y.new_full((2,), -2.0), 1.0).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(y.new_ones(())))
    pyro.sample("y", dist.LogNormal(_infected(rates, len(y)).log(), noise).to_event(1), obs=y)


def epidemic_data(days: int = 25) -> Data:
    shares = _infected(torch.tensor([12 / days, 4 / days]), days).numpy()
    return tensors(shares * np.random.default_rng(12).lognormal(0, 0.2, days))


def tracking(y: Tensor) -> None:
    """A Kalman filter for a level that wanders."""
    sd = pyro.sample("sd", dist.HalfNormal(y.new_ones(2)).to_event(1))
    (drift, noise), mean, variance = sd**2, y.new_zeros(()), y.new_tensor(10.0)
    for t, seen in enumerate(y):
        variance = variance + drift
        pyro.sample(f"y{t}", dist.Normal(mean, (variance + noise).sqrt()), obs=seen)
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (seen - mean), (1 - gain) * variance


def tracking_data() -> Data:
    rng = np.random.default_rng(13)
    return tensors(rng.normal(rng.normal(0, 0.3, 200).cumsum(), 0.8))


LOOPS = {
    "ODE, 100 steps": Posterior(epidemic, epidemic_data),
    "ODE, 1,000 steps": Posterior(epidemic, partial(epidemic_data, 250)),
    "Kalman filter, 200 steps": Posterior(tracking, tracking_data),
}
