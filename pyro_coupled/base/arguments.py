"""Checks of the options that users pass. Each error names the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import SupportsFloat

from torch import Tensor


def check_count(name: str, value: object, least: int, *, optional: bool = False) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")


def check_positive(name: str, value: object, *, optional: bool = False) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, got {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")


def check_probability(name: str, value: float) -> None:
    if not isinstance(value, SupportsFloat):
        raise TypeError(f"{name} must be a number between 0 and 1, got {value!r}")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if getattr(value, "ndim", 0) or value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_callable(name: str, value: object, *, optional: bool = False) -> None:
    if not callable(value) and not (value is None and optional):
        raise TypeError(f"{name} must be callable, got {type(value).__name__}")


def check_positions(**batches: Tensor) -> None:
    """Require finite floating-point [n, d] tensors of one shape, dtype and device."""
    for name, batch in batches.items():
        if not isinstance(batch, Tensor) or not batch.is_floating_point():
            kind = getattr(batch, "dtype", type(batch).__name__)
            raise TypeError(f"{name} must be a floating-point tensor of shape [n, d], got {kind}")
        if batch.dim() != 2 or 0 in batch.shape:
            raise ValueError(
                f"{name} must have shape [n, d], one row per chain, got {list(batch.shape)}"
            )
        if not batch.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity; start every chain at a finite point")
    kinds = {name: (list(b.shape), b.dtype, str(b.device)) for name, b in batches.items()}
    if len({str(kind) for kind in kinds.values()}) > 1:
        raise ValueError(f"{' and '.join(kinds)} must agree in shape, dtype and device: {kinds}")
