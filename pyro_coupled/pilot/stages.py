"""What the pilot's stages share: a seed, an engine and a clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..base.randomness import derive_seed, seeded
from ..native.session import Engine, running_on
from .meter import Meter


@dataclass(frozen=True)
class Stages:
    seed: int
    engine: Engine
    meter: Meter

    @contextmanager
    def __call__(self, name: str, attempt: int = 0) -> Iterator[None]:
        """Each has random numbers of its own, so that a change to one leaves the others alone."""
        with seeded(derive_seed(self.seed, name, attempt)), running_on(self.engine):
            yield
