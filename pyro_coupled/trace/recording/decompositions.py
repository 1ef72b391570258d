"""Equivalent forms of operations that would otherwise stop a recording or batch badly."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tape import flatten

aten = torch.ops.aten


def _stacked(part: Any) -> Any:
    if isinstance(part, list | tuple) and any(isinstance(item, Tensor) for item in flatten(part)):
        return torch.stack([torch.as_tensor(_stacked(item)) for item in part])
    return part


def _looked_up(tensor: Tensor, dim: int, place: Tensor) -> Tensor:
    return aten.index.Tensor(tensor.movedim(dim, 0), [place])


def index_with_tensors(
    tensor: Tensor, index: Any, select: Callable[[Tensor, int, Tensor], Tensor] = _looked_up
) -> Tensor:
    """`tensor[index]`, without reading scalar integer tensors in Python as torch would."""
    # Torch reads a list of tensors as a tuple.
    parts = [_stacked(part) for part in (index if isinstance(index, tuple | list) else [index])]

    def width(part: Any) -> int:
        if isinstance(part, Tensor) and part.dtype == torch.bool:
            return part.dim()
        return 0 if part is None or part is Ellipsis else 1

    dim, rest = 0, []
    skipped = tensor.dim() - sum(map(width, parts))
    for part in parts:
        if isinstance(part, Tensor) and part.dim() == 0 and part.dtype != torch.bool:
            tensor = select(tensor, dim, part)
        else:
            rest.append(part)
            dim += skipped if part is Ellipsis else width(part)
    return tensor[tuple(rest)]


def assign_with_tensors(tensor: Tensor, index: Any, value: Any) -> None:
    """`tensor[index] = value`, likewise."""
    places = torch.arange(tensor.numel(), device=tensor.device).view(tensor.shape)
    cells = index_with_tensors(places, index)
    new = torch.as_tensor(value, dtype=tensor.dtype, device=tensor.device)
    new = new.reshape(new.shape[max(0, new.dim() - cells.dim()) :]).expand(cells.shape)
    written = tensor.flatten().scatter(0, cells.flatten(), new.flatten())
    tensor.copy_(written.view(tensor.shape))


def assign_if(tensor: Tensor, condition: Tensor, value: Any) -> None:
    """`tensor[condition] = value` for a scalar condition, likewise."""
    tensor.copy_(torch.where(condition, torch.as_tensor(value).to(tensor), tensor))


def one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    count = num_classes if num_classes >= 0 else int(tensor.max()) + 1
    return (tensor[..., None] == torch.arange(count, device=tensor.device)).long()


class _Determinant(NamedTuple):
    sign: Tensor
    logabsdet: Tensor


def _signed_log_determinant(matrix: Tensor) -> _Determinant:
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    diagonal = factors.diagonal(0, -2, -1)
    swapped = pivots != torch.arange(1, matrix.shape[-1] + 1, device=matrix.device)
    sign = torch.where(swapped, -diagonal, diagonal).detach().sign().prod(-1)
    return _Determinant(sign, diagonal.abs().log().sum(-1))


def determinant(name: str, matrix: Tensor) -> Any:
    """Torch's own derivatives of these assume the memory layout of the recorded call."""
    both = _signed_log_determinant(matrix)
    if name.endswith("slogdet"):
        return both
    return both[0].log() + both[1] if name == "logdet" else both[0] * both[1].exp()


def distances(x1: Tensor, x2: Tensor, p: float = 2.0, *_: Any, **__: Any) -> Any:
    """`torch.cdist`, whose slope is zero between equal points."""
    gaps = x1[..., :, None, :] - x2[..., None, :, :]
    return torch.linalg.vector_norm(gaps, p, -1) if p in (1, 2) else NotImplemented


def convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Any:
    """`torch.conv1d`, as products with sliding windows."""
    if isinstance(padding, str):
        return NotImplemented
    (stride,), (padding,), (dilation,) = map(flatten, (stride, padding, dilation))
    padded = torch.nn.functional.pad(input, (padding, padding))
    windows = padded.unfold(-1, dilation * (weight.shape[-1] - 1) + 1, stride)[..., ::dilation]
    windows = windows.unflatten(-3, (groups, 1, -1))  # [..., groups, 1, in, places, taps]
    products = windows * weight.unflatten(0, (groups, -1))[..., None, :]
    out = products.sum((-3, -1)).flatten(-3, -2)
    return out if bias is None else out + bias[:, None]


def _masked_write(
    tensor: Tensor, indices: list[Any], value: Tensor, accumulate: bool = False
) -> Any:
    *skipped, mask = indices
    if accumulate or any(i is not None for i in skipped) or mask.dtype != torch.bool:
        return NotImplemented
    rest = tensor.dim() - len(skipped) - mask.dim()
    if math.prod(value.shape[: max(0, value.dim() - rest)]) != 1:
        return NotImplemented
    mask = mask.reshape((*mask.shape, *[1] * rest))
    value = value.reshape(value.shape[max(0, value.dim() - rest) :])
    return torch.where(mask, value.to(tensor), tensor)


def _index_fill(tensor: Tensor, dim: int, index: Tensor, value: Tensor) -> Tensor:
    """Under `vmap` every chain would get the first chain's value."""
    chosen = torch.zeros_like(tensor, dtype=torch.bool).index_fill(dim, index, True)
    return torch.where(chosen, value.to(tensor), tensor)


def _logistic_loss(
    logits: Tensor, target: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or pos_weight is not None or reduction != 0:
        return NotImplemented
    return aten.softplus.default(logits, 1.0, 37.0) - target * logits


def _add_product(base: Tensor, a: Tensor, b: Tensor, *, beta: float = 1, alpha: float = 1) -> Any:
    return base + a @ b if beta == alpha == 1 else NotImplemented


def _log_sigmoid(tensor: Tensor) -> tuple[Tensor, Tensor]:
    return -aten.softplus.default(-tensor, 1.0, 37.0), (-tensor.abs()).exp()


DECOMPOSITIONS: dict[Any, Callable[..., Any]] = {
    aten.index_put.default: _masked_write,
    aten.binary_cross_entropy_with_logits.default: _logistic_loss,
    aten.log_sigmoid_forward.default: _log_sigmoid,
    aten.masked_fill.Tensor: lambda x, mask, value: torch.where(mask, value.to(x), x),
    aten.index_fill.int_Tensor: _index_fill,
    aten.dot.default: lambda a, b: (a * b).sum(),
    aten.addmm.default: _add_product,
    aten.addmv.default: _add_product,
}
