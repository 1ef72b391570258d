"""Peak memory and time as the data, the horizon and the number of pairs grow."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

import pyro_coupled as pc

from ..isolation import isolated
from ..machine import peak_megabytes
from ..models.densities import langevin_scale, standard_normal
from ..models.posteriors import regression, regression_data
from ..options import Options
from ..tables import figure, print_table

DIM = 10


class Usage(NamedTuple):
    seconds: float
    before: float  # the peak when the run began; this and the rest are in MB
    peak: float
    replicates: float


def _usage(target: Any, *args: Any, **settings: Any) -> Usage:
    before, start = peak_megabytes(), time.perf_counter()
    result = pc.UnbiasedMCMC(target, seed=0, disable_progbar=True, **settings).run(*args)
    seconds = time.perf_counter() - start
    size = sum(values.nbytes for values in result.replicates.values())
    return Usage(seconds, before, peak_megabytes(), size / 1e6)


def many_rows(rows: int, device: str) -> Usage:
    data = (tensor.to(device) for tensor in regression_data(rows))
    return _usage(regression, *data, precision=0.03, device=device)


def many_steps(pairs: int, horizon: int, device: str) -> Usage:
    return _usage(
        pc.CoupledMH(log_prob=standard_normal, proposal=pc.Langevin(langevin_scale(DIM))),
        init=lambda n: {"x": torch.randn(n, DIM, device=device)},
        num_pairs=pairs,
        burn_in=20,
        horizon=horizon,
        lag=20,
        device=device,
    )


def _measure(options: Options) -> Iterator[tuple[str, Usage]]:
    rows, pairs = (5000, 1000) if options.quick else (1_000_000, 100_000)
    for count, horizon in ((pairs, 50), (pairs, 500), (10 * pairs, 50)):
        usage = isolated(many_steps, count, horizon, options.device)
        yield f"{count:,} pairs, horizon {horizon}", usage
    yield f"Regression, {rows:,} rows", isolated(many_rows, rows, options.device)


def run(options: Options) -> None:
    print_table(
        "Peak resident memory of the host process, before the run (imports and data) and after "
        f"it. The first three are Langevin chains on a standard normal at d = {DIM}. "
        "The regression has three coefficients, and default settings but for `precision=0.03`.",
        ("Run", "Seconds", "Before (MB)", "Peak (MB)", "Replicates (MB)"),
        ((name, *map(figure, usage)) for name, usage in _measure(options)),
    )
