"""A function that is written for one chain."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Names = tuple[str, ...]


@dataclass(frozen=True)
class OneChain:
    """A function of one chain's continuous and discrete coordinates.

    It returns the outputs asked for by name. If it has "log_p", its gradient is called "grad".
    """

    call: Callable[[Tensor, Tensor, Names], dict[str, Tensor]]
    shapes: dict[str, tuple[int, ...]]
    num_continuous: int
    # For a function of site values, any of which may be tied with a constant: those that take only
    # separate values. Otherwise the coordinates are smooth, and then whole numbers.
    stepwise: Tensor | None = None
    is_guarded: bool = False  # whether "log_p" is to be lowered where it is rounding noise
    # Whether it is a model's own formulas, which may gain digits however they are evaluated.
    may_be_mended: bool = False
    drops_undefined_slopes: bool = False  # part by part, which only a tape can
    noted: Names = ()  # more outputs, of which a recording only notes whether they are constant

    def __call__(self, point: Tensor, names: Names) -> list[Tensor]:
        continuous, discrete = point[: self.num_continuous], point[self.num_continuous :]
        outputs = self.call(continuous, discrete, names)
        return [outputs[name] for name in names]

    def undefined(self, point: Tensor, name: str) -> Tensor:
        shape = (self.shapes | {"grad": (self.num_continuous,), "noise": ()})[name]
        return point.new_full(shape, -math.inf if name in ("log_p", "terms") else math.nan)


def is_outside_domain(error: Exception) -> bool:
    """Whether torch raised `error` to say that the density is not defined at this point."""
    # Pyro's traces put a line of their own in front of torch's message.
    failed_validation = re.search(
        r"^(Expected (parameter|value argument) |Value of df=)", str(error), re.M
    )
    return isinstance(error, torch.linalg.LinAlgError) or (
        isinstance(error, ValueError) and failed_validation is not None
    )
