"""Relabellings and sign flips of the coordinates, and how to fold their copies of a mode into one.

If weights w(gx) add up to one over the group, then under w(x) π(gx) the point gx is a draw of π. A
smooth w that prefers one labelling leaves x a single mode. The chain's state holds g as well as x,
so nothing rests on π being symmetric.

Where it seems to be, g is drawn by lots: standard normal coordinates, whose order and signs are
uniform. The chains move those with the rest, and meet a step or a wall wherever the symmetry fails.
Where labellings clearly differ in mass, g is tracked by discrete coordinates and Gibbs updates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..coordinates.charts import Simplex

_NEVER = -1e30  # a log weight


class Relabelling(NamedTuple):
    """First each label is multiplied by its sign. Then place j takes the label `order[j]`."""

    order: Tensor  # [K], as floats
    signs: Tensor


def _labels(like: Tensor) -> Tensor:
    return torch.arange(like.shape[-1]).to(like)


def _taken(rows: Tensor, order: Tensor) -> Tensor:
    """`rows[..., order]`, in a form that costs the engine no gather."""
    return torch.where(order[:, None] == _labels(order), rows[..., None, :], 0.0).sum(-1)


def _inverse(order: Tensor) -> Tensor:
    return torch.where(order == _labels(order)[:, None], _labels(order), 0.0).sum(1)


def _swapped(order: Tensor, place: int, other: Tensor) -> Tensor:
    labels = _labels(order)
    return _taken(order, torch.where(labels == place, other, labels.where(labels != other, place)))


def _descending(scores: Tensor) -> Tensor:
    labels = _labels(scores)
    is_before = (scores > scores[:, None]) | (scores == scores[:, None]) & (
        labels < labels[:, None]
    )
    return _inverse(is_before.to(scores).sum(1))


@dataclass(frozen=True)
class Symmetry:
    """Of `size` labels. With one label, it is a flip of whole sites."""

    size: int
    sites: list[str]
    # Tables of columns, with one for each label in every row. Rows that are one short are the
    # stick-breaking coordinates of a simplex, of which a logit is a case.
    permuted: list[Tensor]
    flipped: Tensor | None = None
    is_tracked: bool = False
    # The weight depends on one key for each label: a combination of the rows of this table.
    key_columns: Tensor | None = None
    key_weights: Tensor | None = None
    # A checkpoint of format version 2 may have neither lots nor tracking. Each draw then takes a
    # uniform g, which is right only if the symmetry is true.
    has_lots: bool = False

    def applied(self, point: Tensor, change: Relabelling) -> Tensor:
        def replaced(columns: Tensor, rows: Tensor) -> Tensor:
            return point.index_copy(0, columns.flatten().to(point.device), rows.flatten())

        if self.flipped is not None:
            point = replaced(self.flipped, point[self.flipped] * change.signs)
        for columns in self.permuted:
            if columns.shape[1] == self.size:
                point = replaced(columns, _taken(point[columns], change.order))
            else:
                chart = Simplex((self.size,))
                logs = _taken(chart.logs(point[columns]), change.order)
                point = replaced(columns, chart.from_logs(logs))
        return point

    @property
    def is_assumed(self) -> bool:
        return not self.has_lots and not self.is_tracked

    @property
    def num_lots(self) -> int:
        return self.has_lots * self.size * (bool(self.permuted) + (self.flipped is not None))

    def by_lots(self, lots: Tensor) -> Relabelling:
        """The first give the order, and the last the signs."""
        for_order, for_signs = lots[: self.size], lots[-self.size :]
        order = _descending(for_order) if self.permuted else _labels(for_order)
        signs = 1 - 2 * (for_signs < 0).to(lots)
        return Relabelling(order, torch.ones_like(signs) if self.flipped is None else signs)

    def lots_for(self, change: Relabelling, lots: Tensor) -> Tensor:
        """These `lots`, rearranged to give that `change`."""
        for_order, for_signs = lots[: self.size], lots[-self.size :]
        for_order = _taken(_taken(for_order, _descending(for_order)), _inverse(change.order))
        parts = [for_order] if self.permuted else []
        return torch.cat(
            parts if self.flipped is None else [*parts, for_signs.abs() * change.signs]
        )

    def idle_lots(self, like: Tensor) -> Tensor:
        """Typical ones that change nothing."""
        if not self.has_lots:
            return like.new_zeros(0)
        labels = torch.arange(self.size).to(like)
        typical = torch.cat([1 - 2 * labels / self.size, torch.ones_like(labels)])
        return self.lots_for(Relabelling(labels, torch.ones_like(labels)), typical)

    def at_random(self, uniforms: Tensor) -> Relabelling:
        """From 2 `size` uniforms."""
        for_order, for_signs = uniforms.chunk(2)
        return self.by_lots(torch.cat([for_order, 0.5 - for_signs]))

    @property
    def code_sizes(self) -> list[int]:
        """How many values each discrete coordinate of a tracked relabelling has."""
        swaps = [*range(self.size, 1, -1)] if self.permuted else []
        signs = [] if self.flipped is None else [2] * self.size
        return swaps + signs if self.is_tracked else []

    def decoded(self, code: Tensor) -> Relabelling:
        """The swaps of Fisher and Yates's shuffle, and then the signs."""
        order, signs = torch.arange(self.size).to(code), code.new_ones(self.size)
        for place in range(self.size - 1 if self.permuted else 0):
            order = _swapped(order, place, place + code[place])
        return Relabelling(order, signs if self.flipped is None else 1 - 2 * code[-self.size :])

    def encoded(self, change: Relabelling) -> Tensor:
        order, parts = _labels(change.order), []
        for place in range(self.size - 1 if self.permuted else 0):
            other = torch.where(order == change.order[place], _labels(order), 0.0).sum()
            order = _swapped(order, place, other)
            parts.append(other[None] - place)
        return torch.cat(parts if self.flipped is None else [*parts, (1 - change.signs) / 2])

    def keys(self, point: Tensor) -> Tensor:
        assert self.key_columns is not None and self.key_weights is not None
        return (self.key_weights.to(point)[:, None] * point[self.key_columns]).sum(0)

    def scores(self, keys: Tensor) -> Tensor:
        return keys if self.flipped is None else keys.abs()

    def held_by(self, code: Tensor) -> Relabelling:
        """`code` is the part of a state that holds g: its lots, or its tracking coordinates."""
        return self.decoded(code) if self.is_tracked else self.by_lots(code)

    def preferred(self, point: Tensor, code: Tensor) -> tuple[Tensor, Tensor]:
        """The labelling that has the most weight, and the code that leads to the same draw."""
        keys = self.keys(point)
        order = _descending(self.scores(keys)) if self.permuted else _labels(keys)
        signs = 2 * (keys >= 0).to(keys) - 1
        if not self.is_assumed:
            old = self.held_by(code)
            left = Relabelling(_taken(_inverse(order), old.order), _taken(old.signs * signs, order))
            code = self.encoded(left) if self.is_tracked else self.lots_for(left, code)
        return self.applied(point, Relabelling(order, signs)), code

    def log_weight(self, point: Tensor) -> Tensor:
        """The chance of these signs, and of this order under the law of Plackett and Luce."""
        keys = self.keys(point)
        total = keys.new_zeros(()) if self.flipped is None else logsigmoid(keys).sum()
        if not self.permuted:
            return total
        scores, labels = self.scores(keys), _labels(keys)
        later = torch.where(labels >= labels[:, None], scores, _NEVER)
        return total + (scores - later.logsumexp(1)).sum()
