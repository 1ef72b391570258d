"""What the pilot has found, and the kernel that is built from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..base.randomness import seeded
from ..estimator.runs.starts import Init, Starts
from ..model.targets.reparameterisation import Reparameterisation
from ..model.targets.target import Target
from ..moves.move import Move, in_turn
from .choose.choice import Choice, Part
from .geometry import Fitted, Geometry


@dataclass(frozen=True)
class Findings:
    reparameterisation: Reparameterisation = Reparameterisation()
    geometry: Geometry | None = None
    choices: dict[str, Choice] = field(default_factory=dict)
    joining_steps: int = 0  # for half of the pairs to meet across any gap between starts and modes
    concerns: list[str] = field(default_factory=list)  # that part of the posterior may be missing
    averages: bool = False  # whether Gibbs updates lend their conditional means to the estimates
    path_examples: Tensor | None = None  # from which a function that branches was recorded
    is_guarded: bool = False  # against rounding noise


@dataclass(frozen=True)
class Tuned:
    target: Target  # in the coordinates of the findings
    parts: Sequence[Part]
    findings: Findings
    init: Init | None
    fitted: Fitted | None
    move: Move

    @classmethod
    def built(
        cls,
        target: Target,
        parts: Sequence[Part],
        findings: Findings,
        init: Init | None,
        fitted: Fitted | None = None,
    ) -> "Tuned":
        """Whatever has been compiled for the moves of a `fitted` target is kept."""
        if fitted is None and findings.geometry is not None:
            fitted = Fitted(target, findings.geometry)
        moves: list[Move] = []
        for key, recipe, block in parts:
            moves += recipe.moves(target, block, fitted, findings.choices.get(key, Choice()))
        return cls(target, parts, findings, init, fitted, in_turn(moves))

    @property
    def starts(self) -> Starts:
        if self.init is not None:
            return Starts(self.init)
        assert self.findings.geometry is not None
        return Starts(pool=self.findings.geometry.draws)

    @property
    def concerns(self) -> list[str]:
        return [*self.target.concerns, *self.findings.concerns]

    def unverified_draws(self) -> dict[str, Tensor] | None:
        geometry, target = self.findings.geometry, self.target
        if geometry is None:
            return None
        with seeded(0):
            return target.sites.restore(target.read(target.state(geometry.draws).sites).draw)
