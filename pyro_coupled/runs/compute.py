"""The process-wide settings that a run borrows, and gives back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# The generator, Pyro's handler stack and the default dtype are shared by a process's threads.
_ONE_RUN_AT_A_TIME = threading.RLock()


@contextmanager
def borrowed_process(default_dtype: torch.dtype | None = None) -> Iterator[None]:
    """One thread and no autograd.

    OpenMP threads stall beside any other busy process, and their sums round differently from a
    worker's. More cores are used through `workers`.
    """
    with _ONE_RUN_AT_A_TIME, torch.no_grad():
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
