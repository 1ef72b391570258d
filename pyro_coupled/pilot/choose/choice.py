"""What is chosen for each part of a kernel, and what a part must offer to be tuned."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...model.targets.target import Target
from ...moves.move import Block, Move
from ..geometry import Fitted
from .trials import Meeting, Trials


@dataclass(frozen=True)
class Trajectories:
    """One of `num_steps` leapfrogs, then `num_short` of `short_steps`, then a Langevin step."""

    step_size: float
    num_steps: int
    contraction: float
    small_share: float
    rough: bool
    langevin_size: float
    num_short: int = 0
    short_steps: int = 0


@dataclass(frozen=True)
class Choice:
    step_size: float | None = None  # of a random walk or a Langevin proposal
    jump_share: float = 0.0  # of that walk's steps, which are jumps instead
    trajectories: Trajectories | None = None
    has_jump: bool = False  # whether a jump ends each transition
    meeting: Meeting | None = None  # of the whole transition from the pilot's draws, if measured


class Recipe(Protocol):
    @property
    def needs_geometry(self) -> bool:
        """If not, `choose` is not called, and `moves` gets no geometry and an empty choice."""

    def choose(self, trials: Trials, block: Block) -> Choice: ...

    def moves(
        self, target: Target, block: Block, fitted: Fitted | None, choice: Choice
    ) -> list[Move]: ...


class Part(NamedTuple):
    key: str  # names its choice in a checkpoint
    recipe: Recipe
    block: Block


class Sweep:
    """The recipe for the discrete coordinates."""

    needs_geometry = True

    def choose(self, trials: Trials, block: Block) -> Choice:
        return Choice()

    def moves(
        self, target: Target, block: Block, fitted: Fitted | None, choice: Choice
    ) -> list[Move]:
        assert fitted is not None
        return fitted.sweep


def sweep_part(target: Target, key: str) -> Part:
    return Part(f"{key}/sweep", Sweep(), Block(target.dim - target.num_continuous))
