"""The constants that a library's formula works out in single precision, again in double.

A formula may cancel such a constant against a value that varies, as Woodbury's identity does with
the squares of the data. If promotion gave digits to one side alone, the rest would be a spike.
"""

from typing import Any

import torch
from torch import Tensor

from ...base.torch_internals import address
from ..epsilons import translated
from ..tape import flatten, op_name, substitute
from .source import author

_FILLED = {"full", "full_like", "new_full"}
_SHADOW = "pyro_coupled_shadow"  # an attribute of a constant on a tape


def shadow_of(item: Any) -> Any:
    """Of a constant on a tape; or else `item` itself."""
    return getattr(item, _SHADOW, item) if isinstance(item, Tensor) else item


def _is_single(item: Any) -> bool:
    return isinstance(item, Tensor) and item.dtype == torch.float32


class Shadows:
    def __init__(self) -> None:
        # By storage: its owner, which keeps the address from being reused, and its twin.
        self._known: dict[int, tuple[Tensor, Tensor]] = {}

    def _find(self, item: Any) -> Tensor | None:
        if not _is_single(item) or address(item) not in self._known:
            return None
        twin = self._known[address(item)][1]
        return twin.as_strided(item.shape, item.stride(), item.storage_offset())

    def _widened(self, item: Any) -> Any:
        if (found := self._find(item)) is not None:
            return found
        return (
            item.double() if _is_single(item) else torch.float64 if item is torch.float32 else item
        )

    def note(self, op: Any, args: Any, kwargs: Any, out: Any) -> None:
        """`out` has just been worked out from constants."""
        results = [*flatten(out)]
        if not any(map(_is_single, results)) or op.is_view:
            return
        if op_name(op) in _FILLED:  # of which only the number matters, if it is an epsilon
            number = next(x for x in reversed(args) if not isinstance(x, Tensor))
            if (wide := translated(number, torch.float32, torch.float64)) != number and author():
                self._known[address(out)] = out, torch.full_like(out, wide, dtype=torch.float64)
            return
        if not any(map(_is_single, flatten(args))) or not author():
            return
        args, kwargs = substitute((args, kwargs), self._widened)
        for result, exact in zip(results, flatten(op(*args, **kwargs)), strict=True):
            if _is_single(result) and not result.storage_offset():
                twin = torch.empty_strided(
                    result.shape, result.stride(), dtype=torch.float64, device=result.device
                )
                self._known.setdefault(address(result), (result, twin.copy_(exact)))

    def forget(self, tensor: Tensor) -> None:
        """Before a write to it."""
        self._known.pop(address(tensor), None)

    def attach(self, constant: Tensor) -> None:
        if not hasattr(constant, _SHADOW) and (found := self._find(constant)) is not None:
            setattr(constant, _SHADOW, found)
