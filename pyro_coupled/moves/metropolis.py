"""Metropolis-Hastings, and the paper's couplings of it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..base import batches
from ..base.randomness import log_uniform_like
from ..couplings import proposal_pairs
from ..couplings.acceptance import conditional_acceptance, coupled_decisions, log_acceptance
from ..couplings.maximal import Mirror, maximal
from ..couplings.proposal_pairs import ProposalCoupling, Proposed
from ..couplings.proposals.gaussian import GaussianProposal, Proposal
from ..couplings.proposals.laws import Draw, Gaussian, Law
from ..model.targets.target import State, Target
from ..native.fused import fused
from ..native.tuned import Tuned
from ..trace.batching.cost import Cost, elementwise_cost
from .move import Block, Move, Report


@dataclass(frozen=True)
class Coupling(Tuned):
    kind: str = "conditional"
    residuals: str = "reflection"
    decisions: str = "maximal"
    proposals: ProposalCoupling | None = None
    alignment: str | None = None
    switch_distance: float = 1.0


class MetropolisHastings(Move):
    unrecorded = ("_name",)

    def __init__(
        self,
        target: Target,
        block: Block,
        proposal: Proposal,
        coupling: Coupling = Coupling(),
        acceptance: str = "metropolis",
        name: str = "Metropolis-Hastings",
    ) -> None:
        self.target, self.block, self.proposal = target, block, proposal
        self.coupling, self.acceptance, self._name = coupling, acceptance, name
        self.needs_grad = proposal.needs_grad or coupling.alignment is not None
        has_loop = coupling.kind == "full" or coupling.residuals == "independent"
        is_users = coupling.proposals is not None or not isinstance(proposal, GaussianProposal)
        self.is_fusable = not has_loop and not is_users

    def law(self, x: State) -> Law:
        return self.proposal.at(self.block.of(x.position), self.block.slope(x))

    def moved_to(self, x: State, point: Tensor) -> State:
        return self.target.state(self.block.into(x.position, point), x.grad is not None)

    def log_a(self, x: State, new: State, law: Law, log_q: Tensor | None = None) -> Tensor:
        log_ratio = new.log_p - x.log_p
        if not self.proposal.symmetric:
            if log_q is None:
                log_q = law.at(self.block.of(new.position)).log_density
            log_ratio = log_ratio + self.law(new).at(self.block.of(x.position)).log_density - log_q
        return log_acceptance(log_ratio, self.acceptance)

    @fused
    def step(self, x: State) -> tuple[State, Report]:
        law = self.law(x)
        draw = law.draw()
        new = self.moved_to(x, draw.point)
        log_a = self.log_a(x, new, law, draw.log_density)
        return batches.select(log_uniform_like(log_a) <= log_a, new, x), Report(log_a)

    @fused
    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        p, q = self.law(x), self.law(y)
        if self.coupling.kind == "full":
            first, second, *_ = maximal(
                _Kernel(self, x, p), _Kernel(self, y, q), self._mirror(x, y)
            )
            ends = ((first, x), (second, y))
            x, y = (batches.select(draw.atom, old, draw.payload) for draw, old in ends)  # type: ignore[arg-type]
            return x, y, Report()
        proposed = self._propose(x, y, p, q)
        positions = self.block.into(x.position, proposed.x), self.block.into(y.position, proposed.y)
        new_x, new_y = self._states(x, *positions)
        if self.target.noisy:  # equal proposals share one estimate
            new_y = batches.select(proposed.equal, new_x, new_y)
        log_a = plain = self.log_a(x, new_x, p), self.log_a(y, new_y, q)
        if self.coupling.kind == "conditional":
            log_a = (
                conditional_acceptance(plain[0], proposed.share_x, proposed.equal),
                conditional_acceptance(plain[1], proposed.share_y, proposed.equal),
            )
        moves_x, moves_y = self._decide(x, y, log_a, proposed)
        met = proposed.equal & moves_x & moves_y if self.block.columns is None else None
        return (
            batches.select(moves_x, new_x, x),
            batches.select(moves_y, new_y, y),
            Report(plain[0], met=met),
        )

    def _mirror(self, x: State, y: State) -> Mirror | None:
        if self.coupling.residuals == "independent":
            return None
        points = self.block.of(x.position), self.block.of(y.position)
        return Mirror.between(*points, self.proposal.scale)

    def _propose(self, x: State, y: State, p: Law, q: Law) -> Proposed:
        how = self.coupling
        if how.proposals is not None:
            points = self.block.of(x.position), self.block.of(y.position)
            return proposal_pairs.users_proposals(how.proposals, *points, p, q)
        if isinstance(p, Gaussian) and isinstance(q, Gaussian):
            if how.alignment and x.grad is not None and y.grad is not None:
                grads, reflect = (
                    (self.block.of(x.grad), self.block.of(y.grad)),
                    how.alignment == "gcrefl",
                )
                return proposal_pairs.gradient_aligned(p, q, grads, reflect, how.switch_distance)
            if how.residuals == "reflection":
                return proposal_pairs.reflected_gaussians(p, q)
        return proposal_pairs.maximal_proposals(p, q, self._mirror(x, y))

    def _decide(
        self, x: State, y: State, log_a: tuple[Tensor, Tensor], proposed: Proposed
    ) -> tuple[Tensor, Tensor]:
        points, how = (self.block.of(x.position), self.block.of(y.position)), self.coupling
        decisions = coupled_decisions(log_a, how.decisions, *points, proposed)
        if how.decisions != "independent":
            return decisions
        # P_C always couples a proposed meeting maximally, and chains that have met stay together.
        tied = proposed.equal if how.kind == "conditional" else self.equal(x, y)
        return batches.select(
            tied, coupled_decisions(log_a, "maximal", *points, proposed), decisions
        )

    @property
    def evaluations(self) -> Cost:
        total, scale = self.target.cost(self.needs_grad), self.proposal.scale
        return (
            total if scale is None else total + scale.cost * (1 if self.proposal.symmetric else 6)
        )

    @property
    def arithmetic(self) -> Cost:
        return elementwise_cost(20 if self.proposal.symmetric else 45, self.block.size + 2)

    def __str__(self) -> str:
        return self._name


@dataclass(frozen=True)
class _Kernel(Law):
    """P(x, ·): the density f = q a, and a point mass for rejection."""

    move: MetropolisHastings
    origin: State
    proposal: Law

    def _with_density(self, proposed: Draw, new: State) -> tuple[Draw, Tensor]:
        log_a = self.move.log_a(self.origin, new, self.proposal, proposed.log_density)
        never = torch.zeros_like(log_a, dtype=torch.bool)
        return Draw(proposed.point, proposed.log_density + log_a, never, new), log_a

    def draw(self) -> Draw:
        proposed = self.proposal.draw()
        draw, log_a = self._with_density(proposed, self.move.moved_to(self.origin, proposed.point))
        return draw._replace(atom=log_uniform_like(log_a) > log_a)

    def at(self, point: Tensor) -> Draw:
        new = self.move.moved_to(self.origin, point)
        return self._with_density(self.proposal.at(point), new)[0]

    def score(self, draw: Draw) -> Draw:
        if self.move.block.columns is not None:  # the chains differ outside the block
            return self.at(draw.point)
        return self._with_density(self.proposal.at(draw.point), draw.payload)[0]

    def take(self, rows: Tensor) -> Law:
        return replace(
            self, origin=batches.take(self.origin, rows), proposal=self.proposal.take(rows)
        )
