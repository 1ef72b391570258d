"""Gradient-aligned couplings against reflection, on a badly conditioned Gaussian."""

import inspect
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

import pyro_coupled as pc

from ..models.densities import standard_normal
from ..options import Options
from ..tables import print_table

DIM = 100
TIMES = (0, 1000, 3000, 6000, 12_000)
STRIDE = 100  # steps recorded at once; it divides every time
DEFAULT_SWITCH = inspect.signature(pc.CoupledMH).parameters["switch_distance"].default
COUPLINGS = (
    ("Reflection", None, DEFAULT_SWITCH),
    ("GCRN", "gcrn", DEFAULT_SWITCH),
    ("GCRefl", "gcrefl", DEFAULT_SWITCH / 4),
    ("GCRefl", "gcrefl", DEFAULT_SWITCH),
    ("GCRefl", "gcrefl", DEFAULT_SWITCH * 4),
    ("GCRefl", "gcrefl", DEFAULT_SWITCH * 16),
)


def _follow(kernel: pc.CoupledMH, x: Tensor, y: Tensor, times: Sequence[int]) -> Iterator[str]:
    """The mean distance at each time, and then the number of pairs that met."""
    count, now = len(x), 0
    for time in times:
        while now < time and len(x):
            chains = pc.coupled_chains(kernel, x, y, STRIDE)
            apart = chains.meeting_times < 0
            x, y, now = chains.x[-1, apart], chains.y[-1, apart], now + STRIDE
        yield f"{(x - y).norm(dim=-1).sum() / count:.1f}"
    yield f"{count - len(x)} of {count}"


def run(options: Options) -> None:
    count, times = (8, (0, 100, 200)) if options.quick else (50, TIMES)
    sd = torch.logspace(0, 1, DIM, device=options.device)
    scale = 2.38 / float(sd.reciprocal().norm())

    def row(name: str, alignment: str | None, switch: float) -> tuple[str, ...]:
        torch.manual_seed(0)
        x, y = sd * torch.randn(2, count, DIM).to(sd)
        kernel = pc.CoupledMH(
            log_prob=lambda z: standard_normal(z / sd),
            proposal=pc.RandomWalk(scale),
            alignment=alignment,
            switch_distance=switch,
        )
        label = f"{switch:g}" + " (default)" * (switch == DEFAULT_SWITCH) if alignment else ""
        return name, label, *_follow(kernel, x, y, times)

    print_table(
        f"Mean distance within {count} pairs at step t, counting 0 for a pair that has met. The "
        f"target is a Gaussian in {DIM} dimensions whose sds rise geometrically from 1 to 10 "
        f"(condition number 100). The random walk is isotropic, with the optimal scale "
        f"{scale:.2f}, and chains start from independent draws of the target.",
        ("Coupling", "`switch_distance`", *(f"t = {t:,}" for t in times), "Met by the end"),
        (row(*coupling) for coupling in COUPLINGS),
    )
