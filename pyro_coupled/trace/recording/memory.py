"""Which node each tensor holds while a function is being recorded.

A tensor is known by the memory it looks at. So a write through one view reaches every other view,
and the tape itself needs no in-place operation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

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
    places = torch.arange(_capacity(tensor), device=tensor.device)
    return places.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).clone()


@dataclass
class _Storage:
    owner: Tensor  # also keeps the address from being reused
    content: Node
    views: dict[tuple[Any, ...], Node] = field(default_factory=dict)


class Memory:
    def __init__(self, emit: Emit) -> None:
        self._emit, self.shadows = emit, Shadows()
        self._varying: dict[int, _Storage] = {}
        self._constants: dict[int, dict[tuple[Any, ...], Tensor]] = {}

    def varies(self, tensor: Any) -> bool:
        """Whether `tensor` depends on the inputs."""
        return isinstance(tensor, Tensor) and address(tensor) in self._varying

    def bind(self, tensor: Tensor, node: Node) -> None:
        storage = self._varying.setdefault(address(tensor), _Storage(tensor.detach(), node))
        storage.views.setdefault(_window(tensor), node)  # the same cells hold the same value

    def read(self, tensor: Tensor) -> Node | Tensor:
        if not self.varies(tensor):
            seen = self._constants.setdefault(address(tensor), {})
            constant = seen.setdefault(_window(tensor), tensor.detach())
            if constant.is_inference():  # which autograd would refuse; the key keeps its address
                constant = seen.setdefault((*_window(tensor), "copy"), tensor.clone())
            self.shadows.attach(constant)
            return constant
        views = self._varying[address(tensor)].views
        if _window(tensor) not in views:
            arguments = (self._flat(tensor), [_cells(tensor)])
            node = self._emit(aten.index.Tensor, arguments, tuple(tensor.shape), tensor.dtype)
            views[_window(tensor)] = node
        return views[_window(tensor)]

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
        size = (_capacity(tensor),)
        arguments = (self._flat(tensor), [_cells(tensor)], node)
        content = self._emit(aten.index_put.default, arguments, size, tensor.dtype)
        views = {_window(tensor): node} if isinstance(node, Node) else {}
        self._varying[address(tensor)] = _Storage(owner.as_strided(size, (1,), 0), content, views)

    def _flat(self, tensor: Tensor) -> Node | Tensor:
        """The whole storage of `tensor` as a vector."""
        size = (_capacity(tensor),)
        if not self.varies(tensor):
            return tensor.detach().as_strided(size, (1,), 0).clone()
        storage = self._varying[address(tensor)]
        if storage.owner.is_contiguous() and storage.owner.numel() == size[0]:
            return self._emit(aten.reshape.default, (storage.content, [*size]), size, tensor.dtype)
        arguments = (tensor.new_zeros(size), [_cells(storage.owner)], storage.content)
        return self._emit(aten.index_put.default, arguments, size, tensor.dtype)
