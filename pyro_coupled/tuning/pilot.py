"""The pilot run. Each finding is worked out when first needed, and written to a ledger."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch

from ..moves.move import Move
from ..randomness import derive_seed, seeded
from ..runs.starts import Init, Starts, check_possible
from ..targets.target import State, Target
from .exploration import explore, population
from .geometry import Geometry

Finding = TypeVar("Finding")


class Pilot:
    """With the ledger of an earlier pilot, it gives the same answers without running anything."""

    def __init__(
        self,
        target: Target,
        seed: int,
        init: Init | None = None,
        ledger: dict[str, Any] | None = None,
    ) -> None:
        self.target, self.seed, self.init = target, seed, init
        self.ledger = {} if ledger is None else ledger

    def recall(self, key: str, work: Callable[[], Finding]) -> Finding:
        """A finding is made of tensors, numbers, strings, lists and dicts, so it can be stored."""
        if key not in self.ledger:
            with seeded(derive_seed(self.seed, key), self.target.device):
                self.ledger[key] = work()
        return self.ledger[key]

    def _explore(self) -> dict[str, Any]:
        given = None
        if self.init is not None:
            given = Starts(self.init).positions(self.target, 32)
            check_possible(self.target, self.target.state(given), "init")
        return explore(self.target, given).stored()

    @cached_property
    def geometry(self) -> Geometry:
        geometry = Geometry.restored(self.target, self.recall("geometry", self._explore))
        self.target.audit(geometry.draws[:: math.ceil(len(geometry.draws) / 3)])
        return geometry

    @property
    def concerns(self) -> list[str]:
        return self.ledger.get("geometry", {}).get("concerns", [])

    @property
    def chains(self) -> int:
        return population(self.target)

    @property
    def starts(self) -> Starts:
        return Starts(self.init) if self.init else Starts(pool=self.geometry.draws)

    def typical(self, move: Move, count: int | None = None) -> State:
        """Chains at the pilot's draws."""
        return Starts(pool=self.geometry.draws).states(move, count or self.chains)

    def step_size(
        self, key: str, make: Callable[[float], Move], first: float, wanted: float
    ) -> float:
        """The step size at which moves from `make` are accepted at the rate `wanted`."""

        def adapt() -> float:
            log_size, state = math.log(first), self.typical(make(first))
            gain, last, seen = 2.0, 0.0, 0.0
            for _ in range(60):
                state, report = make(math.exp(log_size)).step(state)
                assert report.log_acceptance is not None
                error = float(torch.exp(report.log_acceptance).mean()) - wanted
                gain *= 0.7 if error * last < 0 else 1.0
                log_size, last = log_size + gain * error, error
                seen += abs(error) < 0.12
                if seen >= 3 and seen * self.chains >= 150:
                    break
            return math.exp(log_size)

        return self.recall(key, adapt)
