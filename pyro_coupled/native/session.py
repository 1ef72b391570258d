"""When to compile, and what has been compiled for one run.

Native and plain code round differently and draw other random numbers. So the choice between them
rests on counted costs alone, and never on what the process happens to have compiled before.
"""

import enum
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ..base.errors import brief
from ..trace.recording.collector import collector_paused
from .prices import DENSITY_PRICE

Made = TypeVar("Made")
_CURRENT: ContextVar["Engine | None"] = ContextVar("engine", default=None)
# Plain code runs until it has cost so many times the price of compiling.
_PATIENCE, _HASTY_PATIENCE = 1.5, 0.15


class Reach(enum.IntEnum):
    """How much runs natively."""

    NOTHING = 0
    DENSITIES = 1
    TRANSITIONS = 2

    @classmethod
    def asked(cls, jit_compile: bool) -> "Reach":
        return cls.TRANSITIONS if jit_compile else cls.NOTHING


class EngineFailure(Exception):
    """Native code disagrees with the plain function."""


class Engine:
    """Its choices depend on no earlier call, so that any process repeats a block of a run."""

    def __init__(self, reach: Reach = Reach.TRANSITIONS) -> None:
        self.reach = reach
        self.failure: str | None = None
        self.made: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"made": {}}

    def frozen(self, reach: Reach) -> "Engine":
        """An engine that waits for nothing, and keeps what this one has compiled."""
        engine = Engine(reach)
        engine.made, engine.failure = self.made, self.failure
        return engine

    def note_plain(self, seconds: float) -> None:
        """Densities have been evaluated in plain torch for so long, or are about to be."""

    def hasten(self) -> None:
        """Whatever is run from now on is likely to be run many times."""

    def is_repaid(self, key: Hashable, plain_seconds: float, price: float) -> bool:
        """Whether to compile a transition now. If not, it is counted as made in plain torch."""
        return True

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made | None:
        """What `make` gave for `key`. If it fails, so has the engine, and all is plain from now."""
        if key not in self.made:
            try:
                with collector_paused():
                    self.made[key] = make()
            except Exception as error:
                self.fail(error)
                return None
        return self.made[key]

    def fail(self, error: Exception) -> None:
        self.failure = self.failure or brief(error)


class PatientEngine(Engine):
    """For work of unknown length, such as a pilot. It compiles once plain torch has cost more."""

    def __init__(self) -> None:
        super().__init__(Reach.NOTHING)
        self._patience = _PATIENCE
        self._spent: dict[Hashable, float] = defaultdict(float)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spent": defaultdict(float)}

    def note_plain(self, seconds: float) -> None:
        if self.is_repaid(Reach.DENSITIES, seconds, DENSITY_PRICE):
            self.reach = Reach.TRANSITIONS

    def hasten(self) -> None:
        self._patience = _HASTY_PATIENCE

    def is_repaid(self, key: Hashable, plain_seconds: float, price: float) -> bool:
        self._spent[key] += plain_seconds
        return self._spent[key] > self._patience * price


@contextmanager
def running_on(engine: Engine | None) -> Iterator[None]:
    token = _CURRENT.set(engine)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def current(reach: Reach = Reach.DENSITIES) -> Engine | None:
    """The engine in use, if it works and goes that far."""
    engine = _CURRENT.get()
    return engine if engine and engine.reach >= reach and not engine.failure else None
