"""The members of a torch distribution's batch as laws, some of which can be drawn again."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ...model.scoring.terms import validation_off
from .laws import Draw, Law
from .torch_laws import scored, with_density

_MOST_NUMBERS = 2**22
_REDUNDANT = ("covariance_matrix", "precision_matrix")


def _wide(point: Tensor) -> torch.dtype:
    return torch.promote_types(point.dtype, torch.float32)


def _is_independent(distribution: Any) -> bool:
    return type(distribution).log_prob is td.Independent.log_prob


def parameter_names(distribution: Any) -> list[str] | None:
    """The attributes that rebuild a distribution, if its constructor takes nothing else.

    Ask before using the distribution: it caches `probs` from `logits`, or the reverse, with a loss.
    """
    while _is_independent(distribution):
        distribution = distribution.base_dist
    taken = set(inspect.signature(type(distribution).__init__).parameters)
    taken -= {"self", "validate_args"}
    try:
        if not taken or not taken <= set(distribution.arg_constraints):
            return None
    except NotImplementedError:
        return None
    if taken >= {"probs", "logits"}:
        cached = [name for name in vars(distribution) if name in ("probs", "logits")]
        taken.remove("probs" if cached[:1] == ["logits"] else "logits")
    return sorted(taken.difference(_REDUNDANT if "scale_tril" in taken else ()))


def _rebuilt(whole: Any, names: list[str], members: tuple[Tensor, ...]) -> td.Distribution:
    if _is_independent(whole):
        base = _rebuilt(whole.base_dist, names, members)
        return td.Independent(base, whole.reinterpreted_batch_ndims)
    return type(whole)(**{name: getattr(whole, name)[members] for name in names})


@dataclass(frozen=True)
class Members(Law):
    """The members `members` of a distribution's flattened batch. Points are typed as `like`."""

    distribution: Any
    names: list[str] | None
    members: Tensor
    like: Tensor

    @cached_property
    def _subset(self) -> Any:
        """A distribution of just those members, or None if it cannot be built faithfully."""
        whole = self.distribution
        if self.names is None or not whole.batch_shape:
            return None
        try:
            with validation_off():
                index = torch.unravel_index(self.members, whole.batch_shape)
                subset = _rebuilt(whole, self.names, index)
        except (TypeError, ValueError, AttributeError, RuntimeError, IndexError):
            return None
        shapes = subset.batch_shape, subset.event_shape
        return subset if shapes == (self.members.shape, whole.event_shape) else None

    def _layers(self) -> Iterator[tuple[Tensor, tuple[Tensor, Tensor], tuple[int, int]]]:
        """Entries, their places in a stack of whole batches, and its shape; a few at a time."""
        order = self.members.argsort(stable=True)
        ordered, depth = self.members[order], torch.empty_like(order)
        depth[order] = torch.arange(len(order)).to(order) - torch.searchsorted(ordered, ordered)
        size, deepest = self.distribution.batch_shape.numel(), int(depth.max()) + 1
        height = max(1, _MOST_NUMBERS // (size * self.distribution.event_shape.numel()))
        for top in range(0, deepest, height):
            rows = ((depth >= top) & (depth < top + height)).nonzero()[:, 0]
            yield rows, (depth[rows] - top, self.members[rows]), (min(height, deepest - top), size)

    def _sample(self) -> Tensor:
        whole = self.distribution
        if self._subset is not None:
            return self._subset.sample().to(self.like)
        if not whole.batch_shape:
            return whole.sample(self.members.shape).to(self.like)
        points = self.like.new_empty(len(self.members), *whole.event_shape)
        for rows, places, shape in self._layers():
            draws = whole.sample(shape[:1]).reshape(*shape, *whole.event_shape)
            points[rows] = draws[places].to(points)
        return points

    def draw(self) -> Draw:
        return with_density(lambda: self.at(self._sample()))

    def _log_density(self, point: Tensor) -> Tensor:
        whole = self.distribution
        if self._subset is not None or not whole.batch_shape:
            return scored(whole if self._subset is None else self._subset, point)
        log_density = torch.empty(len(point), device=point.device, dtype=_wide(point))
        for rows, places, shape in self._layers():
            values = point[0].expand(*shape, *whole.event_shape).clone()
            values[places] = point[rows]
            values = values.reshape(shape[0], *whole.batch_shape, *whole.event_shape)
            log_density[rows] = scored(whole, values).reshape(shape)[places].to(log_density)
        return log_density

    def at(self, point: Tensor) -> Draw:
        return Draw(point, self._log_density(point).to(_wide(point)))

    def take(self, rows: Tensor) -> Law:
        return Members(self.distribution, self.names, self.members[rows], self.like)
