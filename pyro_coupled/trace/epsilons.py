"""The limits of a dtype that torch and Pyro write into their formulas, in another dtype."""

from functools import cache
from typing import Any

import torch

from .tape import substitute

CLAMPS = ("clamp", "clamp_min", "clamp_max")
_JITTER = 4  # of Pyro's `safe_cholesky`, in units of eps


def _limits(dtype: torch.dtype) -> list[float]:
    info = torch.finfo(dtype)
    eps = info.eps
    return [eps, 1 - eps, eps - 1, _JITTER * eps, -1 / eps, info.tiny, info.min, info.max]


@cache
def _translation(old: torch.dtype, new: torch.dtype) -> dict[float, float]:
    return dict(zip(_limits(old), _limits(new), strict=True))


def translated(arguments: Any, old: torch.dtype, new: torch.dtype) -> Any:
    """`arguments`, with each number that is a limit of `old` replaced by that of `new`."""
    table = _translation(old, new)
    return substitute(arguments, lambda x: table.get(x, x) if isinstance(x, float) else x)
