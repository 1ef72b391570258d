"""Coupled Metropolis-Hastings, and its pseudo-marginal form."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import batches
from ..arguments import check_callable, check_choice, check_positive
from ..couplings.proposal_pairs import ProposalCoupling
from ..errors import ModelError, PerformanceWarning, warn
from ..moves.metropolis import Coupling, MetropolisHastings
from ..moves.move import Block, Move
from ..proposals.distributions import DistributionProposal, Independent
from ..proposals.gaussian import Langevin, RandomWalk, given_scale
from ..targets.densities import EstimatedTarget
from ..targets.target import State, Target
from ..tuning.pilot import Pilot
from ..tuning.selection import block_scale
from .kernel import Kernel
from .source import Context, Source

AnyProposal = RandomWalk | Langevin | Independent | Callable[[Tensor], Distribution]


def warn_if_no_gradient(target: Target) -> None:
    if not target.has_gradient:
        warn(
            "Autograd misses part of this density, so a gradient-based kernel is exact but may mix "
            "slowly. `UnbiasedMCMC(model)` and `RandomWalk` need no gradient.",
            PerformanceWarning,
        )


class CoupledMH(Kernel):
    """Metropolis-Hastings with the couplings of O'Leary, Wang and Jacob (2021).

    :param model: a Pyro model. Give exactly one of ``model``, ``potential_fn`` and ``log_prob``.
    :param potential_fn: minus the log density of a dict of tensors, as for Pyro's HMC.
    :param log_prob: a log density from [..., d] to [...], whose one site is called ``"x"``.
    :param dim: d for a ``log_prob``, when no starting values say it.
    :param proposal: `RandomWalk` (the default), `Langevin`, `Independent`, or a function from
        [n, d] states to a torch distribution. It acts on unconstrained coordinates.
    :param coupling: ``"conditional"`` (P_C), ``"full"`` (P_MI, P_MR) or ``"standard"`` (P_SQ).
    :param residuals: ``"reflection"`` or ``"independent"``.
    :param acceptance: ``"metropolis"`` or ``"barker"``.
    :param acceptance_coupling: how the two decisions are tied: ``"maximal"``, ``"independent"``,
        or ``"transport"`` for the least expected distance.
    :param proposal_coupling: a `ProposalCoupling` of your own, in place of ``residuals``.
    :param alignment: ``"gcrn"`` or ``"gcrefl"`` aligns a random walk's noise with the gradient,
        until the chains are within ``switch_distance`` proposal standard deviations.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        potential_fn: Callable[..., Tensor] | None = None,
        log_prob: Callable[[Tensor], Tensor] | None = None,
        dim: int | None = None,
        proposal: AnyProposal | None = None,
        coupling: str = "conditional",
        residuals: str = "reflection",
        acceptance: str = "metropolis",
        acceptance_coupling: str = "maximal",
        proposal_coupling: ProposalCoupling | None = None,
        alignment: str | None = None,
        switch_distance: float = 2.0,
    ) -> None:
        super().__init__(Source.checked(model, potential_fn, log_prob, dim))
        check_choice("coupling", coupling, ("standard", "conditional", "full"))
        check_choice("residuals", residuals, ("independent", "reflection"))
        check_choice("acceptance", acceptance, ("metropolis", "barker"))
        check_choice(
            "acceptance_coupling", acceptance_coupling, ("maximal", "independent", "transport")
        )
        check_choice("alignment", alignment, (None, "gcrn", "gcrefl"))
        check_positive("switch_distance", switch_distance)
        self._proposal = RandomWalk() if proposal is None else proposal
        self._acceptance = acceptance
        self._coupling = Coupling(
            coupling, residuals, acceptance_coupling, proposal_coupling, alignment, switch_distance
        )
        self._check_combination()

    def _check_combination(self) -> None:
        proposal, how = self._proposal, self._coupling
        gaussian = isinstance(proposal, RandomWalk | Langevin)
        if not gaussian and (not callable(proposal) or isinstance(proposal, type | Distribution)):
            raise TypeError(
                "proposal must be RandomWalk(...), Langevin(...), Independent(distribution), or a "
                f"function from states to a torch distribution; got {proposal!r}"
            )
        extras = {"proposal_coupling": how.proposals, "alignment": how.alignment}
        extras["acceptance_coupling"] = None if how.decisions == "maximal" else how.decisions
        for name, value in extras.items():
            if how.kind == "full" and value is not None:
                raise ValueError(f"{name} needs coupling='conditional' or 'standard', not 'full'")
        if how.alignment and (
            not isinstance(proposal, RandomWalk) or how.residuals != "reflection" or how.proposals
        ):
            raise ValueError("alignment needs a RandomWalk proposal with residuals='reflection'")
        if how.proposals is not None:
            if not isinstance(how.proposals, ProposalCoupling):
                raise TypeError(
                    "proposal_coupling needs sample(x, y) and log_overlap(x, y, z) methods"
                )
            if getattr(proposal, "scale", 1) is None:
                raise ValueError(
                    "proposal_coupling needs the proposal that it couples, with its scale"
                )

    def _moves(self, pilot: Pilot, block: Block, key: str) -> list[Move]:
        target, proposal = pilot.target, self._proposal
        how = self._coupling

        def make(bound: Any, name: str) -> Move:
            label = f"{name}, {how.kind} coupling, {how.alignment or how.residuals}"
            return MetropolisHastings(target, block, bound, how, self._acceptance, f"MH({label})")

        if not isinstance(proposal, RandomWalk | Langevin):
            name = "Independent" if isinstance(proposal, Independent) else "own proposal"
            return [make(DistributionProposal(proposal), name)]
        name, like = type(proposal).__name__, target.probes
        if proposal.scale is not None:
            return [
                make(
                    proposal._bind(given_scale(proposal.scale, block.size, like), block.size, like),
                    name,
                )
            ]
        scale = block_scale(pilot, block)

        def sized(size: float) -> Move:
            return make(proposal._bind(scale * size, block.size, like), f"{name} of {size:.3g}")

        first, wanted = 2.38 / block.size**0.5, 0.25 + 0.19 / block.size
        if isinstance(proposal, Langevin):
            warn_if_no_gradient(target)
            first, wanted = 1.4 / block.size ** (1 / 6), 0.65
        if target.noisy:  # the noise, not the step, sets the acceptance rate
            return [sized(first)]
        wanted *= 0.65 if self._acceptance == "barker" else 1.0
        return [sized(pilot.step_size(key, sized, first, wanted))]


