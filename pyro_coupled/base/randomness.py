"""Random numbers. All come from torch's global generator, which `seeded` lends and restores.

One generator serves the built-in moves and users' own distributions and kernels alike. As with
`pyro.set_rng_seed`, NumPy's and Python's global generators are seeded along with it.
"""

import hashlib
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .devices import CPU, accelerators_in_use

# The generator, Pyro's handler stack and the default dtype are shared by a process's threads.
ONE_RUN_AT_A_TIME = threading.RLock()
_TRIALS = 10  # so that a thread's draws pass for the function's with a chance of at most 4^-10
_GLANCE_SECONDS = 1e-3
Value = TypeVar("Value")


@contextmanager
def _others_seeded(seed: int) -> Iterator[None]:
    # All three are Mersenne twisters, which would give the same bits from the same seed.
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    try:
        np.random.seed(derive_seed(seed, "numpy"))
        random.seed(f"python {seed}")
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _generator_state(device: torch.device) -> Tensor:
    return torch.get_device_module(device).get_rng_state(device)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Run the body from `seed`, and leave the global generators as they were.

    Every accelerator in use is seeded, since the user's code need not run where the chains do.
    """
    on_cpu = torch.get_rng_state()
    elsewhere = {device: _generator_state(device) for device in accelerators_in_use()}
    try:
        torch.default_generator.manual_seed(seed)
        for device in elsewhere:
            fresh = torch.Generator(device).manual_seed(derive_seed(seed, device.type))
            torch.get_device_module(device).set_rng_state(fresh.get_state(), device)
        with _others_seeded(seed):
            yield
    finally:
        torch.set_rng_state(on_cpu)
        for device, state in elsewhere.items():
            torch.get_device_module(device).set_rng_state(state, device)


def fresh_seed() -> int:
    """A seed drawn from the global generator, so that `pyro.set_rng_seed` fixes it."""
    with ONE_RUN_AT_A_TIME:  # or it would come out of another thread's seeded run
        return int(torch.randint(2**62, (), device=CPU))


def derive_seed(seed: int, purpose: str, index: int = 0) -> int:
    """A seed for one stream of a run.

    The CPU generator reads only 32 bits, where hashes of many blocks would collide. Stepping by
    an odd number keeps the seeds of one purpose distinct.
    """
    digest = hashlib.sha256(f"{seed}/{purpose}".encode()).digest()
    return (int.from_bytes(digest[:4], "little") + index * 0x9E3779B1) % 2**32


def normal_like(batch: Tensor) -> Tensor:
    """Standard normals shaped like an [n, d] batch, with the chains adjacent in memory.

    Single-precision draws cost a fifth as much, and differ in law by about 1e-7.
    """
    n, dim = batch.shape
    return torch.randn(dim, n, dtype=torch.float32, device=batch.device).to(batch.dtype).T


def uniform_like(batch: Tensor) -> Tensor:
    return torch.rand(batch.shape, dtype=batch.dtype, device=batch.device)


def log_uniform_like(batch: Tensor) -> Tensor:
    """Logs of uniforms on (0, 1]: never -inf, so `log_u <= log_p` never passes at p = 0."""
    return (1 - uniform_like(batch)).log()


def other_generators() -> tuple[object, ...]:
    """The states of NumPy's and Python's global generators."""
    numpy_state = np.random.get_state(legacy=False)["state"]
    return bytes(numpy_state.get("key", b"")), numpy_state.get("pos"), random.getstate()


def torch_generator() -> bytes:
    """The states of its global ones, on every device in use."""
    states = torch.get_rng_state(), *map(_generator_state, accelerators_in_use())
    return b"".join(state.numpy().tobytes() for state in states)


def all_generators() -> tuple[object, ...]:
    return torch_generator(), other_generators()


def _changes_unasked(states: Callable[[], object], seconds: float) -> bool:
    before, end = states(), time.perf_counter() + seconds
    while states() == before:
        if time.perf_counter() > end:
            return False
        time.sleep(min(seconds, _GLANCE_SECONDS))
    return True


def watching_draws(
    run: Callable[[], Value], states: Callable[[], object] = other_generators
) -> tuple[Value, bool]:
    """What `run` returns, and whether it is seen to draw from the generators with those `states`.

    Other threads draw from them too. So they must change in every repeat, and in no pause.
    """
    for trial in range(_TRIALS if threading.active_count() > 1 else 1):
        before, start = states(), time.perf_counter()
        found = run()
        if trial == 0:
            first = found
        seconds = time.perf_counter() - start
        if states() == before or _changes_unasked(states, seconds):
            return first, False
    return first, True
