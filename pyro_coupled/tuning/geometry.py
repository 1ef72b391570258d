"""What the pilot learns about a posterior, and the moves that it suggests."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..moves.discrete import Colour, DiscreteSweep, JointJump
from ..moves.jump import JumpOrWalk
from ..moves.move import Block, Move
from ..proposals.mixture import Mixture
from ..proposals.scales import Scale, restore_scale
from ..targets.model_target import ModelTarget
from ..targets.target import Target
from .modes import Modes
from .structure import can_jump, colours

_REFERENCES = 16


@dataclass
class Geometry:
    target: Target
    draws: Tensor  # positions, ordered by chain
    scale: Scale  # of the continuous coordinates, within one mode
    step_size: float  # of HMC if there is a gradient, or else of a random walk
    modes: Modes | None = None
    structure: dict[str, Tensor] | None = None
    num_modes: int = 1
    divergence_rate: float = 0.0
    concerns: list[str] = field(default_factory=list)

    def stored(self) -> dict[str, Any]:
        names = ("draws", "step_size", "structure", "num_modes", "divergence_rate", "concerns")
        parts = {"scale": self.scale.stored(), "modes": self.modes and self.modes._asdict()}
        return {name: getattr(self, name) for name in names} | parts

    @classmethod
    def restored(cls, target: Target, stored: dict[str, Any]) -> "Geometry":
        parts: dict[str, Any] = {"scale": restore_scale(stored["scale"])}
        parts["modes"] = stored["modes"] and Modes(**stored["modes"])
        return cls(target, **stored | parts)

    @cached_property
    def mixture(self) -> Mixture | None:
        return None if self.modes is None else self.modes.mixture(self.scale)

    @cached_property
    def colours(self) -> list[Colour]:
        if self.structure is None or not isinstance(self.target, ModelTarget):
            return []
        return colours(self.target, self.structure, self.draws)

    def log_weights(self, points: Tensor) -> Tensor:
        """The log ratio of the posterior to the mixture, up to a constant."""
        assert self.mixture is not None
        return self.target.log_p(points) - self.mixture.log_density(points)

    def sweep(self) -> list[Move]:
        """The discrete coordinates' move, if there are any."""
        if not self.colours or not isinstance(self.target, ModelTarget):
            return []
        return [DiscreteSweep(self.target, self.colours)]

    def jump(self) -> list[Move]:
        """The independent move of the whole state, if one can be made."""
        target, width = self.target, self.target.num_continuous
        if self.mixture is None and width:
            return []
        if self.colours and isinstance(target, ModelTarget) and can_jump(self.colours):
            return [JointJump(target, self.colours, self.mixture, self._references())]
        if not width:
            return []
        step = self.draws.new_ones(())
        return [JumpOrWalk(target, Block.continuous(target), self.scale, step, self.mixture, 1.0)]

    def _references(self) -> Tensor:
        """For each component, the discrete values of draws that lie well inside it."""
        width = self.target.num_continuous
        if self.mixture is None:
            rows = torch.linspace(0, len(self.draws) - 1, 4 * _REFERENCES).long()[None]
        else:
            parts = self.mixture.log_parts(self.draws[:, :width])
            rows = parts.topk(min(_REFERENCES, len(self.draws)), 1).indices
        return self.draws[:, width:][rows]
