"""A researcher's own coupled kernel as a move."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ..model.targets.target import State, Target
from ..trace.batching.cost import Cost, elementwise_cost
from .move import Block, Move, Report


@runtime_checkable
class CoupledKernel(Protocol):
    """What `UnbiasedMCMC` and `meeting_times` need of a kernel. Both methods take [n, d] tensors.

    Draw random numbers from torch's global generator, separately for each row.
    """

    def step(self, x: Tensor) -> Tensor:
        """One transition of each chain."""

    def couple(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """One transition of each pair. Each chain has the law of `step`; a meeting is equality."""


@dataclass
class UsersMove(Move):
    target: Target
    block: Block
    kernel: CoupledKernel

    def _state(self, old: State, new: Tensor, method: str) -> State:
        if not isinstance(new, Tensor) or new.shape != old.position.shape:
            found = [*new.shape] if isinstance(new, Tensor) else type(new).__name__
            raise ValueError(
                f"{self}.{method} must keep the shape {[*old.position.shape]}, got {found}"
            )
        if not new.isfinite().all():
            raise ValueError(f"{self}.{method} returned NaN or infinity. Reject such a proposal.")
        # A copy, in case the kernel writes its next result into the same tensor.
        point = self.block.of(new.detach().to(old.position, copy=True))
        position = self.block.into(old.position, point)
        if self.block.columns is not None and (position.to(new) != new).any():
            raise ValueError(
                f"{self}.{method} changed coordinates outside its block, which is "
                f"{self.block.columns.tolist()}. Return the others as they came."
            )
        state = self.target.state(position, old.grad is not None)
        if (old.log_p.isfinite() & ~state.log_p.isfinite()).any():
            raise ValueError(
                f"{self}.{method} moved a chain to where the target's density is zero, so it does "
                "not keep the target invariant"
            )
        return state

    @staticmethod
    def _own_copy(state: State) -> Tensor:
        return state.position.clone(memory_format=torch.contiguous_format)

    def step(self, x: State) -> tuple[State, Report]:
        return self._state(x, self.kernel.step(self._own_copy(x)), "step"), Report()

    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        pair = self.kernel.couple(self._own_copy(x), self._own_copy(y))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{self}.couple must return a pair of tensors")
        return self._state(x, pair[0], "couple"), self._state(y, pair[1], "couple"), Report()

    @property
    def evaluations(self) -> Cost:
        return self.target.cost()

    @property
    def arithmetic(self) -> Cost:
        return elementwise_cost(40, self.target.dim + 2)

    def __str__(self) -> str:
        return type(self.kernel).__name__
