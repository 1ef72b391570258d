"""The speed of `meeting_times`: against a JAX loop, and on the paper's Table 1."""

import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import pyro_coupled as pc

from ..isolation import isolated
from ..models.densities import exponential, random_walk_scale, standard_normal
from ..options import Options
from ..peers import jax_meeting
from ..tables import figure, mean_with_error, print_table

DIM = 10
PEER = "JAX, `jit` of `vmap` of `while_loop`"
TABLE_1 = {
    "P_SQ with Q_MI": ("standard", "independent"),
    "P_SQ with Q_MR": ("standard", "reflection"),
    "P_MI": ("full", "independent"),
    "P_MR": ("full", "reflection"),
    "P_C with Q_MI": ("conditional", "independent"),
    "P_C with Q_MR": ("conditional", "reflection"),
}


class Calls(NamedTuple):
    seconds: list[float]
    times: list[np.ndarray]

    def mean_time(self) -> str:
        return mean_with_error(np.concatenate(self.times).tolist())


def _interleave(jobs: Mapping[str, Callable[[int], np.ndarray]], rounds: int) -> dict[str, Calls]:
    """Each job in turn, with the round as its seed, so that a drift in speed touches all alike."""
    calls = {name: Calls([], []) for name in jobs}
    for seed in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            calls[name].times.append(job(seed))
            calls[name].seconds.append(time.perf_counter() - start)
    return calls


def _ours(kernel: pc.CoupledMH, starts: Tensor, jit: bool | None, seed: int) -> np.ndarray:
    x, y = starts[seed]
    return pc.meeting_times(kernel, x, y, jit_compile=jit, seed=seed).cpu().numpy()


def against_jax(pairs: int, repeats: int, device: str) -> dict[str, Calls]:
    warnings.simplefilter("error", pc.PerformanceWarning)  # or a failed compile would be timed
    torch.manual_seed(0)
    starts = torch.randn(1 + repeats, 2, pairs, DIM)
    proposal = pc.RandomWalk(random_walk_scale(DIM))
    kernel = pc.CoupledMH(log_prob=standard_normal, proposal=proposal, coupling="standard")
    jobs = {
        PEER: lambda seed: jax_meeting.meeting_times(*starts[seed].numpy(), seed),
        "Ours, uncompiled": partial(_ours, kernel, starts.to(device), False),
        "Ours, compiled": partial(_ours, kernel, starts.to(device), True),
    }
    return _interleave(jobs, 1 + repeats)


def paper_table(pairs: int, repeats: int, device: str) -> dict[str, Calls]:
    torch.manual_seed(0)
    starts = torch.empty(repeats, 2, pairs, 1).exponential_().to(device)
    kernel = partial(pc.CoupledMH, log_prob=exponential, proposal=pc.RandomWalk(3**0.5, drift=3.0))
    jobs = {
        name: partial(_ours, kernel(coupling=coupling, residuals=residuals), starts, None)
        for name, (coupling, residuals) in TABLE_1.items()
    }
    return _interleave(jobs, repeats)


def run(options: Options) -> None:
    pairs, repeats = (500, 2) if options.quick else (20_000, 7)
    calls = isolated(against_jax, pairs, repeats, options.device)
    rows = []
    for name, own in calls.items():
        first, *later = own.seconds
        ratios = np.divide(calls[PEER].seconds[1:], later)
        cells = map(figure, (first, median(later), median(ratios)))
        spread = f"{figure(ratios.min())} to {figure(ratios.max())}"
        rows.append((name, *cells, spread, own.mean_time()))
    print_table(
        f"{pairs:,} pairs on a standard normal at d = {DIM}, with the standard reflection "
        f"coupling. Later calls are medians of {repeats} interleaved rounds, and each ratio is "
        "the time of JAX over the row's within one round.",
        ("Method", "First call (s)", "Later calls (s)", "Ratio", "Range", "Mean meeting time"),
        rows,
    )

    pairs, repeats = (200 if options.quick else 10_000), 3
    calls = isolated(paper_table, pairs, repeats, options.device)
    total = median(np.sum([own.seconds for own in calls.values()], axis=0))
    rows = [(name, figure(median(own.seconds)), own.mean_time()) for name, own in calls.items()]
    print_table(
        f"The paper's Table 1, with {pairs:,} pairs for each coupling and default settings. "
        f"Seconds are medians of {repeats} rounds, and meeting times pool the rounds.",
        ("Coupling", "Seconds", "Mean meeting time"),
        [*rows, ("**All six**", f"**{figure(total)}**", "")],
    )
