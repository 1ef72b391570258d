"""One timed call of `UnbiasedMCMC`, with tuning and any compiling on the clock."""

import time
from typing import NamedTuple

import numpy as np

import pyro_coupled as pc

from .models.posteriors import POSTERIORS


class TimedRun(NamedTuple):
    seconds: float
    reached: float  # the largest stderr, as a share of its posterior sd
    compiled: bool
    warned: bool
    mean: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]


def timed_run(name: str, precision: float, device: str, jit: bool | None = None) -> TimedRun:
    posterior = POSTERIORS[name]
    args = posterior.args(device)
    start = time.perf_counter()
    result = pc.UnbiasedMCMC(
        posterior.model,
        precision=precision,
        jit_compile=jit,
        seed=0,
        device=device,
        disable_progbar=True,
    ).run(*args)
    mean = {site: value.cpu().numpy() for site, value in result.mean.items()}
    seconds = time.perf_counter() - start
    stderr = {site: value.cpu().numpy() for site, value in result.stderr.items()}
    reached = max(float((result.stderr[site] / sd).max()) for site, sd in result.sd.items())
    return TimedRun(seconds, reached, result.settings.compiled, bool(result.warnings), mean, stderr)
