"""One distribution for each chain of a batch, in the form that the couplings work on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ...base import batches
from ...base.randomness import normal_like
from ...model.scales import Scale


class Draw(NamedTuple):
    point: Tensor
    log_density: Tensor
    atom: Tensor | None = None  # where the draw is the law's point mass, if it has one
    payload: Any = None  # whatever else the law worked out at the point


class Law(ABC):
    @abstractmethod
    def draw(self) -> Draw: ...

    @abstractmethod
    def at(self, point: Tensor) -> Draw: ...

    def score(self, draw: Draw) -> Draw:
        """Another law's draw, under this law."""
        return self.at(draw.point)

    @abstractmethod
    def take(self, rows: Tensor) -> "Law":
        """The laws of some chains. A row may repeat, and then draws independently."""


@dataclass(frozen=True)
class Gaussian(Law):
    loc: Tensor
    scale: Scale
    log_normaliser: Tensor

    def _log_density(self, noise: Tensor) -> Tensor:
        return self.log_normaliser.sub((noise * noise).sum(1), alpha=0.5)

    def draw(self) -> Draw:
        noise = normal_like(self.loc)
        return Draw(self.loc + self.scale.color(noise), self._log_density(noise))

    def at(self, point: Tensor) -> Draw:
        return Draw(point, self._log_density(self.scale.whiten(point - self.loc)))

    def take(self, rows: Tensor) -> "Gaussian":
        return Gaussian(batches.take(self.loc, rows), self.scale, self.log_normaliser)
