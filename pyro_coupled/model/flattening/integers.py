"""Integer data that single precision cannot hold, which is any beyond 2²⁴."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...trace.recording.recorder import is_readable
from ...trace.tape import flatten, substitute

_CASTS = {"to", "type", "type_as", "float", "tensor", "as_tensor"}
_WIDE = (torch.int32, torch.int64, torch.float64)
_EVERY_INTEGER, _EVERY_DOUBLE = 2**24, 2**53  # up to these fits in single and in double precision


def _is_count(number: float) -> bool:
    """A float of few digits, such as 1e12, is more likely the scale of a vague prior."""
    is_meant = isinstance(number, int) or number.is_integer() and float(f"{number:.7g}") != number
    return is_meant and _EVERY_INTEGER < abs(number) < _EVERY_DOUBLE


def _large_integers(source: Any) -> Tensor | None:
    if not isinstance(source, Tensor):
        numbers = [*flatten(source)]
        are_large = all(type(n) in (int, float) for n in numbers) and any(map(_is_count, numbers))
        return torch.tensor(source, dtype=torch.float64) if are_large else None
    if (
        source.dtype not in _WIDE
        or source.is_meta
        or source.requires_grad
        or not is_readable(source)
    ):
        return None
    exact = source.double()
    are_integers = (exact == exact.round()).all() and (exact.abs() < _EVERY_DOUBLE).all()
    return exact if are_integers and (exact.abs() > _EVERY_INTEGER).any() else None


def _in_one_dtype(name: str, arguments: Any) -> Any:
    """Double precision, or that of the tensor which is written to."""
    writes = name == "__setitem__" or name.endswith("_") and not name.endswith("__")
    dtype = arguments[0][0].dtype if writes else torch.float64

    def cast(item: Any) -> Any:
        return item.to(dtype) if isinstance(item, Tensor) and item.is_floating_point() else item

    return substitute(arguments, cast)


class KeepingDigits(TorchFunctionMode):
    """Gives double precision where a cast to single would change an integer.

    An operation that refuses mixed dtypes, as a matrix product does, then gets doubles throughout.
    """

    has_widened = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        try:
            result = func(*args, **kwargs)
        except RuntimeError:
            tensors = (x for x in flatten((args, [*kwargs.values()])) if isinstance(x, Tensor))
            if not self.has_widened or not {torch.float32, torch.float64} <= {
                x.dtype for x in tensors
            }:
                raise
            args, kwargs = _in_one_dtype(name, (args, kwargs))
            return func(*args, **kwargs)
        if name in _CASTS and args and getattr(result, "dtype", None) == torch.float32:
            exact = _large_integers(args[0])
            if exact is not None and not (exact := exact.to(result.device)).equal(result.double()):
                self.has_widened = True
                return exact
        return result
