"""Coupled Metropolis-Hastings."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...couplings.proposal_pairs import ProposalCoupling
from ...couplings.proposals.gaussian import RandomWalk
from ...model.targets.target import Target
from ...moves.metropolis import Coupling
from ...moves.move import Block
from ...pilot.choose.choice import Part
from .kernel import Kernel
from .metropolis_options import AnyProposal, MetropolisOptions
from .source import Source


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
        how = Coupling(
            coupling, residuals, acceptance_coupling, proposal_coupling, alignment, switch_distance
        )
        proposal = RandomWalk() if proposal is None else proposal
        self._options = MetropolisOptions(proposal, how, acceptance)

    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        return [Part(key, self._options, block)]

    def _options_as_given(self) -> dict[str, Any]:
        return {"kind": "mh"} | self._options.as_given()
