"""Moves of discrete coordinates, a colour at a time.

Coordinates of one colour share no term of the density, so one run of the model scores a candidate
for all of them. A check that no term shows may still reject the result, so a Metropolis test on the
whole density follows. Otherwise it always passes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..base import batches
from ..base.errors import counted
from ..base.randomness import log_uniform_like, normal_like, uniform_like
from ..couplings.acceptance import log_acceptance
from ..couplings.distributions import categorical, maximal_categoricals
from ..couplings.proposal_pairs import meet_or_reflect
from ..couplings.proposals.mixture import Mixture
from ..model.targets.model import ModelTarget
from ..model.targets.target import State, zero_if_undefined
from ..native.fused import fused
from ..trace.batching.cost import Cost, elementwise_cost
from .move import Block, Move, Report

MOST_FUSED_CANDIDATES = 48  # each is a call to record; with more, torch has large batches anyway
_LEAST_STEP = 0.7  # at which about half of the rounded proposals move


class Colour(NamedTuple):
    columns: Tensor  # [m]
    terms: Tensor  # the terms that these coordinates enter ...
    owners: Tensor  # ... and which of the m enters each
    table: Tensor  # [K, m] candidate values, NaN where a coordinate has fewer
    reach: Tensor | None  # [m] largest random-walk scales; None when the table is the whole support

    @property
    def block(self) -> Block:
        return Block(len(self.columns), self.columns)


def log_conditionals(
    target: ModelTarget, colour: Colour, position: Tensor, candidates: Tensor
) -> Tensor:
    """[K, n, m] normalised log probabilities of the candidates. NaN marks no candidate."""
    count, chains, width = candidates.shape
    absent = candidates.isnan()
    filled = torch.where(absent, candidates[0], candidates).flatten(0, 1)
    points = colour.block.into(batches.join([position] * count), filled)
    if width == 1:
        logits = target.log_p(points)
    else:
        terms = target.terms(points)[1].T.index_select(0, colour.terms)
        logits = terms.new_zeros(width, len(points)).index_add(0, colour.owners, terms).T
    logits = zero_if_undefined(logits).reshape(count, chains, width).clamp(min=-1e300)
    return logits.masked_fill(absent, -torch.inf).log_softmax(0)


def candidates_of(colour: Colour, position: Tensor) -> Tensor:
    return colour.table[:, None].expand(-1, len(position), -1)


def _log_probability_of(log_probs: Tensor, candidates: Tensor, values: Tensor) -> Tensor:
    return log_probs.masked_fill(candidates != values, -torch.inf).amax(0).sum(1)


def _tested(
    new: Tensor, new_log_p: Tensor, old: Tensor, log_p: Tensor, odds: Tensor | float, coupled: bool
) -> tuple[Tensor, Tensor]:
    """By Metropolis and Hastings. `odds` are the log odds of the reverse proposal."""
    log_u = log_uniform_like(batches.halves(log_p)[0] if coupled else log_p)
    is_accepted = (log_u.repeat(2) if coupled else log_u) <= log_acceptance(
        new_log_p - log_p + odds
    )
    return batches.select(is_accepted, (new, new_log_p), (old, log_p))


def table_cost(target: ModelTarget, candidates: int) -> Cost:
    terms = target.evaluator.cost(("log_p", "terms"))
    width = 4 * candidates * (target.dim + target.model.terms.size)
    return Cost(terms.per_call, terms.per_chain * candidates, width)


@dataclass
class DiscreteSweep(Move):
    """Gibbs updates on small finite supports, and steps of an integer walk elsewhere."""

    target: ModelTarget
    colours: list[Colour]

    @property
    def is_fusable(self) -> bool:  # type: ignore[override]
        return sum(self._candidate_counts()) <= MOST_FUSED_CANDIDATES

    def _walk(self, colour: Colour, values: Tensor, coupled: bool) -> Tensor:
        """Rounded Gaussian proposals. Equal Gaussians round to equal integers."""
        x = batches.halves(values)[0] if coupled else values
        size, noise = _LEAST_STEP + colour.reach * uniform_like(x) ** 2, normal_like(x)  # type: ignore[operator]
        first = (x + size * noise).round()
        if not coupled:
            return first
        y = batches.halves(values)[1]
        equal = meet_or_reflect(noise[..., None], ((x - y) / size)[..., None])[0]
        return batches.join([first, torch.where(equal, first, (y - size * noise).round())])

    def _update(
        self, colour: Colour, position: Tensor, log_p: Tensor, coupled: bool
    ) -> tuple[Tensor, Tensor]:
        values = colour.block.of(position)
        if colour.reach is not None and len(colour.columns) == 1:
            moved = colour.block.into(position, self._walk(colour, values, coupled))
            return _tested(moved, self.target.log_p(moved), position, log_p, 0.0, coupled)
        if colour.reach is None:
            candidates = candidates_of(colour, position)
            log_probs = log_conditionals(self.target, colour, position, candidates)
        else:
            # Scored in sorted order, so that the reverse move would see the same probabilities.
            proposed = self._walk(colour, values, coupled)
            ordered = torch.stack([values.minimum(proposed), values.maximum(proposed)])
            log_probs = log_conditionals(self.target, colour, position, ordered)
            log_probs = torch.where(values <= proposed, log_probs, log_probs.flip(0))
            candidates = torch.stack([values, proposed])
        probs = log_probs.exp()
        picks = (
            torch.cat(maximal_categoricals(*probs.chunk(2, 1)), 1)
            if coupled
            else categorical(probs)
        )
        new = candidates.gather(0, picks)[0]
        moved = colour.block.into(position, new)
        new_log_p = self.target.log_p(moved)
        back, forth = (_log_probability_of(log_probs, candidates, v) for v in (values, new))
        return _tested(moved, new_log_p, position, log_p, back - forth, coupled)

    def _sweep(self, state: State, coupled: bool) -> State:
        position, log_p = state.position, state.log_p
        for colour in self.colours:
            position, log_p = self._update(colour, position, log_p, coupled)
        return self.target.state(position, state.grad is not None)

    @fused
    def step(self, x: State) -> tuple[State, Report]:
        return self._sweep(x, coupled=False), Report()

    @fused
    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        return *batches.halves(self._sweep(batches.join([x, y]), coupled=True)), Report()

    def _candidate_counts(self) -> list[int]:
        """A walk of one coordinate scores only its proposal, and so has no table."""
        walks = [2 if len(colour.columns) > 1 else 0 for colour in self.colours]
        return [
            len(c.table) if c.reach is None else n for c, n in zip(self.colours, walks, strict=True)
        ]

    @property
    def evaluations(self) -> Cost:
        tables = (table_cost(self.target, count) for count in self._candidate_counts() if count)
        return sum(tables, self.target.cost() * (len(self.colours) + 1))

    @property
    def arithmetic(self) -> Cost:
        numbers = (
            self.target.dim
            * max(len(self.colours), sum(self._candidate_counts()))
            // len(self.colours)
        )
        return elementwise_cost(15, numbers) * len(self.colours) + elementwise_cost(
            40 * len(self.colours), 4
        )

    def __str__(self) -> str:
        return f"discrete Gibbs({counted(len(self.colours), 'block')})"


@dataclass
class JointJump(Move):
    """An independent proposal of the whole state, so that modes with other labels are in reach.

    The continuous part comes from the mixture. The discrete part is one sweep from a pilot draw of
    the nearest component: with a single colour, that is its exact conditional law. Where
    it hardly depends on the rest, fixed `marginals` take the place of the sweep.
    """

    target: ModelTarget
    colours: list[Colour]
    mixture: Mixture | None
    references: Tensor  # [components, R, discrete coordinates]
    marginals: list[Tensor] | None = None  # by colour, [K, 1, m] log probabilities of its table

    @property
    def is_fusable(self) -> bool:  # type: ignore[override]
        count = 2 * sum(len(colour.table) for colour in self.colours)
        return self.marginals is not None or count <= MOST_FUSED_CANDIDATES

    def _swept(self, points: Tensor, current: Tensor, choice: Tensor) -> tuple[Tensor, Tensor]:
        """Positions and their log proposal densities. The last rows keep their `current` values."""
        width, fresh = self.target.num_continuous, len(points) - len(current)
        log_q, component = points.new_zeros(len(points)), torch.zeros_like(choice)
        if self.mixture is not None:
            parts = self.mixture.log_parts(points)
            log_q, component = parts.logsumexp(0), parts.argmax(0)
        position = torch.cat([points[:, :width].T, self.references[component, choice].T]).T
        for number, colour in enumerate(self.colours):
            candidates = candidates_of(colour, position)
            if self.marginals is None:
                log_probs = log_conditionals(self.target, colour, position, candidates)
            else:
                log_probs = self.marginals[number].expand_as(candidates)
            drawn = candidates[:, :fresh].gather(0, categorical(log_probs[:, :fresh].exp()))[0]
            values = batches.join([drawn, colour.block.of(current)])
            log_q = log_q + _log_probability_of(log_probs, candidates, values)
            position = colour.block.into(position, values)
        return position[:fresh], log_q

    def _proposed(self, chains: list[State]) -> tuple[State, list[Tensor]]:
        x, width = chains[0], self.target.num_continuous
        points = [chain.position[:, :width] for chain in chains]
        jump = points[0] if self.mixture is None else self.mixture.sample_like(points[0])
        ahead, back = ((uniform_like(x.log_p) * self.references.shape[1]).long() for _ in range(2))
        current = batches.join([chain.position for chain in chains])
        choice = torch.cat([ahead, *[back] * len(chains)])
        position, log_q = self._swept(batches.join([jump, *points]), current, choice)
        new = self.target.state(position, x.grad is not None)
        forth, *backs = log_q.view(len(chains) + 1, -1)
        ratios = (new.log_p - c.log_p + b - forth for c, b in zip(chains, backs, strict=True))
        return new, [*map(log_acceptance, ratios)]

    def proposed(self, x: State) -> tuple[State, Tensor]:
        """What `step` would propose, and the log chance that it is accepted."""
        new, (log_a,) = self._proposed([x])
        return new, log_a

    def _jump(self, chains: list[State]) -> tuple[list[State], Report]:
        new, log_as = self._proposed(chains)
        log_u = log_uniform_like(new.log_p)
        moved = [batches.select(log_u <= a, new, c) for c, a in zip(chains, log_as, strict=True)]
        return moved, Report(log_as[0])

    @fused
    def step(self, x: State) -> tuple[State, Report]:
        (x,), report = self._jump([x])
        return x, report

    @fused
    def couple(self, x: State, y: State) -> tuple[State, State, Report]:
        (x, y), report = self._jump([x, y])
        return x, y, report

    @property
    def evaluations(self) -> Cost:
        tables = (table_cost(self.target, 2 * len(colour.table)) for colour in self.colours)
        return self.target.cost() if self.marginals else sum(tables, self.target.cost())

    @property
    def arithmetic(self) -> Cost:
        tables = (elementwise_cost(15, 2 * len(c.table) * self.target.dim) for c in self.colours)
        return sum(tables, elementwise_cost(100, self.target.num_continuous + 4))

    def __str__(self) -> str:
        return "independent(all sites)"
