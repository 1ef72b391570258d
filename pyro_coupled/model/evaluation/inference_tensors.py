"""Differentiating a function of data that were made under `torch.inference_mode`."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...base.randomness import Value
from ...trace.tape import substitute


class _CopyingInferenceTensors(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = substitute(
            (args, kwargs or {}),
            lambda x: x.clone() if isinstance(x, Tensor) and x.is_inference() else x,
        )
        return func(*args, **kwargs)


def with_ordinary_tensors(run: Callable[[], Value]) -> Value:
    """Autograd refuses data that were made under `torch.inference_mode`, but takes copies."""
    try:
        return run()
    except RuntimeError as error:
        if "Inference tensors cannot be saved" not in str(error):
            raise
    with _CopyingInferenceTensors():
        return run()
