"""Data that torch does not take as they are: arrays and pandas objects."""

from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.errors import ModelError
from ...trace.tape import substitute

_SAME_NAME = """add subtract multiply divide matmul negative maximum minimum less less_equal greater
    greater_equal not_equal floor_divide remainder bitwise_and bitwise_or bitwise_xor exp expm1 log
    log1p sqrt square absolute sin cos tanh logaddexp"""
_OF_UFUNC = {getattr(np, name): getattr(torch, name) for name in _SAME_NAME.split()}
_OF_UFUNC |= {np.power: torch.pow, np.equal: torch.eq}


def _tensor_of(array: Any) -> Tensor:
    """A copy, since torch can share no array that is reversed or read-only."""
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def observation(name: str, value: Any) -> tuple[Tensor, Tensor | None]:
    """As a tensor; and which entries were seen, if a masked array hides some."""
    try:
        if hasattr(value, "to_numpy"):
            value = value.to_numpy()
        if np.ma.is_masked(value):
            numbers = value if value.dtype.kind == "f" else value.astype(float)
            return _tensor_of(numbers.filled(np.nan)), _tensor_of(~np.ma.getmaskarray(value))
        return _tensor_of(value) if isinstance(value, np.ndarray) else torch.as_tensor(value), None
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"The observations at site {name!r} are not an array of numbers ({error}). Convert "
            "them to a tensor, and mark any that are missing with `obs_mask`."
        ) from None


def _operand(item: Any) -> Tensor | float | None:
    """A NumPy scalar is a plain number, so that it leaves a tensor's dtype alone."""
    if isinstance(item, np.ndarray):
        return _tensor_of(item) if type(item) is np.ndarray and item.dtype.kind in "biuf" else None
    item = item.item() if isinstance(item, np.generic) else item
    return item if isinstance(item, Tensor | int | float) else None


def _ufunc(tensor: Tensor, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    """NumPy calls this for `array * tensor` and its like."""
    operands: list[Any] = [*map(_operand, inputs)]
    is_plain_call = ufunc in _OF_UFUNC and method == "__call__" and not options
    if is_plain_call and not any(x is None for x in operands):
        dtype = torch.result_type(operands[0], operands[-1])
        return _OF_UFUNC[ufunc](
            *(torch.as_tensor(x, dtype=dtype, device=tensor.device) for x in operands)
        )
    arrays, plain_options = substitute(
        (inputs, options), lambda x: np.asarray(x) if isinstance(x, Tensor) else x
    )
    found = getattr(ufunc, method)(*arrays, **plain_options)
    if method != "__call__" or "out" in options or isinstance(found, np.ma.MaskedArray):
        return found
    return substitute(found, lambda x: _tensor_of(np.asarray(x)))


@contextmanager
def arrays_as_tensors() -> Iterator[None]:
    """Arithmetic between an array and a tensor stays in torch, where it can be recorded.

    No torch mode sees such a call, so NumPy's own protocol is lent to `Tensor` for the while.
    """
    is_lent = not hasattr(Tensor, "__array_ufunc__")
    if is_lent:
        Tensor.__array_ufunc__ = _ufunc  # type: ignore[attr-defined]
    try:
        yield
    finally:
        if is_lent:
            del Tensor.__array_ufunc__  # type: ignore[attr-defined]


@contextmanager
def pandas_errors_explained() -> Iterator[None]:
    """Pandas cannot hold a tensor or index one, and its errors do not say so."""
    try:
        yield
    except (TypeError, KeyError) as error:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
        if any(module.startswith("pandas.") for module in modules):
            error.add_note(
                "A pandas object can be a site's `obs`, but cannot be combined with a tensor or "
                "index one. If this line does that, use the object's `.to_numpy()`."
            )
        raise
