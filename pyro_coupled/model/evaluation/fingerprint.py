"""A digest of what a function does with tensors, to tell whether a recording of it still holds."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class _Digesting(TorchFunctionMode):
    """Notes each call of torch, and the contents of every tensor that comes from outside."""

    def __init__(self) -> None:
        super().__init__()
        self.digest = hashlib.sha1(usedforsecurity=False)
        self._known: dict[int, Tensor] = {}  # kept alive, so that no id is used twice

    def _note(self, item: Any) -> None:
        if isinstance(item, list | tuple):
            for part in item:
                self._note(part)
        elif isinstance(item, Tensor) and id(item) not in self._known:
            self._known[id(item)] = item
            plain = item.detach().to_dense().cpu().contiguous()
            self._note(f"{plain.dtype} {plain.shape}")
            self._note(plain.flatten().view(torch.uint8).numpy())
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            self.digest.update(np.ascontiguousarray(item).view(np.uint8).data)
        elif isinstance(item, int | float | str | slice | np.generic | torch.dtype):
            self.digest.update(f"{item!r},".encode())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self._note((getattr(func, "__name__", ""), args, [*kwargs.values()]))
        result = func(*args, **kwargs)
        for part in result if isinstance(result, list | tuple) else (result,):
            if isinstance(part, Tensor):
                self._known[id(part)] = part
        return result


def fingerprint(call: Callable[[], Any]) -> bytes:
    """It changes with the data and closures that `call` reads, even where its value does not."""
    with torch.no_grad(), _Digesting() as mode:
        call()
    return mode.digest.digest()
