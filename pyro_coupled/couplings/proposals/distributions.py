"""Proposals made of users' torch distributions."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch import distributions as td

from ...model.scoring.terms import validation_off
from .gaussian import Proposal
from .laws import Draw, Law
from .torch_laws import base_measure, recast, scored, with_density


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
            if not base_measure(made).startswith("continuous in"):
                raise ValueError(
                    "proposal must have no atoms. For a discrete latent, write a Pyro model."
                )
            made = recast(made, self.origin)
            return made if shape == wanted else made.expand(wanted[: 2 - kept])

    def _scored(self, distribution: td.Distribution, point: Tensor) -> Draw:
        log_prob = scored(distribution, point).to(point.dtype)
        return Draw(point, log_prob.sum(1) if log_prob.dim() == 2 else log_prob)

    def draw(self) -> Draw:
        distribution = self._distribution()
        return with_density(
            lambda: self._scored(distribution, distribution.sample().to(self.origin))
        )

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
