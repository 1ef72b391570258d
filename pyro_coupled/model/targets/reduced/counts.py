"""A count as a continuous coordinate u: it is the whole number nearest to sinh(u).

Each count's mass is spread over its own interval, so the count keeps its law exactly. The gradient
is that of the formula which the count enters.
"""

import torch
from torch import Tensor

_EXACT = 2.0**80  # a float times this is a whole number already
_STEEPEST, _FLAT = 4.0, 1e-4


def _sinh_and_cosh(free: Tensor) -> tuple[Tensor, Tensor]:
    rising = free.exp()
    return (rising - 1 / rising) / 2, (rising + 1 / rising) / 2


def counts_at(free: Tensor) -> Tensor:
    real = _sinh_and_cosh(free)[0]
    nothing = real - (real * _EXACT).floor() / _EXACT  # zero, with a slope of one
    return (real + 0.5).floor() + nothing


def log_volume(free: Tensor) -> Tensor:
    return torch.logaddexp(free, -free).sum()


def log_tilt(free: Tensor, grad: Tensor) -> Tensor:
    """For rows of coordinates: a density on each count's interval that follows its slope.

    Spread evenly, the mass would make a staircase, and with many counts no trajectory would be
    accepted. The slope by the count is the same all over the interval, so this integrates to one.
    """
    real, cosh = _sinh_and_cosh(free)
    slope = ((grad - real / cosh) / cosh).clamp(-_STEEPEST, _STEEPEST)
    half = slope.abs().clamp(min=_FLAT) / 2
    return (slope * (real - (real + 0.5).floor()) - (_sinh_and_cosh(half)[0] / half).log()).sum(1)


def coordinates_of(counts: Tensor) -> Tensor:
    return counts.asinh()
