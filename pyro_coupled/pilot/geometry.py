"""What the pilot learns about a posterior, and the moves that it suggests."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..couplings.proposals.mixture import HEAVY_SHARE, Mixture
from ..estimator.runs.starts import Starts
from ..model.scales import Diagonal, Scale
from ..model.targets.model import ModelTarget
from ..model.targets.rescaled import unrescaled
from ..model.targets.target import State, Target
from ..moves.discrete import Colour, DiscreteSweep, JointJump
from ..moves.jump import JumpOrWalk
from ..moves.move import Block, Move
from .modes import Modes
from .structure import can_jump, colours

_SIZING_DRAWS = 128
_UNSEEN_SHARE = 0.01
_REFERENCES = 16  # for each component


@dataclass(frozen=True)
class Geometry:
    draws: Tensor  # positions, ordered by chain
    labels: Tensor  # the mode of each draw
    scale: Scale  # of the continuous coordinates, within one mode
    step_size: float  # of HMC if there is a gradient, or else of a random walk
    modes: Modes | None = None  # as a proposal, with one or more components for each mode
    structure: dict[str, Tensor] | None = None
    widest: float = 1.0  # the largest sd within a mode, in whitened coordinates
    divergence_rate: float = 0.0
    heavy_share: float = HEAVY_SHARE  # of the proposal
    largest_weight: float = math.inf  # that was found, of the posterior against the proposal
    visits: list[int] = field(default_factory=list)  # by mode: the starts that led there
    concerns: list[str] = field(default_factory=list)

    @property
    def shares(self) -> Tensor:
        """Of the draws, by mode."""
        return self.labels.bincount(minlength=len(self.visits)) / len(self.labels)

    @property
    def num_modes(self) -> int:
        return int((self.shares > 0).sum())


@dataclass(frozen=True)
class Fitted:
    """A target with its geometry."""

    target: Target
    geometry: Geometry

    @cached_property
    def mixture(self) -> Mixture | None:
        modes, scale = self.geometry.modes, self.geometry.scale
        return None if modes is None else modes.mixture(scale, self.geometry.heavy_share)

    @cached_property
    def colours(self) -> list[Colour]:
        if self.geometry.structure is None or not isinstance(self.target, ModelTarget):
            return []
        return colours(self.target, self.geometry.structure, self.geometry.draws)

    def unrescaled(self) -> "Fitted":
        """For looking far out, where a map that was fitted to the draws means nothing."""
        geometry = self.geometry
        target, draws, _ = unrescaled(self.target, geometry.draws)
        if target is self.target:
            return self
        grads = target.state(draws[:: math.ceil(len(draws) / _SIZING_DRAWS)], grad=True).grad
        assert grads is not None
        scale = Diagonal(grads.abs().mean(0).reciprocal().minimum(draws.std(0)))
        return Fitted(target, replace(geometry, draws=draws, scale=scale, modes=None))

    def scale_of(self, block: Block) -> Scale:
        scale = self.geometry.scale
        is_whole = block.size == self.target.num_continuous
        return scale if is_whole or block.columns is None else scale.given_rest(block.columns)

    def typical(self, move: Move, count: int, with_grad: bool = False) -> State:
        """Chains at the pilot's draws."""
        return Starts(pool=self.geometry.draws).states(move, count, with_grad)

    @cached_property
    def sweep(self) -> list[Move]:
        """The discrete coordinates' move, if there are any."""
        if not self.colours or not isinstance(self.target, ModelTarget):
            return []
        return [DiscreteSweep(self.target, self.colours)]

    @cached_property
    def jump(self) -> list[JumpOrWalk | JointJump]:
        """The independent move of the whole state, if one can be made."""
        target, width = self.target, self.target.num_continuous
        if self.mixture is None and width:
            return []
        if self.colours and isinstance(target, ModelTarget) and can_jump(self.colours):
            return [JointJump(target, self.colours, self.mixture, self.references, self._marginals)]
        if not width:
            return []
        step, scale = target.probes.new_ones(()), self.geometry.scale
        return [JumpOrWalk(target, Block.continuous(target), scale, step, self.mixture, 1.0)]

    @property
    def _marginals(self) -> list[Tensor] | None:
        """Of a tracked relabelling. The folded coordinates look much the same under each."""
        if not self.target.reparameterisation.tracks_labels:
            return None
        draws = self.geometry.draws
        shares = [(c.table[:, None] == draws[:, c.columns]).to(draws).mean(1) for c in self.colours]
        return [(part + _UNSEEN_SHARE).log().log_softmax(0)[:, None] for part in shares]

    @cached_property
    def references(self) -> Tensor:
        """For each component, the discrete values of draws that lie well inside it."""
        width, draws = self.target.num_continuous, self.geometry.draws
        if self.mixture is None:
            rows = torch.linspace(0, len(draws) - 1, 4 * _REFERENCES).long()[None]
        else:
            parts = self.mixture.log_parts(draws[:, :width])
            rows = parts.topk(min(_REFERENCES, len(draws)), 1).indices
        return draws[:, width:][rows]
