"""Keeping Python's cycle collector out of work that makes many small objects and no garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """One full collection, with torch and Pyro loaded, takes longer than compiling a model."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def collector_confined() -> Iterator[None]:
    """To what is made from now on, so that it still frees garbage, and soon."""
    if gc.get_freeze_count():  # by the user, or by a run in another thread
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
