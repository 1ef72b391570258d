"""What every move offers, and moves made of others."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ..base import batches
from ..model.targets.target import State, Target
from ..native.prices import fused_cost
from ..native.session import Reach, current
from ..native.tuned import Tuned
from ..trace.batching.cost import Cost


class Report(NamedTuple):
    """How a transition went for each chain; in a pair, for the first."""

    log_acceptance: Tensor | None = None
    diverged: Tensor | None = None
    met: Tensor | None = None  # whether a pair that was apart has met, if the move knows it

    def hit_wall(self) -> Tensor:
        """Which trajectories ended at zero density, through no fault of their step size."""
        assert self.log_acceptance is not None
        if self.diverged is None:
            return torch.zeros_like(self.log_acceptance, dtype=torch.bool)
        return (self.log_acceptance == -torch.inf) & ~self.diverged


class Move(Tuned, ABC):
    """A transition that leaves `target` invariant, alone and coupled.

    Each chain of `couple` has exactly the law of `step`, and pairs are independent of each other.
    A move never changes once it is made.
    """

    target: Target
    needs_grad = False
    is_fusable = False  # whether it is a fixed sequence of tensor operations, with no user's code

    @abstractmethod
    def step(self, x: State) -> tuple[State, Report]: ...

    @abstractmethod
    def couple(self, x: State, y: State) -> tuple[State, State, Report]: ...

    @property
    @abstractmethod
    def evaluations(self) -> Cost:
        """Of the densities and matrix products in one `step`."""

    @property
    @abstractmethod
    def arithmetic(self) -> Cost:
        """Of the rest of one `step`, in plain torch."""

    @property
    def basis(self) -> Hashable | None:
        """What a compiled transition rests on. None if it cannot be one kernel."""
        fuses = self.is_fusable and self.target.is_one_kernel(self.needs_grad)
        return self.target.evaluator.in_use if fuses else None

    @property
    def cost(self) -> Cost:
        """Of one `step`."""
        if current(Reach.TRANSITIONS) and self.basis is not None:
            return fused_cost(self.evaluations, self.arithmetic)
        return self.evaluations + self.arithmetic

    @abstractmethod
    def __str__(self) -> str: ...

    def start(self, position: Tensor) -> State:
        return self.target.state(batches.by_column(position), self.needs_grad)

    def equal(self, x: State, y: State) -> Tensor:
        same = (x.position == y.position).all(1)
        return same & (x.log_p == y.log_p) if self.target.noisy else same

    def _states(self, like: State, x: Tensor, y: Tensor) -> tuple[State, State]:
        """Both chains' new states from one call of the density."""
        return batches.halves(self.target.state(batches.join([x, y]), like.grad is not None))


@dataclass(frozen=True)
class Block(Tuned):
    """The coordinates that a move changes: `size` of them, at `columns` or else all."""

    size: int
    columns: Tensor | None = None

    @classmethod
    def continuous(cls, target: Target) -> "Block":
        whole = target.num_continuous == target.dim
        columns = None if whole else torch.arange(target.num_continuous, device=target.device)
        return cls(target.num_continuous, columns)

    def of(self, rows: Tensor) -> Tensor:
        return rows if self.columns is None else rows.T.index_select(0, self.columns).T

    def slope(self, state: State) -> Tensor | None:
        return None if state.grad is None else self.of(state.grad)

    def into(self, position: Tensor, point: Tensor) -> Tensor:
        return point if self.columns is None else position.T.index_copy(0, self.columns, point.T).T


class Cycle(Move):
    """A fixed sequence of moves."""

    def __init__(self, moves: Sequence[Move]) -> None:
        self.moves, self.target = list(moves), moves[0].target
        self.needs_grad = any(move.needs_grad for move in moves)
        self.is_fusable = all(move.is_fusable for move in moves)

    @staticmethod
    def _merged(reports: list[Report]) -> Report:
        flags = [report.diverged for report in reports if report.diverged is not None]
        diverged = torch.stack(flags).any(0) if len(flags) > 1 else next(iter(flags), None)
        return Report(reports[0].log_acceptance, diverged)

    def step(self, x: State) -> tuple[State, Report]:
        reports = []
        for move in self.moves:
            x, report = move.step(x)
            reports.append(report)
        return x, self._merged(reports)

    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        reports = []
        for move in self.moves:
            x, y, report = move.couple(x, y)
            reports.append(report)
        return x, y, self._merged(reports)

    @property
    def evaluations(self) -> Cost:
        return sum((move.evaluations for move in self.moves), Cost(0.0, 0.0))

    @property
    def arithmetic(self) -> Cost:
        return sum((move.arithmetic for move in self.moves), Cost(0.0, 0.0))

    @property
    def cost(self) -> Cost:
        return sum((move.cost for move in self.moves), Cost(0.0, 0.0))

    def __str__(self) -> str:
        runs = [(name, len([*run])) for name, run in groupby(map(str, self.moves))]
        return " + ".join(name if count == 1 else f"{count} × {name}" for name, count in runs)


def for_each(x: State, step_size: Tensor) -> Tensor:
    """[n, 1], so that one compilation serves a size for each chain, and one for all."""
    return step_size.expand(len(x.log_p), 1)


def in_turn(moves: Sequence[Move]) -> Move:
    return moves[0] if len(moves) == 1 else Cycle(moves)


def parts_of(move: Move) -> Iterator[Move]:
    if isinstance(move, Cycle):
        for part in move.moves:
            yield from parts_of(part)
    else:
        yield move
