"""The least standard errors that a run may claim, however alike its pairs' estimates are.

N draws say nothing of an event rarer than about 1 / N. Where conditional means or control variates
have taken most of the variance away, such an event may be most of the error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_ROUNDING_ULPS = 64
VISITS = 50  # to a light mode, which put its share of an sd within about 7%


@dataclass(frozen=True)
class Floor:
    """Each field is by quantity."""

    rounding: Tensor  # what the arithmetic allows
    reach: Tensor  # what one event that the run has not seen would add to a sum over its steps
    variance: Tensor  # what known modes add to a draw's, if they may be too light to be visited

    @classmethod
    def of_rounding(cls, rounding: Tensor) -> "Floor":
        return cls(rounding, torch.zeros_like(rounding), torch.zeros_like(rounding))

    def at(self, steps: int) -> Tensor:
        """For a run that averages so many in all."""
        return self.rounding.maximum(self.reach / steps).maximum((self.variance / steps).sqrt())

    def __or__(self, other: "Floor") -> "Floor":
        return Floor(*map(torch.maximum, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class LightMode:
    """One that holds little of the mass, but much of the variance of `quantity`."""

    quantity: str
    mass: float


def rounding_error(centre: Tensor, sd: Tensor) -> Tensor:
    """A model's constants may be in single precision, and so may random numbers."""
    last_places = _ROUNDING_ULPS * torch.finfo(torch.float64).eps * centre.abs()
    return (torch.finfo(torch.float32).eps * sd).maximum(last_places)
