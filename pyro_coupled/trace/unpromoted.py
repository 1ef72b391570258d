"""Watching a function that has no tape, and so runs in its own dtype."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .analyses.noise import rounds, seen_through
from .epsilons import CLAMPS
from .recording.source import author
from .tape import flatten, op_name, substitute


class Mending(TorchFunctionMode):
    """Lowers a library's floor of eps to that of double precision."""

    has_lowered = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in CLAMPS and args and args[0].dtype == torch.float32 and author():
            args, kwargs = substitute((args, kwargs), self._lowered)
        return func(*args, **kwargs)

    def _lowered(self, bound: Any) -> Any:
        if not isinstance(bound, float) or bound != torch.finfo(torch.float32).eps:
            return bound
        self.has_lowered = True
        return torch.finfo(torch.float64).eps


class Intermediates(TorchFunctionMode):
    """Collects the results that may have been rounded."""

    def __init__(self) -> None:
        super().__init__()
        self._found: dict[int, Tensor] = {}  # by identity, since a call may return its argument

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op_name(func) or getattr(func, "__name__", "")
        call = partial(seen_through, func) if name in CLAMPS and args else func
        result = call(*args, **(kwargs or {}))
        if rounds(name):
            self._found |= {id(x): x for x in flatten(result) if isinstance(x, Tensor)}
        return result

    @property
    def values(self) -> list[Tensor]:
        return [*self._found.values()]
