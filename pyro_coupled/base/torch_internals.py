"""Every private name of torch that the package uses.

One that a later torch lacks fails on use, not on import, so that a model can do without a trace.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import torch
from torch import Tensor


def _found(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):

        def refuse(*_: Any, **__: Any) -> None:
            raise NotImplementedError(f"torch has no {module}.{name}")

        return type(name, (), {"__new__": refuse})


OpOverload = _found("torch._ops", "OpOverload")
_DispatchMode = _found("torch.utils._python_dispatch", "TorchDispatchMode")
get_unwrapped: Callable[[Tensor], Tensor] = _found("torch._C._functorch", "get_unwrapped")
tree_leaves: Callable[[Any], list[Any]] = _found("torch.utils._pytree", "tree_leaves")
tree_map: Callable[[Callable[[Any], Any], Any], Any] = _found("torch.utils._pytree", "tree_map")
_plug_in_device_kind = _found("torch._C", "_get_privateuse1_backend_name")
_is_batched = _found("torch._C._functorch", "is_batchedtensor")
_dispatch_stack = _found("torch.utils._python_dispatch", "_get_current_dispatch_mode_stack")
_without_dispatch_modes = _found("torch.utils._python_dispatch", "_disable_current_modes")
_without_function_modes = _found("torch._C", "DisableTorchFunction")


class DispatchMode(_DispatchMode):  # type: ignore[valid-type, misc]
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes longer than a small run


def is_batched(tensor: Tensor) -> bool:
    """Whether `vmap` has wrapped it."""
    try:
        return _is_batched(tensor)
    except NotImplementedError:
        return False


def plug_in_device_kind() -> str:
    """The name under which a library may have added a device of its own."""
    try:
        return _plug_in_device_kind()
    except NotImplementedError:
        return "privateuseone"


def dispatch_modes() -> list[Any]:
    try:
        return _dispatch_stack()
    except NotImplementedError:
        return []


@contextmanager
def unobserved() -> Iterator[None]:
    """With no mode looking on."""
    with _without_function_modes(), _without_dispatch_modes():
        yield


def declared_arguments(op: Any) -> Sequence[Any]:
    return op._schema.arguments


def is_mutable(op: Any) -> bool:
    return op._schema.is_mutable


def is_composite(op: Any) -> bool:
    return op._can_decompose()


def address(tensor: Tensor) -> int:
    """Of its storage, which views share."""
    return tensor.untyped_storage()._cdata


def writes_to(tensor: Tensor) -> int:
    """How often it has been changed in place. Inference mode does not count."""
    return 0 if tensor.is_inference() else tensor._version


def mark_dynamic(tensor: Tensor, dim: int) -> None:
    torch._dynamo.maybe_mark_dynamic(tensor, dim)
