"""Turning a tape written for one chain into a tape for any number of chains.

The chains become the last dimension, so every operation vectorises across them however small the
model's own dimensions are. Broadcasts stay unexpanded until something needs them whole: the log of
a scale shared by 1,000 rows is taken once. An operation with no rule here goes through `vmap`.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import chainwise
from .tape import Node, Tape, flatten, op_name, substitute

aten = torch.ops.aten
Shape = tuple[int, ...]
_ELEMENTWISE = {"_to_copy", "masked_fill", "softplus", "softplus_backward", "floor_divide"}
_OVERWRITING = set("add sub mul div neg pow exp log log1p sqrt sigmoid tanh abs".split())
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}
_DIMENSION_ARGUMENTS = {
    **dict.fromkeys(
        "select slice cumsum cumprod _softmax _log_softmax amax amin logsumexp flip unbind all any "
        "prod max min argmax argmin logcumsumexp".split(),
        (1,),
    ),
    "split_with_sizes": (2,),
    "split": (2,),
    "transpose": (1, 2),
}


@dataclass(frozen=True)
class _Batched:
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


def _stored_shape(item: Any) -> Shape:
    if isinstance(item, _Batched):
        return item.node.shape
    return tuple(_collapsed(item).shape) if isinstance(item, Tensor) else ()


class _Batcher:
    def __init__(self, tape: Tape) -> None:
        self.nodes: list[Node] = []
        self.inputs = [Node(None, shape=node.shape, dtype=node.dtype) for node in tape.inputs]
        self.values: dict[Node, Any] = {
            old: _Batched(new, old.shape) for old, new in zip(tape.inputs, self.inputs, strict=True)
        }
        self.readers = Counter(parent for node in tape.nodes for parent in node.parents())
        self.readers.update(output for output in tape.outputs if isinstance(output, Node))
        self.rules: dict[str, Callable[..., Any]] = {
            **dict.fromkeys(("reshape", "unsqueeze", "squeeze"), self.reshape),
            **dict.fromkeys(_DIMENSION_ARGUMENTS, self.along_dimensions),
            **dict.fromkeys(("mv", "mm"), self.matmul),
            **dict.fromkeys(("cat", "stack"), self.concatenate),
            **dict.fromkeys(("select_backward", "slice_backward"), self.embed),
            **dict.fromkeys(("t", "permute"), self.permute),
            "expand": lambda node, x, *_, **__: _Batched(x.node, node.shape),
            "sum": self.sum,
            "index": self.index,
            "index_put": self.index_put,
            "gather": self.gather,
            "scatter_add": self.gather,
            "constant_pad_nd": self.pad,
            "bmm": self.with_shared_matrix,
            "linalg_solve_triangular": self.with_shared_matrix,
        }

    def emit(self, op: Any, args: Sequence[Any], shape: Shape, dtype: Any, **kwargs: Any) -> Node:
        self.nodes.append(Node(op, tuple(args), kwargs, shape, dtype))
        return self.nodes[-1]

    def like(self, node: Node, op: Any, *args: Any, **kwargs: Any) -> _Batched:
        """An operation whose result is `node` for every chain."""
        self.nodes.append(Node(op, args, kwargs, node.shape, node.dtype))
        return _Batched(self.nodes[-1], node.shape)

    def value(self, item: Any) -> Any:
        return self.values[item] if isinstance(item, Node) else item

    def whole(self, item: _Batched | Tensor) -> Node:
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

    def convert(self, node: Node) -> Any:
        args, kwargs = substitute((node.args, node.kwargs), self.value)
        if node.op is operator.getitem:
            return self.like(node, operator.getitem, args[0].node, args[1])
        name = op_name(node.op)
        if name in _ELEMENTWISE or torch.Tag.pointwise in node.op.tags and node.dtype is not None:
            return self.elementwise(node.op, args, kwargs, node.shape, node.dtype)
        if name in self.rules:
            result = self.rules[name](node, *args, **kwargs)
            if result is not None:
                return result
        mapped = substitute((args, kwargs), lambda item: isinstance(item, _Batched))
        args, kwargs = substitute(
            (args, kwargs), lambda item: self.whole(item) if isinstance(item, _Batched) else item
        )
        return self.like(
            node, chainwise.Mapped(node.op, tuple(flatten(mapped[0]))), *args, **kwargs
        )

    def elementwise(self, op: Any, args: Any, kwargs: Any, shape: Shape, dtype: Any) -> _Batched:
        kept = None if kwargs else _unchanged_operand(op_name(op), args)
        if isinstance(kept, _Batched) and kept.node.dtype == dtype:
            return _Batched(kept.node, shape)

        def operand(item: Any) -> Any:
            if isinstance(item, Tensor):
                item = _collapsed(item)
                return item[..., None] if item.dim() else item
            return item.node if isinstance(item, _Batched) else item

        stored = _broadcast([_stored_shape(item) for item in (*args, *kwargs.values())])
        operands, options = substitute((args, kwargs), operand)
        self.nodes.append(Node(op, tuple(operands), options, stored, dtype))
        return _Batched(self.nodes[-1], shape)

    def reshape(self, node: Node, x: _Batched, *_: Any) -> _Batched | None:
        if 0 in node.shape:
            return None
        stored, source = node.shape, x.node
        if [s for s in x.shape if s != 1] == [s for s in node.shape if s != 1]:
            padded = (1,) * (len(x.shape) - len(source.shape)) + source.shape
            sizes = iter(p for p, s in zip(padded, x.shape, strict=True) if s != 1)
            stored = tuple(1 if s == 1 else next(sizes) for s in node.shape)
        else:
            source = self.whole(x)
        if stored != (1,) * (len(stored) - len(source.shape)) + source.shape:
            source = self.emit(aten.reshape.default, (source, [*stored, -1]), stored, node.dtype)
        return _Batched(source, node.shape)

    def along_dimensions(self, node: Node, x: Any, *rest: Any, **kwargs: Any) -> _Batched | None:
        name, rank, args = op_name(node.op), len(x.shape), [None, *rest]
        if name in ("all", "any") and not rest and x.node.dtype == torch.bool:
            if not x.node.shape:
                return _Batched(x.node, ())
            return self.like(node, getattr(aten, name).dims, x.node, [*range(len(x.node.shape))])
        if name in ("unbind", "split", "split_with_sizes"):
            args += [0] * (_DIMENSION_ARGUMENTS[name][0] + 1 - len(args))
        for place in _DIMENSION_ARGUMENTS[name]:
            if rank == 0 or place >= len(args) or args[place] in (None, []):
                return None
            args[place] = substitute(args[place], lambda dim: dim % rank)
        return self.like(node, node.op, self.whole(x), *args[1:], **kwargs)

    def permute(self, node: Node, x: _Batched, dims: Sequence[int] | None = None) -> _Batched:
        rank = len(x.shape)
        order = [dim % rank for dim in dims] if dims else [*reversed(range(rank))]
        return self.like(node, aten.permute.default, self.whole(x), [*order, rank])

    def sum(self, node: Node, x: _Batched, dims: Any = None, *_: Any, **kwargs: Any) -> Any:
        if x.node.dtype != node.dtype or 0 in x.shape:
            return None
        summed = {dim % len(x.shape) for dim in dims} if dims and x.shape else range(len(x.shape))
        total = self.total(node.args[0], x.shape, set(summed), node.dtype)
        return self.reshape(node, total)

    def total(self, item: Any, shape: Shape, dims: set[int], dtype: Any, depth: int = 0) -> Any:
        """The sum over `dims` of `item` broadcast to `shape`, keeping those dimensions.

        The sum moves inside additions and constant factors, which then act on the total alone.
        """
        kept = tuple(1 if dim in dims else size for dim, size in enumerate(shape))
        if not isinstance(item, Node):
            constant = torch.as_tensor(item, dtype=dtype).expand(shape)
            return constant.sum(sorted(dims), keepdim=True) if dims else constant

        def varying(operand: Any) -> list[int]:
            stored = _stored_shape(self.value(operand))
            offset = len(shape) - len(stored)
            return [d - offset for d in sorted(dims) if d >= offset and stored[d - offset] != 1]

        name, source = op_name(item.op), self.values[item].node
        uniform = all(getattr(a, "dtype", dtype) == dtype for a in item.args) and not item.kwargs
        if varying(item) and self.readers[item] == 1 and uniform and depth < 20:
            inside: list[int] = []
            if name == "neg" or name in ("mul", "div") and not varying(item.args[1]):
                inside = [0]
            elif name == "mul" and not varying(item.args[0]):
                inside = [1]
            elif name in ("add", "sub") and len(item.args) == 2:
                inside = [0, 1]
            if inside:
                args = [
                    self.total(a, shape, dims, dtype, depth + 1) if i in inside else self.value(a)
                    for i, a in enumerate(item.args)
                ]
                return self.elementwise(
                    item.op.overloadpacket.Tensor if len(args) > 1 else item.op,
                    args,
                    {},
                    kept,
                    dtype,
                )
        copies = math.prod(shape[dim] for dim in dims)
        if along := varying(item):
            copies //= math.prod(source.shape[dim] for dim in along)
            stored = tuple(1 if dim in along else size for dim, size in enumerate(source.shape))
            if math.prod(stored) == 1:
                source = self.emit(aten.sum.dim_IntList, (source, [*range(len(stored))]), (), dtype)
            else:
                source = self.emit(aten.sum.dim_IntList, (source, along, True), stored, dtype)
        return self.elementwise(aten.mul.Tensor, (_Batched(source, kept), copies), {}, kept, dtype)

    def matmul(self, node: Node, a: Any, b: Any) -> _Batched | None:
        if isinstance(a, Tensor):
            return self.like(node, chainwise.multiply_left, a, self.whole(b))
        if isinstance(b, Tensor):
            matrix = b.T if b.dim() == 2 else b
            return self.like(node, torch.matmul, matrix, self.whole(a))
        return None

    def concatenate(self, node: Node, parts: list[Any], dim: int = 0) -> _Batched:
        wholes = [self.whole(part) for part in parts if part.shape != (0,)]
        return self.like(node, node.op, wholes, dim % len(node.shape))

    def embed(self, node: Node, x: _Batched, shape: list[int], dim: int, *place: int) -> _Batched:
        where = (slice(None),) * (dim % len(shape)) + (slice(*place) if place[1:] else place[0],)
        return self.like(node, chainwise.embed, self.whole(x), shape, where)

    def index(self, node: Node, x: Any, indices: list[Any]) -> _Batched | None:
        if not any(isinstance(index, _Batched) for index in indices):
            return self.like(node, node.op, self.whole(x), indices)
        if len(indices) == 1 and 0 not in node.shape:
            table = x if isinstance(x, Tensor) else self.whole(x)
            function = chainwise.look_up if isinstance(x, Tensor) else chainwise.look_up_own
            return self.like(node, function, table, self.whole(indices[0]))
        return None

    def index_put(self, node: Node, x: Any, indices: list[Any], new: Any, add: bool = False) -> Any:
        if len(indices) > 1 or not isinstance(indices[0], Tensor) or indices[0].dtype != torch.long:
            return None
        shape = (*indices[0].shape, *node.shape[1:])
        if len(new.shape) > len(shape):
            return None
        new = new.expand(shape) if isinstance(new, Tensor) else _Batched(new.node, shape)
        places = indices[0].flatten() % node.shape[0]
        return self.like(node, chainwise.write, self.whole(x), places, self.whole(new), add)

    def gather(self, node: Node, x: Any, dim: int, *others: Any, **_: Any) -> _Batched | None:
        if not all(item.shape for item in (node, x, *others)):
            return None
        return self.like(node, node.op, self.whole(x), dim % len(x.shape), *map(self.whole, others))

    def pad(self, node: Node, x: _Batched, widths: list[int], *fill: Any) -> _Batched:
        return self.like(node, node.op, self.whole(x), [0, 0, *widths], *fill)

    def with_shared_matrix(self, node: Node, a: Any, b: Any, **kwargs: Any) -> _Batched | None:
        """Under `vmap` the matrix would be copied for every chain."""
        if not isinstance(a, Tensor) or not kwargs.get("left", True):
            return None
        wide = self.emit(torch.flatten, (self.whole(b), -2), b.shape, node.dtype)
        result = self.emit(node.op, (a, wide), node.shape, node.dtype, **kwargs)
        return self.like(node, aten.reshape.default, result, [*node.shape, -1])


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
    return not isinstance(constant, _Batched) and constant == number


def batch(tape: Tape) -> Tape:
    """The same computation on inputs and outputs that have the chains as a last dimension.

    A node's `shape` stays that of one chain. All floating-point tensors must share one dtype.
    """
    batcher = _Batcher(tape)
    for node in tape.nodes:
        batcher.values[node] = batcher.convert(node)
    outputs = [batcher.whole(batcher.value(output)) for output in tape.outputs]
    return Tape(batcher.inputs, batcher.nodes, [*outputs]).pruned()


def reusing_memory(tape: Tape) -> Tape:
    """A batched tape whose elementwise operations overwrite an operand that is no longer needed.

    Long elementwise chains are limited by the cache, and this keeps them inside it.
    """
    last_reader = {parent: node for node in tape.nodes for parent in node.parents()}
    shared = {output for output in tape.outputs if isinstance(output, Node)}
    for node in tape.nodes:
        if op_name(node.op) not in _OVERWRITING and op_name(node.op) not in ("sum", "cat", "stack"):
            shared.update(node.parents())  # the result may be a view of them
    for node in tape.nodes:
        if op_name(node.op) in _OVERWRITING and not node.kwargs and math.prod(node.shape) > 1:
            for parent in node.parents():
                fresh = op_name(parent.op) in _OVERWRITING or parent.op is chainwise.multiply_left
                fits = (parent.shape, parent.dtype) == (node.shape, node.dtype)
                if fresh and fits and last_reader[parent] is node and parent not in shared:
                    node.kwargs = {"out": parent}
                    break
    return tape
