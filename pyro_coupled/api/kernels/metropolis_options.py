"""The options of a Metropolis-Hastings kernel: which go together, and the move that they give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...base.arguments import check_choice, check_positive
from ...base.errors import PerformanceWarning, warn
from ...couplings.proposal_pairs import ProposalCoupling
from ...couplings.proposals.distributions import DistributionProposal, Independent
from ...couplings.proposals.gaussian import Langevin, Proposal, RandomWalk, given_scale
from ...model.targets.target import Target
from ...moves.metropolis import Coupling, MetropolisHastings
from ...moves.move import Block, Move
from ...pilot.choose.choice import Choice
from ...pilot.choose.trials import Trials
from ...pilot.geometry import Fitted

AnyProposal = RandomWalk | Langevin | Independent | Callable[[Tensor], Distribution]
_BARKER_SHARE = 0.65  # of Metropolis's acceptance rate, at the same step size
# Optimal in many dimensions. A walk in one is best accepted at the sum of its two rates.
_WALK_SIZE, _WALK_RATE, _WALK_EXTRA_RATE = 2.38, 0.25, 0.19
_LANGEVIN_SIZE, _LANGEVIN_RATE = 1.4, 0.65  # a little cautious, for targets that are not Gaussian


def warn_if_no_gradient(target: Target) -> None:
    if not target.has_gradient:
        warn(
            "Autograd misses part of this density, so a gradient-based kernel is exact but may mix "
            "slowly. `UnbiasedMCMC(model)` and `RandomWalk` need no gradient.",
            PerformanceWarning,
        )


def _numbers(value: Any) -> Tensor | None:
    return None if value is None else torch.as_tensor(value, dtype=torch.float64)


def _described(proposal: AnyProposal) -> list[Any]:
    if isinstance(proposal, RandomWalk):
        return ["random walk", _numbers(proposal.scale), _numbers(proposal.drift)]
    return ["langevin", _numbers(proposal.scale)] if isinstance(proposal, Langevin) else ["own"]


@dataclass(frozen=True)
class MetropolisOptions:
    proposal: AnyProposal
    coupling: Coupling
    acceptance: str = "metropolis"

    def __post_init__(self) -> None:
        how, proposal = self.coupling, self.proposal
        check_choice("coupling", how.kind, ("standard", "conditional", "full"))
        check_choice("residuals", how.residuals, ("independent", "reflection"))
        check_choice("acceptance", self.acceptance, ("metropolis", "barker"))
        check_choice("acceptance_coupling", how.decisions, ("maximal", "independent", "transport"))
        check_choice("alignment", how.alignment, (None, "gcrn", "gcrefl"))
        check_positive("switch_distance", how.switch_distance)
        gaussian = isinstance(proposal, RandomWalk | Langevin)
        if not gaussian and (not callable(proposal) or isinstance(proposal, type | Distribution)):
            raise TypeError(
                "proposal must be RandomWalk(...), Langevin(...), Independent(distribution), or a "
                f"function from states to a torch distribution; got {proposal!r}"
            )
        self._check_combination()

    def _check_combination(self) -> None:
        how, proposal = self.coupling, self.proposal
        extras = {
            "proposal_coupling": how.proposals is not None,
            "alignment": how.alignment is not None,
            "acceptance_coupling": how.decisions != "maximal",
        }
        for name, used in extras.items():
            if used and how.kind == "full":
                raise ValueError(f"{name} needs coupling='conditional' or 'standard', not 'full'")
        reflected_walk = isinstance(proposal, RandomWalk) and how.residuals == "reflection"
        if how.alignment and (not reflected_walk or how.proposals is not None):
            raise ValueError(
                "alignment needs a RandomWalk, residuals='reflection' and no proposal_coupling"
            )
        if how.proposals is None:
            return
        if not isinstance(how.proposals, ProposalCoupling) or isinstance(how.proposals, type):
            raise TypeError(
                "proposal_coupling must be an object with sample(x, y) and log_overlap(x, y, z)"
            )
        if isinstance(proposal, RandomWalk | Langevin) and proposal.scale is None:
            raise ValueError("proposal_coupling needs the proposal that it couples, with its scale")

    def as_given(self) -> dict[str, Any]:
        how = self.coupling
        return {
            "proposal": _described(self.proposal),
            "coupling": how.kind,
            "residuals": how.residuals,
            "acceptance": self.acceptance,
            "acceptance_coupling": how.decisions,
            "proposal_coupling": None if how.proposals is None else type(how.proposals).__name__,
            "alignment": how.alignment,
            "switch_distance": float(how.switch_distance) if how.alignment else None,
        }

    @property
    def needs_geometry(self) -> bool:
        return isinstance(self.proposal, RandomWalk | Langevin) and self.proposal.scale is None

    def _move(self, target: Target, block: Block, bound: Proposal, name: str) -> Move:
        how = self.coupling
        label = f"MH({name}, {how.kind} coupling, {how.alignment or how.residuals})"
        return MetropolisHastings(target, block, bound, how, self.acceptance, label)

    def _sized(self, fitted: Fitted, block: Block, size: float) -> Move:
        proposal, target = self.proposal, fitted.target
        assert isinstance(proposal, RandomWalk | Langevin)
        bound = proposal._bind(fitted.scale_of(block) * size, block.size, target.probes)
        return self._move(target, block, bound, f"{type(proposal).__name__} of {size:.3g}")

    def _optimum(self, dim: int) -> tuple[float, float]:
        """The step size and acceptance rate that suit a Gaussian (Roberts and Rosenthal 2001)."""
        size, rate = _WALK_SIZE / dim**0.5, _WALK_RATE + _WALK_EXTRA_RATE / dim
        if isinstance(self.proposal, Langevin):
            size, rate = _LANGEVIN_SIZE / dim ** (1 / 6), _LANGEVIN_RATE
        return size, _BARKER_SHARE * rate if self.acceptance == "barker" else rate

    def choose(self, trials: Trials, block: Block) -> Choice:
        fitted = trials.fitted
        if isinstance(self.proposal, Langevin):
            warn_if_no_gradient(fitted.target)
        if fitted.target.noisy:  # the noise, not the step, sets the acceptance rate
            return Choice()
        return Choice(
            trials.step_size(partial(self._sized, fitted, block), *self._optimum(block.size))
        )

    def moves(
        self, target: Target, block: Block, fitted: Fitted | None, choice: Choice
    ) -> list[Move]:
        proposal, like = self.proposal, target.probes
        if not isinstance(proposal, RandomWalk | Langevin):
            name = "Independent" if isinstance(proposal, Independent) else "own proposal"
            return [self._move(target, block, DistributionProposal(proposal), name)]
        if proposal.scale is not None:
            bound = proposal._bind(given_scale(proposal.scale, block.size, like), block.size, like)
            return [self._move(target, block, bound, type(proposal).__name__)]
        assert fitted is not None
        return [self._sized(fitted, block, choice.step_size or self._optimum(block.size)[0])]
