"""Pyro's NUTS with a dense mass matrix."""

import time
from typing import Any

import pyro
from pyro.infer import MCMC, NUTS

from ..models.posteriors import POSTERIORS
from .chain import Chain


def pyro_nuts(name: str, warmup: int, draws: int) -> Chain:
    posterior, ticks = POSTERIORS[name], []
    args = posterior.args()

    def tick(*_: Any) -> None:
        ticks.append(time.perf_counter())

    pyro.set_rng_seed(0)
    start = time.perf_counter()
    kernel = NUTS(posterior.model, full_mass=True, max_plate_nesting=1)
    mcmc = MCMC(kernel, draws, warmup, hook_fn=tick, disable_progbar=True)
    mcmc.run(*args)
    samples = {site: values.numpy() for site, values in mcmc.get_samples().items()}
    return Chain.of(samples, ticks[warmup - 1] - start, ticks[-1] - ticks[warmup - 1])
