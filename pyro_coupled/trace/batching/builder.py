"""The batched tape under construction, and its elementwise operations.

Broadcasts stay unexpanded until something needs them whole: the log of a scale shared by 1,000
rows is taken once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..tape import Node, Tape, op_name, substitute
from . import chainwise

aten = torch.ops.aten
Shape = tuple[int, ...]
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}


@dataclass(frozen=True)
class Batched:
    """A node of shape [*node.shape, n], which stands for its broadcast to [*shape, n]."""

    node: Node
    shape: Shape


def _collapsed(constant: Tensor) -> Tensor:
    """The smallest tensor that broadcasts to `constant`."""
    if constant.numel() > 1 and not constant.is_meta:
        first = constant[(0,) * constant.dim()]
        return first if bool((constant == first).all()) else chainwise.unexpanded(constant)
    return constant.reshape(()) if constant.numel() == 1 else constant


def _broadcast(shapes: Sequence[Shape]) -> Shape:
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return tuple(0 if 0 in sizes else max(sizes) for sizes in zip(*padded, strict=True))


def stored_shape(item: Any) -> Shape:
    if isinstance(item, Batched):
        return item.node.shape
    return tuple(_collapsed(item).shape) if isinstance(item, Tensor) else ()


class Builder:
    def __init__(self, tape: Tape) -> None:
        self.nodes: list[Node] = []
        self.inputs = [Node(None, shape=node.shape, dtype=node.dtype) for node in tape.inputs]
        self.values: dict[Node, Any] = {
            old: Batched(new, old.shape) for old, new in zip(tape.inputs, self.inputs, strict=True)
        }

    def emit(self, op: Any, args: Sequence[Any], shape: Shape, dtype: Any, **kwargs: Any) -> Node:
        self.nodes.append(Node(op, tuple(args), kwargs, shape, dtype))
        return self.nodes[-1]

    def like(self, node: Node, op: Any, /, *args: Any, **kwargs: Any) -> Batched:
        """An operation whose result is `node` for every chain."""
        self.nodes.append(Node(op, args, kwargs, node.shape, node.dtype))
        return Batched(self.nodes[-1], node.shape)

    def value(self, item: Any) -> Any:
        return self.values[item] if isinstance(item, Node) else item

    def whole(self, item: Batched | Tensor) -> Node:
        """`item` at its full shape, once for each chain."""
        if isinstance(item, Tensor):
            return self.emit(
                chainwise.repeat, (item, self.inputs[0]), tuple(item.shape), item.dtype
            )
        if item.node.shape == item.shape:
            return item.node
        return self.emit(
            aten.expand.default, (item.node, [*item.shape, -1]), item.shape, item.node.dtype
        )

    def elementwise(self, op: Any, args: Any, kwargs: Any, shape: Shape, dtype: Any) -> Batched:
        kept = None if kwargs else _unchanged_operand(op_name(op), args)
        if isinstance(kept, Batched) and kept.node.dtype == dtype:
            return Batched(kept.node, shape)

        def operand(item: Any) -> Any:
            if isinstance(item, Tensor):
                item = _collapsed(item)
                return item[..., None] if item.dim() else item
            return item.node if isinstance(item, Batched) else item

        stored = _broadcast([stored_shape(item) for item in (*args, *kwargs.values())])
        operands, options = substitute((args, kwargs), operand)
        self.nodes.append(Node(op, tuple(operands), options, stored, dtype))
        return Batched(self.nodes[-1], shape)

    def reshaped(self, x: Batched, shape: Shape) -> Batched:
        stored, source = shape, x.node
        if [s for s in x.shape if s != 1] == [s for s in shape if s != 1]:
            padded = (1,) * (len(x.shape) - len(source.shape)) + source.shape
            sizes = iter(p for p, s in zip(padded, x.shape, strict=True) if s != 1)
            stored = tuple(1 if s == 1 else next(sizes) for s in shape)
        else:
            source = self.whole(x)
        if stored != (1,) * (len(stored) - len(source.shape)) + source.shape:
            source = self.emit(aten.reshape.default, (source, [*stored, -1]), stored, source.dtype)
        return Batched(source, shape)


def _unchanged_operand(name: str, args: Sequence[Any]) -> Any:
    """The operand that is also the result, as in x + 0."""
    if name == "where":
        return args[1] if _equals(args[0], 1) else args[2] if _equals(args[0], 0) else None
    if name in _NEUTRAL and _equals(args[1], _NEUTRAL[name]):
        return args[0]
    if name in ("add", "mul") and len(args) == 2 and _equals(args[0], _NEUTRAL[name]):
        return args[1]
    if name == "bitwise_and" and all(_is_boolean(arg) for arg in args):
        return args[1] if _equals(args[0], 1) else args[0] if _equals(args[1], 1) else None
    return None


def _is_boolean(item: Any) -> bool:
    return getattr(getattr(item, "node", item), "dtype", None) == torch.bool


def _equals(constant: Any, number: int) -> bool:
    if isinstance(constant, Tensor):
        constant = _collapsed(constant)
        return constant.dim() == 0 and not constant.is_meta and constant.item() == number
    return not isinstance(constant, Batched) and constant == number
