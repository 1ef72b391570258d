"""The law from which both chains of every pair start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base import batches
from ...model.targets.target import State, Target
from ...moves.move import Move

Init = Callable[[int], Mapping[str, Any]]


@dataclass(frozen=True)
class Starts:
    """The user's `init`, or else uniform draws from a pool of the pilot's."""

    init: Init | None = None
    pool: Tensor | None = None

    def positions(self, target: Target, count: int) -> Tensor:
        if self.init is not None:
            return target.unconstrain(self.init(count), count, "init")
        assert self.pool is not None
        return self.pool[torch.randint(len(self.pool), (count,), device=self.pool.device)]

    def states(self, move: Move, count: int, with_grad: bool = False) -> State:
        positions = batches.by_column(self.positions(move.target, count))
        state = move.target.state(positions, with_grad or move.needs_grad)
        if self.init is not None:
            check_possible(move.target, state, "init")
        return state


def check_possible(target: Target, state: State, argument: str) -> None:
    finite = state.position.isfinite()
    if not finite.all():
        site = target.coordinates.owner(int((~finite).any(0).nonzero()[0]))
        raise ValueError(
            f"{argument} gave site {site!r} a value that is not strictly inside its support"
        )
    if not target.noisy and not state.log_p.isfinite().all():
        count = int((~state.log_p.isfinite()).sum())
        raise ValueError(
            f"{argument} gave {count} of {len(finite)} starting points at which the density is "
            "zero or undefined. Start every chain where the density is positive."
        )