class CoupledPseudoMarginal(CoupledMH):
    """Metropolis-Hastings with an estimated likelihood (Middleton et al. 2020).

    ``model``, ``potential_fn`` or ``log_prob`` gives the prior. ``log_likelihood`` takes a dict of
    sites with a leading dimension of n chains. It returns the logs of n independent, non-negative,
    unbiased estimates of the likelihood, drawn with torch's global generator.

    A chain keeps its estimate, so `step` and `couple` take and return [n, d + 1] states whose last
    column is the estimated log density. `with_estimate` makes them from positions.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        log_likelihood: Callable[[Mapping[str, Tensor]], Tensor],
        potential_fn: Callable[..., Tensor] | None = None,
        log_prob: Callable[[Tensor], Tensor] | None = None,
        dim: int | None = None,
        proposal: AnyProposal | None = None,
        residuals: str = "reflection",
    ) -> None:
        check_callable("log_likelihood", log_likelihood)
        if isinstance(proposal, Langevin):
            raise ValueError("proposal cannot be Langevin: an estimated likelihood has no gradient")
        sources = {"potential_fn": potential_fn, "log_prob": log_prob, "dim": dim}
        super().__init__(
            model, proposal=proposal, coupling="standard", residuals=residuals, **sources
        )  # type: ignore[arg-type]
        self._log_likelihood = log_likelihood

    def _target(self, context: Context) -> Target:
        prior = super()._target(context)
        if prior.num_continuous < prior.dim:
            raise ModelError(
                f"Site {prior.coordinates.owner(prior.num_continuous)!r} is discrete, and the "
                "pseudo-marginal kernel moves continuous sites only. Sum it out in log_likelihood."
            )
        return EstimatedTarget(prior, self._log_likelihood)

    @staticmethod
    def _joined(state: State, like: Tensor) -> Tensor:
        log_p = state.log_p.to(like).clamp(min=torch.finfo(like.dtype).min)
        return torch.cat([state.position.to(like), log_p[:, None]], 1)

    def _carried(self, *states: Tensor) -> tuple[Move, list[State]]:
        move, entered = self._enter(*(x[:, :-1] for x in states))
        return move, [
            s._replace(log_p=x[:, -1].to(s.log_p)) for s, x in zip(entered, states, strict=True)
        ]

    @torch.no_grad()
    def with_estimate(self, x: Tensor) -> Tensor:
        """[n, d] positions, with a fresh estimate of the log density as a last column."""
        return self._joined(self._enter(x)[1][0], x)

    @torch.no_grad()
    def step(self, x: Tensor) -> Tensor:
        move, (state,) = self._carried(x)
        return self._joined(move.step(state)[0], x)

    @torch.no_grad()
    def couple(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        move, states = self._carried(x, y)
        first, second, _ = move.couple(*states)
        second = batches.select(move.equal(*states), first, second)
        return self._joined(first, x), self._joined(second, x)
