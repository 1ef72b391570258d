"""Summing discrete variables out of a product of factors, by variable elimination.

Variables that share no factor go in one round, and those of one shape as one tensor operation. So
a plate takes a single round, and a Markov chain about the logarithm of its length.

Tables are in logs, and lie in flat sources: those that are given, and then one for each round.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Scope = tuple[int, ...]  # variables in rising order
IMPOSSIBLE = -1e30  # stands for log 0, whose sums have no gradient
_MOST_ROUNDS = 200


class TooLarge(Exception):
    """The tables would hold more numbers than were allowed."""


class Factor(NamedTuple):
    scope: Scope
    source: int
    start: int
    strides: tuple[int, ...]  # of its variables' values


class Entries(NamedTuple):
    source: int
    places: Tensor  # [m, factors, R, K]
    is_real: Tensor  # [m, factors, 1, 1], since a variable may have fewer factors


class Group(NamedTuple):
    """m variables of K values, each with r neighbours that have R values in all."""

    variables: Tensor  # [m]
    neighbours: Tensor  # [m, r]
    shape: tuple[int, ...]  # the neighbours' numbers of values, and then K
    entries: list[Entries]


class Posterior(NamedTuple):
    """By variable, in the numbers of its values, which count from zero."""

    draw: Tensor
    mean: Tensor
    variance: Tensor


def table_strides(sizes: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(sizes[place + 1 :]) for place in range(len(sizes)))


class _Planner:
    def __init__(self, sizes: list[int], factors: Sequence[Factor], most: int) -> None:
        self._sizes, self._room = sizes, most
        self._of: list[set[Factor]] = [set() for _ in sizes]
        self.totals: dict[int, list[int]] = defaultdict(list)
        for factor in factors:
            self._add(factor)

    def _add(self, factor: Factor) -> None:
        if not factor.scope:
            self.totals[factor.source].append(factor.start)
        for variable in factor.scope:
            self._of[variable].add(factor)

    def _neighbours(self, variable: int) -> Scope:
        found = {other for factor in self._of[variable] for other in factor.scope}
        return tuple(sorted(found - {variable}))

    def _independent(self, left: list[int]) -> list[tuple[int, Scope]]:
        """Those with at most one more neighbour than the least connected, and no factor shared."""
        around = sorted(((self._neighbours(v), v) for v in left), key=lambda pair: len(pair[0]))
        blocked, chosen = set[int](), []
        for neighbours, variable in around:
            if variable not in blocked and len(neighbours) <= len(around[0][0]) + 1:
                chosen.append((variable, neighbours))
                blocked.update(neighbours)
        return chosen

    def _entries(
        self, source: int, members: list[tuple[int, Scope]], shape: tuple[int, ...]
    ) -> Entries:
        owned = [sorted(f for f in self._of[v] if f.source == source) for v, _ in members]
        starts = np.full((len(members), max(map(len, owned))), -1)
        self._room -= starts.size * math.prod(shape)
        if self._room < 0:
            raise TooLarge
        strides = np.zeros((*starts.shape, len(shape)), dtype=np.int64)
        for row, ((variable, neighbours), factors) in enumerate(zip(members, owned, strict=True)):
            axes = (*neighbours, variable)
            for column, factor in enumerate(factors):
                starts[row, column] = factor.start
                for other, stride in zip(factor.scope, factor.strides, strict=True):
                    strides[row, column, axes.index(other)] = stride
                    self._of[other].discard(factor)
        places = starts.clip(0)[..., None] + strides @ np.indices(shape).reshape(len(shape), -1)
        is_real = torch.from_numpy(starts >= 0)[..., None, None]
        return Entries(source, torch.from_numpy(places).unflatten(2, (-1, shape[-1])), is_real)

    def _group(self, members: list[tuple[int, Scope]], shape: tuple[int, ...]) -> Group:
        sources = {factor.source for variable, _ in members for factor in self._of[variable]}
        return Group(
            torch.tensor([variable for variable, _ in members]),
            torch.tensor([neighbours for _, neighbours in members], dtype=torch.long),
            shape,
            [self._entries(source, members, shape) for source in sorted(sources)],
        )

    def rounds(self, given: int) -> list[list[Group]]:
        left, rounds = [*range(len(self._sizes))], list[list[Group]]()
        while left:
            if len(rounds) == _MOST_ROUNDS:
                raise TooLarge
            alike, chosen, start = defaultdict(list), self._independent(left), 0
            for variable, neighbours in chosen:
                shape = tuple(self._sizes[other] for other in (*neighbours, variable))
                alike[shape, len(self._of[variable]).bit_length()].append((variable, neighbours))
            groups = [self._group(members, shape) for (shape, _), members in alike.items()]
            for (shape, _), members in alike.items():
                strides, length = table_strides(shape[:-1]), math.prod(shape[:-1])
                for _, neighbours in members:
                    self._add(Factor(neighbours, given + len(rounds), start, strides))
                    start += length
            rounds.append(groups)
            gone = {variable for variable, _ in chosen}
            left = [variable for variable in left if variable not in gone]
        return rounds


def _finite(logs: Tensor) -> Tensor:
    return torch.where(logs.abs() < -IMPOSSIBLE, logs, IMPOSSIBLE)


def _logits(group: Group, sources: list[Tensor]) -> Tensor:
    """[m, R, K]"""
    like = sources[0]
    total = like.new_zeros(len(group.variables), math.prod(group.shape[:-1]), group.shape[-1])
    for source, places, is_real in group.entries:
        found = sources[source][places.to(like.device)]
        total = total + (found if is_real.all() else found.where(is_real.to(like.device), 0)).sum(1)
    return _finite(total)


def _drawn(conditionals: Tensor, row: Tensor, uniforms: Tensor) -> Tensor:
    """[m], from each variable's `row` of its [R, K] conditional probabilities."""
    if conditionals.shape[1] > 1:
        is_row = row[:, None] == torch.arange(conditionals.shape[1]).to(row)
        conditionals = torch.where(is_row[..., None], conditionals, 0.0)
    below = conditionals.sum(1).cumsum(1)
    return (below[:, :-1] <= uniforms[:, None] * below[:, -1:]).to(uniforms).sum(1)


