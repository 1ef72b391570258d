"""The options of a Metropolis-Hastings kernel: which go together, and the move that they give."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.distributions import Distribution

from ..arguments import check_choice, check_positive
from ..couplings.proposal_pairs import ProposalCoupling
from ..errors import PerformanceWarning, warn
from ..moves.metropolis import Coupling, MetropolisHastings
from ..moves.move import Block, Move
from ..proposals.distributions import DistributionProposal, Independent
from ..proposals.gaussian import Langevin, Proposal, RandomWalk, given_scale
from ..targets.target import Target
from ..tuning.pilot import Pilot
from ..tuning.trajectories import block_scale

AnyProposal = RandomWalk | Langevin | Independent | Callable[[Tensor], Distribution]


def warn_if_no_gradient(target: Target) -> None:
    if not target.has_gradient:
        warn(
            "Autograd misses part of this density, so a gradient-based kernel is exact but may mix "
            "slowly. `UnbiasedMCMC(model)` and `RandomWalk` need no gradient.",
            PerformanceWarning,
        )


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

    def move(self, pilot: Pilot, block: Block, key: str) -> Move:
        target, proposal, how = pilot.target, self.proposal, self.coupling

        def make(bound: Proposal, name: str) -> Move:
            label = f"MH({name}, {how.kind} coupling, {how.alignment or how.residuals})"
            return MetropolisHastings(target, block, bound, how, self.acceptance, label)

        if not isinstance(proposal, RandomWalk | Langevin):
            name = "Independent" if isinstance(proposal, Independent) else "own proposal"
            return make(DistributionProposal(proposal), name)
        name, like = type(proposal).__name__, target.probes
        if proposal.scale is not None:
            scale = given_scale(proposal.scale, block.size, like)
            return make(proposal._bind(scale, block.size, like), name)
        scale = block_scale(pilot, block)

        def sized(size: float) -> Move:
            return make(proposal._bind(scale * size, block.size, like), f"{name} of {size:.3g}")

        first, wanted = 2.38 / block.size**0.5, 0.25 + 0.19 / block.size
        if isinstance(proposal, Langevin):
            warn_if_no_gradient(target)
            first, wanted = 1.4 / block.size ** (1 / 6), 0.65
        if target.noisy:  # the noise, not the step, sets the acceptance rate
            return sized(first)
        wanted *= 0.65 if self.acceptance == "barker" else 1.0
        return sized(pilot.step_size(key, sized, first, wanted))
