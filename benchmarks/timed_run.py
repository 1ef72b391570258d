"""One timed call of `UnbiasedMCMC`, with tuning and any compiling on the clock."""

import time
from typing import NamedTuple

import numpy as np

import pyro_coupled as pc

from .machine import peak_megabytes
from .models.catalogue import CATALOGUE
from .models.working import NO_VARIANCE


class TimedRun(NamedTuple):
    seconds: float
    reached: float  # the largest stderr, as a share of its posterior sd
    compiled: bool
    warned: bool
    added_megabytes: float  # to the peak of the process
    mean: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]


def timed_run(name: str, precision: float, device: str, jit: bool | None = None) -> TimedRun:
    posterior = CATALOGUE[name]
    args = posterior.args(device)
    before, start = peak_megabytes(), time.perf_counter()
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
    judged = [site for site in mean if site not in NO_VARIANCE]
    reached = max(float((result.stderr[site] / result.sd[site]).max()) for site in judged)
    warned = any(all(repr(site) not in w for site in NO_VARIANCE) for w in result.warnings)
    return TimedRun(
        seconds, reached, result.settings.compiled, warned, peak_megabytes() - before, mean, stderr
    )
