"""Views at a place that differs by chain, such as `x[k]` for a latent scalar `k`.

Torch gives a view there, but a tape can only look the values up. The copy that stands in for the
view is kept in step with its base: a write to it is passed up at once, and a write to the base is
passed down when the copy is next used. Under `vmap` it is a copy too, which nothing keeps in step.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...base.torch_internals import address, get_unwrapped, is_batched, writes_to
from ..tape import flatten

aten = torch.ops.aten


def _unexpanded(tensor: Tensor) -> Tensor:
    for dim, step in enumerate(tensor.stride()):
        if step == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


@dataclass
class _Alias:
    rows: Tensor  # the base, with the indexed dimension first
    place: Tensor
    copy: Tensor
    seen: int  # how many writes the base had had when the copy last matched it


class Aliases:
    """Its methods use tensor operations, so they must be called while the recorder listens."""

    def __init__(self) -> None:
        self._by_address: dict[int, _Alias] = {}
        self._writes: dict[int, int] = {}
        self._is_busy = False

    def __bool__(self) -> bool:
        return bool(self._by_address) and not self._is_busy

    def select(self, tensor: Tensor, dim: int, place: Tensor) -> Tensor:
        """`tensor.select(dim, place)`."""
        rows = tensor.movedim(dim, 0)
        copy = aten.index.Tensor(rows, [place])
        strides = rows.stride()[1:]
        if copy.stride() != strides:  # they decide whether `reshape` and `contiguous` copy
            found, copy = copy, copy.new_empty_strided(copy.shape, strides)
            _fill(copy, found)
        self._by_address[address(copy)] = _Alias(
            rows, place.clone(), copy.detach(), self._count(rows)
        )
        return copy

    def _count(self, tensor: Tensor) -> int:
        """Of writes to the storage that `tensor` would really be in."""
        while (alias := self._by_address.get(address(tensor))) is not None:
            tensor = alias.rows
        return self._writes.setdefault(address(tensor), 0)

    def is_stale(self, tensor: Tensor) -> bool:
        alias = self._by_address.get(address(tensor))
        return alias is not None and alias.seen != self._count(tensor)

    def refresh(self, tensor: Tensor) -> None:
        if not self.is_stale(tensor):
            return
        alias = self._by_address[address(tensor)]
        self.refresh(alias.rows)
        self._is_busy = True
        try:
            _fill(alias.copy, aten.index.Tensor(alias.rows, [alias.place]))
        finally:
            self._is_busy = False
        alias.seen = self._count(tensor)

    def pass_on(self, tensor: Tensor) -> None:
        """After a write to `tensor`."""
        alias = self._by_address.get(address(tensor))
        if alias is None:
            if address(tensor) in self._writes:
                self._writes[address(tensor)] += 1
            return
        size = len(alias.rows)
        chosen = torch.arange(size, device=alias.rows.device) == alias.place % size
        chosen = chosen.reshape(size, *[1] * alias.copy.dim())
        alias.rows.copy_(torch.where(chosen, alias.copy, alias.rows))
        alias.seen = self._count(tensor)


def _fill(copy: Tensor, values: Tensor) -> None:
    distinct = _unexpanded(copy)
    for dim, size in enumerate(distinct.shape):
        values = values if size == values.shape[dim] else values.narrow(dim, 0, size)
    distinct.copy_(values)


def _is_own_place(item: Any) -> bool:
    is_scalar = isinstance(item, Tensor) and item.dim() == 0 and item.dtype != torch.bool
    return is_scalar and is_batched(item)


class _Lookups(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.versions: list[tuple[Tensor, int]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is Tensor.__getitem__ and any(map(_is_own_place, flatten(args[1]))):
            stored = (get_unwrapped(x) if is_batched(x) else x for x in (args[0], result))
            self.versions += [(x, writes_to(x)) for x in stored]
        return result


@contextmanager
def refusing_lost_views() -> Iterator[None]:
    """Raises if, under `vmap`, such a copy or its base is written to."""
    with _Lookups() as lookups:
        yield
    if any(writes_to(tensor) != version for tensor, version in lookups.versions):
        raise RuntimeError("a tensor is written to after it was indexed by a latent")
