"""Which node each tensor holds while a function is being recorded.

A tensor is known by the memory it looks at. So a write through one view reaches every other view,
and the tape itself needs no in-place operation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base.torch_internals import address
from ..tape import Node
from .shadows import Shadows

aten = torch.ops.aten
Emit = Callable[[Any, tuple[Any, ...], tuple[int, ...], torch.dtype], Node]


def _window(tensor: Tensor) -> tuple[Any, ...]:
    reading = tensor.dtype, tensor.is_conj(), tensor.is_neg()
    return tensor.storage_offset(), tuple(tensor.shape), tensor.stride(), reading


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _cells(tensor: Tensor) -> Tensor:
    """The place of each element in its storage."""
    places = torch.tensor(tensor.storage_offset(), device=tensor.device)
    for size, step in zip(tensor.shape, tensor.stride(), strict=True):
        places = places[..., None] + step * torch.arange(size, device=tensor.device)
    return places


class _Write(NamedTuple):
    cells: Tensor
    value: Node | Tensor


@dataclass
class _Storage:
    """`content` is what `owner` held before the `writes`, which do not overlap.

    They are joined to it only when they must be, so a loop that fills `x[t]` takes linear time.
    """

    owner: Tensor  # also keeps the address from being reused
    content: Node | Tensor
    views: dict[tuple[Any, ...], Node] = field(default_factory=dict)
    writes: dict[tuple[Any, ...], _Write] = field(default_factory=dict)
    is_written: Tensor | None = None  # by cell


class Memory:
    def __init__(self, emit: Emit) -> None:
        self._emit, self.shadows = emit, Shadows()
        self._varying: dict[int, _Storage] = {}
        self._constants: dict[int, dict[tuple[Any, ...], Tensor]] = {}

    def varies(self, tensor: Any) -> bool:
        """Whether `tensor` depends on the inputs."""
        return isinstance(tensor, Tensor) and address(tensor) in self._varying

    def has_writes(self, tensor: Any) -> bool:
        """If so, a view of it is better found from its cells than from the whole."""
        return self.varies(tensor) and bool(self._varying[address(tensor)].writes)

    def bind(self, tensor: Tensor, node: Node) -> None:
        if (storage := self._varying.get(place := address(tensor))) is None:
            storage = self._varying[place] = _Storage(tensor.detach(), node)
        storage.views.setdefault(_window(tensor), node)  # the same cells hold the same value

    def read(self, tensor: Tensor) -> Node | Tensor:
        storage, window = self._varying.get(address(tensor)), _window(tensor)
        if storage is None:
            seen = self._constants.setdefault(address(tensor), {})
            constant = seen.setdefault(window, tensor.detach())
            if constant.is_inference():  # which autograd would refuse; the key keeps its address
                constant = seen.setdefault((*window, "copy"), tensor.clone())
            self.shadows.attach(constant)
            return constant
        if (known := storage.views.get(window)) is not None:
            return known
        if (write := storage.writes.get(window)) and isinstance(write.value, Node):
            return write.value
        self._join_if_written(storage, cells := _cells(tensor))
        arguments = (self._flat(storage), [cells])
        node = self._emit(aten.index.Tensor, arguments, tuple(tensor.shape), tensor.dtype)
        return storage.views.setdefault(window, node)

    def protect(self, tensor: Tensor) -> None:
        """Before a write to `tensor`, give the constants read from it their own copy."""
        self.shadows.forget(tensor)
        for constant in self._constants.pop(address(tensor), {}).values():
            if not constant.is_inference():
                constant.data = constant.clone()

    def write(self, tensor: Tensor, node: Node | Tensor) -> None:
        """Record that `tensor` is about to be overwritten with `node`."""
        owner = tensor.detach()
        if isinstance(node, Node) and tensor.numel() == _capacity(tensor):
            self._varying[address(tensor)] = _Storage(owner, node, {_window(tensor): node})
            return
        whole, cells = owner.as_strided((_capacity(tensor),), (1,), 0), _cells(tensor)
        storage = self._varying.get(address(tensor))
        if storage is None:
            storage = self._varying[address(tensor)] = _Storage(whole, whole.clone())
        self._join_if_written(storage, cells)
        if storage.is_written is None:
            storage.is_written = torch.zeros_like(whole, dtype=torch.bool)
        storage.is_written[cells] = True
        storage.writes[_window(tensor)] = _Write(cells, node)
        storage.views.clear()

    def _join_if_written(self, storage: _Storage, cells: Tensor) -> None:
        if storage.is_written is None or not storage.is_written[cells].any():
            return
        content, dtype = self._flat(storage), storage.owner.dtype
        for shape, run in groupby(storage.writes.values(), lambda write: write.cells.shape):
            places, values = zip(*run, strict=True)
            new = values[0]
            if len(values) > 1:
                new = self._emit(aten.stack.default, ([*values],), (len(values), *shape), dtype)
            arguments = content, [torch.stack(places) if len(values) > 1 else places[0]], new
            content = self._emit(aten.index_put.default, arguments, tuple(content.shape), dtype)
        storage.owner = storage.owner.as_strided(content.shape, (1,), 0)
        storage.content, storage.writes, storage.is_written = content, {}, None

    def _flat(self, storage: _Storage) -> Node | Tensor:
        """Its whole content as a vector."""
        owner, size = storage.owner, (_capacity(storage.owner),)
        if not owner.is_contiguous() or owner.numel() != size[0]:
            arguments = (owner.new_zeros(size), [_cells(owner)], storage.content)
            return self._emit(aten.index_put.default, arguments, size, owner.dtype)
        if storage.content.shape == size:
            return storage.content
        return self._emit(aten.reshape.default, (storage.content, [*size]), size, owner.dtype)
