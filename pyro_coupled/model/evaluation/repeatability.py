"""Refusing a function that draws random numbers, or gives two values at one point."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...base.randomness import Value, all_generators, watching_draws

RANDOM = (
    "The model draws random numbers outside `pyro.sample`{}, so its density is not a function of "
    "the latents. Make the noise a `pyro.sample` site, or draw it once outside the model. Put a "
    "network with dropout in `eval()` mode."
)


def without_randomness(run: Callable[[], Value]) -> Value:
    found, has_drawn = watching_draws(run, all_generators)
    if has_drawn:
        raise ModelError(RANDOM.format(""))
    return found


def is_repeated(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(
        first.double(), second.double(), 1e-6, 1e-9, equal_nan=True
    )


def refuse_unrepeated(first: Sequence[Tensor], second: Sequence[Tensor]) -> None:
    """A private generator shows only in outputs that differ at one point."""
    if not all(map(is_repeated, first, second)):
        raise ModelError(RANDOM.format(", or keeps state between runs"))
