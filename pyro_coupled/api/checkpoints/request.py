"""What the user asked for, as plain values that a checkpoint stores and compares.

Stored checkpoints hold these names and values, so they may be added to but never changed.
"""

import dis
import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.torch_internals import tree_leaves, tree_map
from ..kernels.kernel import Blueprint


def _digest(value: Any) -> str:
    """Of an array or a plain value. Other objects are judged by what the model does with them."""
    content: Any = b""
    if isinstance(value, Tensor):
        if value.layout == torch.strided:
            content = value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data
    elif isinstance(value, np.generic):
        content = repr(value.item()).encode()
    elif isinstance(value, bool | int | float | str | None):
        content = repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        content = value.tobytes()
    return hashlib.sha256(content).hexdigest()


def _joint(digests: list[str]) -> str:
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _constants(function: Any) -> Iterator[Any]:
    """A function's literals and defaults, and the outer variables that it reads but never sets."""
    if isinstance(function, partial):
        yield from (*function.args, *function.keywords.values())
        function = function.func
    if not isinstance(function, FunctionType):
        return
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    steps = [(step.opname, step.argval) for step in _instructions(function.__code__)]
    yield from (value for op, value in steps if op in ("LOAD_CONST", "LOAD_SMALL_INT"))
    outer = {name: function.__globals__.get(name) for op, name in steps if op == "LOAD_GLOBAL"}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            outer[name] = cell.cell_contents
    assigned = {name for op, name in steps if op in ("STORE_GLOBAL", "STORE_DEREF")}
    yield from (value for name, value in outer.items() if name not in assigned)


def _constants_digest(function: Any, *kinds: type) -> str:
    """Probes can miss a moved threshold, or one changed row among millions. This cannot."""
    values = (v for v in _constants(function) if isinstance(v, kinds) and not isinstance(v, bool))
    return _joint(sorted({_digest(value) for value in values}))


def _plain(option: Any) -> Any:
    return _digest(option) if isinstance(option, Tensor) else option


def describe(
    kernel: Blueprint, functions: Mapping[str, Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    source, arrays = kernel.source, (Tensor, np.ndarray)
    densities = (f for f in (source.model, source.potential_fn, source.log_prob) if f is not None)
    arguments = tree_leaves((args, sorted(kwargs.items())))
    return {
        "kernel": tree_map(_plain, kernel.options),
        "data": _joint([_digest(leaf) for leaf in arguments]),
        "model or data": [_constants_digest(density, *arrays) for density in densities],
        "functions": [
            [name, _constants_digest(function, int, float, *arrays)]
            for name, function in functions.items()
        ],
    }