@dataclass(frozen=True)
class Elimination:
    rounds: list[list[Group]]
    totals: dict[int, Tensor]  # by source, the places of the factors that have no variable left

    @classmethod
    def planned(
        cls, sizes: list[int], factors: Sequence[Factor], given: int, most: int
    ) -> "Elimination":
        """`sizes` count each variable's values, and `given` the sources of the `factors`.

        Raises `TooLarge` beyond `most` numbers.
        """
        planner = _Planner(sizes, factors, most)
        rounds = planner.rounds(given)
        return cls(rounds, {source: torch.tensor(at) for source, at in planner.totals.items()})

    def _forward(self, given: list[Tensor]) -> tuple[list[Tensor], list[list[Tensor]]]:
        """All sources, and each group's log probabilities given its neighbours."""
        sources, conditionals = [*given], []
        for groups in self.rounds:
            logits = [_logits(group, sources) for group in groups]
            messages = [part.logsumexp(2, keepdim=True) for part in logits]
            conditionals.append([*map(torch.sub, logits, messages)])
            sources.append(torch.cat([message.flatten() for message in messages]))
        return sources, conditionals

    def log_total(self, given: list[Tensor]) -> Tensor:
        sources, device = self._forward(given)[0], given[0].device
        parts = [sources[source][places.to(device)].sum() for source, places in self.totals.items()]
        total = torch.stack(parts).sum()
        return torch.where(total.abs() < -IMPOSSIBLE / 2, total, -math.inf)

    def posterior(self, given: list[Tensor], uniforms: Tensor) -> Posterior:
        """The draw is one of all variables jointly, from a uniform for each."""
        (sources, log_conditionals), device = self._forward(given), uniforms.device
        # The probability of each entry of a round's tables: the log total's derivative by it.
        chances = {n: torch.zeros_like(sources[n]) for n in range(len(given), len(sources))}
        for source in chances.keys() & self.totals.keys():
            chances[source] = chances[source].index_fill(0, self.totals[source].to(device), 1.0)
        found = Posterior(*[uniforms.new_zeros(len(uniforms))] * 3)
        for number in reversed(range(len(self.rounds))):
            lengths = [part[..., 0].numel() for part in log_conditionals[number]]
            own = chances[len(given) + number].split(lengths)
            for group, logs, chance in zip(
                self.rounds[number], log_conditionals[number], own, strict=True
            ):
                conditionals, variables = logs.exp(), group.variables.to(device)
                joint = chance.view(len(variables), -1, 1) * conditionals
                for source, places, is_real in (e for e in group.entries if e.source in chances):
                    shares = (joint[:, None] * is_real.to(joint)).flatten()
                    chances[source] = chances[source].index_add(
                        0, places.flatten().to(device), shares
                    )
                numbers, marginals = torch.arange(group.shape[-1]).to(joint), joint.sum(1)
                mean = (marginals * numbers).sum(1)
                variance = (marginals * (numbers - mean[:, None]).square()).sum(1)
                strides = joint.new_tensor(table_strides(group.shape[:-1]))
                row = (found.draw[group.neighbours.to(device)] * strides).sum(1)
                parts = _drawn(conditionals, row, uniforms[variables]), mean, variance
                found = Posterior(
                    *(x.index_copy(0, variables, new) for x, new in zip(found, parts, strict=True))
                )
        return found
