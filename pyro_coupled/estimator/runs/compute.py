"""The process-wide settings that a run borrows, and gives back."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from ...base.devices import usable_devices
from ...base.randomness import ONE_RUN_AT_A_TIME


@contextmanager
def plain_modes() -> Iterator[None]:
    """Autograd is off but can be turned on, every operation keeps its dtype, and float64 works."""
    with ExitStack() as modes:
        modes.enter_context(torch.inference_mode(False))
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                modes.enter_context(torch.autocast(kind, enabled=False))
        modes.enter_context(torch.no_grad())
        modes.enter_context(usable_devices())
        yield


@contextmanager
def borrowed_process(default_dtype: torch.dtype | None = None) -> Iterator[None]:
    """One thread, in plain modes.

    OpenMP threads stall beside any other busy process, and their sums round differently from a
    worker's. More cores are used through `workers`.
    """
    with ONE_RUN_AT_A_TIME, plain_modes():
        threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
        # Having freed one large block, glibc keeps smaller ones instead of mapping each afresh.
        torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
        try:
            if threads != 1:
                torch.set_num_threads(1)
            torch.set_default_dtype(default_dtype or dtype)
            yield
        finally:
            torch.set_default_dtype(dtype)
            if threads != 1:
                torch.set_num_threads(threads)
