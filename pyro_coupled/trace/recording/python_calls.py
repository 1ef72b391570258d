"""Watching a recorded function for calls that never reach the dispatcher, or only as `.item()`."""

import sys
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..tape import Scan, flatten
from .aliases import Aliases
from .decompositions import (
    assign_if,
    assign_with_tensors,
    convolution,
    determinant,
    distances,
    index_with_tensors,
    one_hot,
)
from .memory import Memory
from .untraceable import Untraceable

_LEAVES_TORCH = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}
_REBUILDS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
_DETERMINANTS = {"det", "logdet", "slogdet", "linalg_det", "linalg_slogdet"}
_WRITTEN_OUT: dict[str, Callable[..., Any]] = {"cdist": distances, "conv1d": convolution}
_READS: dict[str, Callable[[Any], Any]] = {
    "item": lambda value: value,
    "__bool__": bool,
    "__float__": float,
    "__int__": int,
    "__index__": int,
    "__complex__": complex,
}
# These branch on their parameters only to complain, and also declare their constraints.
_CHECKING = {kind.__init__.__code__ for kind in (torch.distributions.Wishart, dist.SineSkewed)}
# Older releases of torch validate with `if not valid.all()`.
_VALIDATING = {Distribution.__init__.__code__, Distribution._validate_sample.__code__}


def is_mask(index: Any) -> bool:
    return isinstance(index, Tensor) and index.dtype == torch.bool


class PythonWatch(TorchFunctionMode):
    def __init__(
        self,
        memory: Memory,
        aliases: Aliases,
        decided: Callable[[Tensor], Any],
        scanned: Callable[..., Any],
    ) -> None:
        super().__init__()
        self._decided, self._scanned = decided, scanned
        self._varies, self._select = memory.varies, aliases.select

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if isinstance(func, Scan):
            return self._scanned(func, *args)
        if name in _LEAVES_TORCH and self._varies(args[0]):
            raise Untraceable(f"a tensor leaves torch (`{name}`)")
        if name in _READS and self._varies(args[0]):  # `torch.Tensor([x])` hides it from dispatch
            if name == "__bool__" and sys._getframe(1).f_code in _CHECKING:
                return False
            if name == "__bool__" and sys._getframe(1).f_code in _VALIDATING:
                return bool(torch.ops.aten._is_all_true(args[0]))
            is_test = name == "__bool__" and args[0].dtype != torch.bool
            if name == "__index__" and args[0].is_floating_point():
                raise TypeError("only integer tensors can be converted to an index")
            return _READS[name](self._decided(args[0] != 0 if is_test else args[0]))
        if name in _REBUILDS:
            lists = [a for a in (*args, *kwargs.values()) if isinstance(a, list | tuple)]
            if any(map(self._varies, flatten(lists))):
                raise Untraceable("a tensor is rebuilt from a list (use `torch.stack`)")
        if name == "__getitem__" and any(map(self._varies, flatten(args[1]))):
            return index_with_tensors(args[0], args[1], self._select)
        if name == "__setitem__":
            if is_mask(args[1]) and args[1].dim() == 0 and self._varies(args[1]):
                return assign_if(*args)
            if any(self._varies(i) and not is_mask(i) for i in flatten(args[1])):
                return assign_with_tensors(*args)
        if name in _DETERMINANTS and args and self._varies(args[0]) and args[0].is_floating_point():
            return determinant(name, args[0])
        if name == "one_hot" and self._varies(args[0]):
            return one_hot(*args, **kwargs)
        if name in _WRITTEN_OUT and any(map(self._varies, args)):
            if (out := _WRITTEN_OUT[name](*args, **kwargs)) is not NotImplemented:
                return out
        return func(*args, **kwargs)
