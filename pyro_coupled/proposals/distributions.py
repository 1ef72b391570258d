"""Proposals and laws made of users' torch distributions."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..targets.scoring import log_density, unvalidated, validation_off
from ..targets.target import zero_if_undefined
from .gaussian import Proposal
from .laws import Draw, Law


def _log_density(distribution: td.Distribution, value: Tensor) -> Tensor:
    with validation_off():
        return zero_if_undefined(log_density(distribution, value))


@dataclass(frozen=True)
class _FromState(Law):
    function: Callable[[Tensor], td.Distribution]
    origin: Tensor

    def _distribution(self) -> td.Distribution:
        with validation_off():  # the reverse proposal may start outside the support
            made = self.function(self.origin)
            if not isinstance(made, td.Distribution):
                raise TypeError(
                    f"proposal must give a torch distribution, got {type(made).__name__}"
                )
            shape = made.batch_shape + made.event_shape
            wanted, kept = self.origin.shape, len(made.event_shape)
            fits = all(a in (1, b) for a, b in zip(shape[::-1], wanted[::-1], strict=False))
            if not fits or len(shape) > 2 or kept > 1 or kept and shape[-1] != wanted[-1]:
                raise ValueError(f"proposal draws shape {[*shape]} for chains of shape {[*wanted]}")
            if getattr(made.support, "is_discrete", False):
                raise ValueError(
                    "proposal must be continuous. For a discrete latent, write a Pyro model."
                )
            return unvalidated(made.expand(wanted[: 2 - kept]))

    def _scored(self, distribution: td.Distribution, point: Tensor) -> Draw:
        log_prob = _log_density(distribution, point).to(point.dtype)
        return Draw(point, log_prob.sum(1) if log_prob.dim() == 2 else log_prob)

    def draw(self) -> Draw:
        distribution = self._distribution()
        return self._scored(distribution, distribution.sample().to(self.origin))

    def at(self, point: Tensor) -> Draw:
        return self._scored(self._distribution(), point)

    def take(self, rows: Tensor) -> Law:
        return _FromState(self.function, self.origin[rows])


class DistributionProposal(Proposal):
    def __init__(self, function: Callable[[Tensor], td.Distribution]) -> None:
        self._function = function

    def at(self, point: Tensor, grad: Tensor | None) -> Law:
        return _FromState(self._function, point)


@dataclass(frozen=True, eq=False)
class Independent:
    """Proposes from one torch ``distribution`` over the d coordinates, whatever the state."""

    distribution: td.Distribution

    def __post_init__(self) -> None:
        if not isinstance(self.distribution, td.Distribution):
            kind = type(self.distribution).__name__
            raise TypeError(f"distribution must be a torch distribution, got {kind}")
        if len(self.distribution.batch_shape + self.distribution.event_shape) > 1:
            raise ValueError("distribution must draw one number, or one vector of d coordinates")

    def __call__(self, _: Tensor) -> td.Distribution:
        return self.distribution


def _rebuilt(distribution: Any, members: Tensor, rank: int) -> td.Distribution:
    """Some members of a batch, from its constructor's arguments. `rank` dimensions become one."""
    if type(distribution).log_prob is td.Independent.log_prob:
        base = _rebuilt(distribution.base_dist, members, rank)
        return td.Independent(base, distribution.reinterpreted_batch_ndims)
    names = inspect.signature(type(distribution).__init__).parameters.keys() - {"self"}
    arguments = {}
    for name in [n for n in distribution.arg_constraints if n in names]:
        if {name, *arguments} >= {"probs", "logits"} or name in (
            "covariance_matrix",
            "precision_matrix",
        ):
            continue
        arguments[name] = getattr(distribution, name).flatten(0, rank - 1)[members]
    return type(distribution)(**arguments)


@dataclass(frozen=True)
class BatchLaw(Law):
    """The members `members` of a distribution's flattened batch."""

    distribution: Any
    members: Tensor

    def _subset(self) -> Any:
        """A distribution of just those members, or None if it cannot be built faithfully."""
        whole, rank = self.distribution, len(self.distribution.batch_shape)
        if rank == 0:
            return whole.expand(self.members.shape)
        try:
            with validation_off():
                return _rebuilt(whole, self.members, rank) if self.is_rebuildable(whole) else None
        except (TypeError, AttributeError, RuntimeError, IndexError):
            return None

    @staticmethod
    def is_rebuildable(whole: Any) -> bool:
        """Whether the declared parameters are all that the constructor takes."""
        while type(whole).log_prob is td.Independent.log_prob:
            whole = whole.base_dist
        taken = set(inspect.signature(type(whole).__init__).parameters) - {"self", "validate_args"}
        return bool(taken) and taken <= set(whole.arg_constraints)

    def _layers(self) -> tuple[Tensor, tuple[int, ...]]:
        """For each entry, how many earlier ones name the same member; and the shape of them all."""
        order = self.members.argsort(stable=True)
        ordered, depth = self.members[order], torch.empty_like(order)
        depth[order] = torch.arange(len(order)).to(order) - torch.searchsorted(ordered, ordered)
        return depth, (int(depth.max()) + 1, self.distribution.batch_shape.numel())

    def draw(self) -> Draw:
        if (subset := self._subset()) is not None:
            return self.at(subset.sample())
        depth, shape = self._layers()
        draws = self.distribution.sample(shape[:1]).reshape(*shape, *self.distribution.event_shape)
        return self.at(draws[depth, self.members])

    def at(self, point: Tensor) -> Draw:
        if (subset := self._subset()) is not None:
            return Draw(point, _log_density(subset, point))
        depth, shape = self._layers()
        whole = self.distribution
        values = point[0].expand(*shape, *whole.event_shape).clone()
        values[depth, self.members] = point
        values = values.reshape(shape[0], *whole.batch_shape, *whole.event_shape)
        return Draw(point, _log_density(whole, values).reshape(shape)[depth, self.members])

    def take(self, rows: Tensor) -> Law:
        return BatchLaw(self.distribution, self.members[rows])
