"""A model's terms as factors of its discrete coordinates.

Coordinates that share a term get different colours. One run of the model for each combination of
the colours' values then fills in every factor's table, however the model is written.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....trace.analyses.dependence import Dependence
from ....trace.tape import Node, Tape, op_name
from ...evaluation.traced import Traced
from .elimination import Elimination, Factor, Scope, TooLarge, table_strides

_MOST_NUMBERS, _MOST_PIECES = 2**23, 24


def _scopes(found: Dependence, num_terms: int, summed: np.ndarray) -> tuple[list[Scope], Tensor]:
    """The distinct scopes, in the numbers of the summed coordinates; and each term's scope."""
    numbers, members = summed.cumsum() - 1, defaultdict(list)
    for number, coordinate in found.pairs[summed[found.pairs[:, 1]]].tolist():
        members[number].append(int(numbers[coordinate]))
    everywhere = numbers[summed & found.everywhere].tolist()
    distinct, sets = np.unique(found.sets[:num_terms], return_inverse=True)
    places: dict[Scope, int] = {}
    own = [tuple(sorted(members[number] + everywhere)) for number in distinct.tolist()]
    by_set = np.array([places.setdefault(scope, len(places)) for scope in own])
    return [*places], torch.from_numpy(by_set[sets])


def _colours(scopes: list[Scope], sizes: list[int]) -> list[int]:
    """Greedily, in the order of the model, so that the colours of a chain alternate."""
    around: list[list[Scope]] = [[] for _ in sizes]
    for scope in scopes:
        for variable in scope:
            around[variable].append(scope)
    colours = [-1] * len(sizes)
    for variable, own in enumerate(around):
        taken = {colours[other] for scope in own for other in scope}
        colours[variable] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours


class _Piece(NamedTuple):
    """Of the terms. Those of one scope are added up first."""

    slots: Tensor | None  # the place of each term's sum; None if no two share one
    length: int
    runs: list[int]  # those that it needs


@dataclass(frozen=True)
class Summation:
    runs: Tensor  # [runs, variables]: the number of each variable's value in each
    pieces: list[_Piece]
    elimination: Elimination

    @classmethod
    def planned(
        cls, found: Dependence, lengths: list[int], all_sizes: Tensor, most_runs: int
    ) -> "Summation":
        """Over the coordinates that have a size above zero. Raises `TooLarge`.

        The terms come in pieces of those `lengths`.
        """
        summed, sizes = (all_sizes > 0).cpu().numpy(), all_sizes[all_sizes > 0].tolist()
        scopes, scope_of_term = _scopes(found, sum(lengths), summed)
        if any(math.prod(sizes[variable] for variable in scope) > most_runs for scope in scopes):
            raise TooLarge
        colours = np.array(_colours(scopes, sizes))
        counts = [int(np.array(sizes)[colours == colour].max()) for colour in np.unique(colours)]
        if math.prod(counts) > most_runs or math.prod(counts) * sum(lengths) > _MOST_NUMBERS:
            raise TooLarge
        steps = np.array(table_strides(counts))[colours].tolist()
        all_runs = np.indices(counts).reshape(len(counts), -1).T
        # Terms of one variable each are seen whole when all colours take the same value.
        alike = np.minimum(np.arange(max(counts))[:, None], np.array(counts) - 1)
        diagonal = (alike @ np.array(table_strides(counts))).tolist()
        factors, pieces = [], []
        for source, numbers in enumerate(scope_of_term.split(lengths)):
            distinct, slots = numbers.unique(return_inverse=True)
            has_sums = len(distinct) < len(numbers)
            degree = max(len(scopes[number]) for number in distinct.tolist())
            needed = [*range(len(all_runs))] if degree > 1 else diagonal if degree else [0]
            pieces.append(_Piece(slots if has_sums else None, len(distinct), needed))
            for start, number in enumerate((distinct if has_sums else numbers).tolist()):
                strides = tuple(
                    len(distinct) * (steps[v] if degree > 1 else 1) for v in scopes[number]
                )
                factors.append(Factor(scopes[number], source, start, strides))
        elimination = Elimination.planned(sizes, factors, len(pieces), _MOST_NUMBERS)
        runs = np.minimum(all_runs[:, colours], np.array(sizes) - 1)
        return cls(torch.from_numpy(runs), pieces, elimination)

    def sources(self, terms: list[Sequence[Tensor]]) -> list[Tensor]:
        """From the pieces of the model's terms in each run."""

        def added(piece: _Piece, part: Tensor) -> Tensor:
            if piece.slots is None:
                return part
            return part.new_zeros(piece.length).index_add(0, piece.slots.to(part.device), part)

        by_piece = zip(self.pieces, zip(*terms, strict=True), strict=True)
        return [torch.cat([added(piece, runs[n]) for n in piece.runs]) for piece, runs in by_piece]


def terms_in_pieces(traced: Traced) -> Tape:
    """With the few parts that the terms are joined from as its outputs, so that none is copied."""

    def pieces(item: Any) -> list[Any]:
        is_join = isinstance(item, Node) and op_name(item.op) == "cat"
        return [part for each in item.args[0] for part in pieces(each)] if is_join else [item]

    tape = traced.straight_tape(("terms",))
    found = [piece for piece in pieces(tape.outputs[0]) if piece.shape[0]]
    return tape.pruned(found) if len(found) <= _MOST_PIECES else tape
