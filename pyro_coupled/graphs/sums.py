"""Batched sums, which move inside additions and constant factors to act on fewer numbers."""

import math
from typing import Any

import torch

from .builder import Batched, Builder, Shape, stored_shape
from .tape import Node, op_name

aten = torch.ops.aten
_DEEPEST = 20


def summed(build: Builder, node: Node, x: Batched, dims: Any = None, *_: Any, **__: Any) -> Any:
    if x.node.dtype != node.dtype or 0 in x.shape:
        return None
    over = {dim % len(x.shape) for dim in dims} if dims and x.shape else range(len(x.shape))
    return build.reshaped(_total(build, node.args[0], x.shape, set(over), node.dtype), node.shape)


def _total(
    build: Builder, item: Any, shape: Shape, dims: set[int], dtype: Any, depth: int = 0
) -> Any:
    """The sum over `dims` of `item` broadcast to `shape`, keeping those dimensions."""
    kept = tuple(1 if dim in dims else size for dim, size in enumerate(shape))
    if not isinstance(item, Node):
        constant = torch.as_tensor(item, dtype=dtype).expand(shape)
        return constant.sum(sorted(dims), keepdim=True) if dims else constant

    def varying(operand: Any) -> list[int]:
        stored = stored_shape(build.value(operand))
        offset = len(shape) - len(stored)
        return [d - offset for d in sorted(dims) if d >= offset and stored[d - offset] != 1]

    name, source = op_name(item.op), build.values[item].node
    uniform = all(getattr(a, "dtype", dtype) == dtype for a in item.args) and not item.kwargs
    if varying(item) and build.readers[item] == 1 and uniform and depth < _DEEPEST:
        inside: list[int] = []
        if name == "neg" or name in ("mul", "div") and not varying(item.args[1]):
            inside = [0]
        elif name == "mul" and not varying(item.args[0]):
            inside = [1]
        elif name in ("add", "sub") and len(item.args) == 2:
            inside = [0, 1]
        if inside:
            args = [
                _total(build, a, shape, dims, dtype, depth + 1) if i in inside else build.value(a)
                for i, a in enumerate(item.args)
            ]
            op = item.op.overloadpacket.Tensor if len(args) > 1 else item.op
            return build.elementwise(op, args, {}, kept, dtype)
    copies = math.prod(shape[dim] for dim in dims)
    if along := varying(item):
        copies //= math.prod(source.shape[dim] for dim in along)
        stored = tuple(1 if dim in along else size for dim, size in enumerate(source.shape))
        if math.prod(stored) == 1:
            source = build.emit(aten.sum.dim_IntList, (source, [*range(len(stored))]), (), dtype)
        else:
            source = build.emit(aten.sum.dim_IntList, (source, along, True), stored, dtype)
    return build.elementwise(aten.mul.Tensor, (Batched(source, kept), copies), {}, kept, dtype)
