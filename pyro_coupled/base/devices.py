"""Which accelerators a process uses, and keeping the package clear of their pitfalls."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from . import package
from .torch_internals import plug_in_device_kind, tree_leaves, tree_map, writes_to

CPU = torch.device("cpu")
_FACTORY_NAMES = """arange as_tensor empty eye full linspace logspace ones rand randint randn
    randperm tensor tril_indices triu_indices zeros"""
_FACTORIES = {getattr(torch, name) for name in _FACTORY_NAMES.split()}
Function = TypeVar("Function", bound=Callable[..., Any])


def _is_in_use(kind: str) -> bool:
    """Without starting it, which takes seconds and forbids a later fork."""
    if kind == "mps":
        return torch.backends.mps.is_available() and torch.mps.current_allocated_memory() > 0
    is_initialized = getattr(getattr(torch, kind, None), "is_initialized", None)
    return is_initialized is not None and is_initialized()


def accelerators_in_use() -> list[torch.device]:
    return [
        torch.device(kind, index)
        for kind in ("cuda", "xpu", "mps", plug_in_device_kind())
        if _is_in_use(kind)
        for index in range(torch.get_device_module(kind).device_count())
    ]


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda"):  # asking each GPU would take memory on all of them
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


class _MovingToCpu(TorchFunctionMode):
    """Every operation gets copies of the tensors on devices of one `kind`, and makes none there."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self._kind = kind
        self._copies = WeakTensorKeyDictionary()  # so that a recording sees one constant as one

    def _moved(self, item: Any) -> Any:
        if type(item) in (tuple, list):
            return type(item)(map(self._moved, item))
        if isinstance(item, torch.device | str):
            return CPU if str(item).partition(":")[0] == self._kind else item
        if not isinstance(item, Tensor) or item.is_cpu or item.device.type != self._kind:
            return item
        if item not in self._copies or self._copies[item][0] != writes_to(item):
            self._copies[item] = writes_to(item), item.detach().cpu()
        return self._copies[item][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.device:
            return func(*args, **kwargs or {})
        kwargs = {name: self._moved(value) for name, value in (kwargs or {}).items()}
        return func(*map(self._moved, args), **kwargs)


class _IgnoringDefaultDevice(TorchFunctionMode):
    """The package's tensors are on the CPU unless it says otherwise. The user's are left alone."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES and kwargs.get("device") is None and _is_called_by_package():
            is_converted = func is torch.as_tensor and isinstance(args[0], Tensor)
            kwargs = kwargs | {"device": args[0].device if is_converted else CPU}
        return func(*args, **kwargs)


def _is_called_by_package() -> bool:
    frame = sys._getframe(1)
    while frame.f_code.co_name == "__torch_function__" and frame.f_back:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith(f"{package.NAME}.")


@contextmanager
def usable_devices() -> Iterator[None]:
    """Within this, the CPU stands in for an accelerator with no float64, such as Apple's.

    And a default device is the user's own, so it does not apply to the package's tensors.
    """
    default = torch.empty(0).device
    lacking = {d.type for d in (default, *accelerators_in_use()) if not has_float64(d)}
    with ExitStack() as modes:
        if default.type in lacking:
            modes.enter_context(CPU)
        elif default != CPU:
            modes.enter_context(_IgnoringDefaultDevice())
        for kind in lacking:
            modes.enter_context(_MovingToCpu(kind))
        yield


def on_device_of_states(function: Function) -> Function:
    """Its results go back to the device of its tensor arguments, if the CPU stood in for that."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        found = function(*args, **kwargs)
        given = next(item for item in tree_leaves((args, kwargs)) if isinstance(item, Tensor))
        if given.is_cpu or has_float64(given.device):
            return found

        def back(item: Any) -> Any:
            if not isinstance(item, Tensor):
                return item
            return (item.float() if item.dtype == torch.float64 else item).to(given.device)

        return tree_map(back, found)

    return run  # type: ignore[return-value]
