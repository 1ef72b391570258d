"""Telling an object's form from its numbers, so that one compilation serves every tuning."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..trace.recording.control import Count


class Tuned:
    """Its floating-point tensors and `Count`s are parameters of compiled code, and so are those of
    the tuned objects and lists that it holds. All else is built into the code."""

    unrecorded: ClassVar[tuple[str, ...]] = ()  # attributes that no compiled method reads


@dataclasses.dataclass(frozen=True)
class Identity:
    """Equal only for one and the same object, which it keeps alive."""

    item: Any = dataclasses.field(compare=False)
    number: int

    @classmethod
    def of(cls, item: Any) -> "Identity":
        return cls(item, id(item))


def _attributes(item: Tuned) -> Iterator[str]:
    if dataclasses.is_dataclass(item):  # which leaves out cached properties
        return (field.name for field in dataclasses.fields(item))
    return iter(vars(item))


def form_of(item: Any, parameters: list[Tensor]) -> Hashable:
    """What is built into the code. The rest is appended to `parameters`."""
    if isinstance(item, Count):
        parameters.append(torch.tensor(int(item), device="cpu"))
        return Count
    if isinstance(item, Tensor):
        if not item.is_floating_point():
            return item.shape, item.dtype, item.cpu().numpy().tobytes()
        parameters.append(item)
        return item.shape, item.dtype
    if isinstance(item, Tuned):
        names = (name for name in _attributes(item) if name not in item.unrecorded)
        return type(item), *(form_of(getattr(item, name), parameters) for name in names)
    if isinstance(item, list | tuple):
        return tuple(form_of(part, parameters) for part in item)
    return item if isinstance(item, int | float | str | None) else Identity.of(item)


def with_parameters(item: Any, supply: Callable[[], Tensor]) -> Any:
    """A copy that holds other parameters, supplied in the order of `form_of`."""
    if isinstance(item, Count) or isinstance(item, Tensor) and item.is_floating_point():
        return supply()
    if isinstance(item, Tuned):
        duplicate, names = copy.copy(item), [*_attributes(item)]
        vars(duplicate).clear()
        for name in (name for name in names if name not in item.unrecorded):
            vars(duplicate)[name] = with_parameters(getattr(item, name), supply)
        return duplicate
    if isinstance(item, list | tuple):
        parts = [with_parameters(part, supply) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else type(item)(parts)
    return item
