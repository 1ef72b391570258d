"""A product with a matrix that is constant along its diagonals, as a convolution.

That is how a model without a loop writes an autoregression, a filter or a delay. Only one number
for each diagonal is then worked out, and the gradient never forms the matrix either.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..rewrite import Emit, rewrite
from ..tape import Node, Tape, is_elementwise, op_name

aten = torch.ops.aten
_FEWEST_ENTRIES = 32 * 32
_BAND = 64  # outputs at a time, each band over only the terms that can be other than zero


def _windowed(a: Tensor, b: Tensor, shift: int, count: int) -> Tensor:
    """For i < count, the sum over j of a[i + j + shift] b[j], where `a` is zero beyond its ends."""
    padded, bands = torch.cat([a.new_zeros(_BAND), a, a.new_zeros(_BAND)]), []
    for top in range(0, count, _BAND):
        height = min(_BAND, count - top)
        first, end = max(0, 1 - top - height - shift), min(len(b), len(a) - top - shift)
        if first >= end:
            bands.append(a.new_zeros(height))
            continue
        start = _BAND + top + first + shift
        windows = padded[start : start + height + end - first - 1].unfold(0, end - first, 1)
        bands.append(windows @ b[first:end])
    return torch.cat(bands)


class _Windowed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, shift: int, count: int) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.shift = shift
        return _windowed(a, b, shift, count)

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (a, b), (slope,) = ctx.saved_tensors, slopes
        along_a = _windowed(slope, b.flip(0), 1 - ctx.shift - len(b), len(a))
        return along_a, _windowed(a, slope, ctx.shift, len(b)), None, None


def _convolved(
    diagonals: Tensor, x: Tensor, first: int, end: int, shape: tuple[int, ...]
) -> Tensor:
    count = len(diagonals) + 1 - x.numel()
    return _Windowed.apply(diagonals[first:end], x.flatten().flip(0), -first, count).reshape(shape)


class _Diagonals(NamedTuple):
    """Of an [n, m] matrix. Entry (i, j) is at place i - j + m - 1."""

    values: Any  # a node, a tensor or a number, which broadcasts to [n + m - 1]
    is_used: Tensor  # elsewhere it is known to be zero


class _Finder:
    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self._shape, self._length, self._device = shape, sum(shape) - 1, device
        self._lags = torch.arange(1 - shape[1], shape[0], device="cpu")
        self._all = torch.ones(self._length, dtype=torch.bool, device="cpu")
        self._found: dict[Node, _Diagonals | None] = {}
        self.nodes: list[Node] = []

    def _emit(self, like: Node, op: Any, *args: Any, **kwargs: Any) -> Node:
        self.nodes.append(Node(op, args, kwargs, (self._length,), like.dtype, like.author))
        return self.nodes[-1]

    def of(self, item: Any) -> _Diagonals | None:
        if not isinstance(item, Node | Tensor) or tuple(item.shape) in ((), (1,)):
            return _Diagonals(item, self._all)
        if tuple(item.shape) != self._shape:
            return None
        if isinstance(item, Tensor):
            is_constant = item[1:, 1:].equal(item[:-1, :-1])
            values = torch.cat([item[0].flip(0), item[1:, 0]])
            return _Diagonals(values, self._all) if is_constant else None
        if item not in self._found:
            self._found[item] = self._of_node(item)
        return self._found[item]

    def _of_node(self, node: Node) -> _Diagonals | None:
        name = op_name(node.op)
        if name == "index" and len(node.args[0].shape) == 1 == len(node.args[1]):
            places = self.of(node.args[1][0])
            taken = places and self._emit(node, node.op, node.args[0], [places.values])
            return _Diagonals(taken, self._all) if taken else None
        if name in ("tril", "triu") and (inner := self.of(node.args[0])):
            lag = -(node.args[1] if len(node.args) > 1 else node.kwargs.get("diagonal", 0))
            is_kept = self._lags >= lag if name == "tril" else self._lags <= lag
            zero = torch.zeros((), dtype=node.dtype, device=self._device)
            kept = self._emit(node, aten.where.self, is_kept.to(self._device), inner.values, zero)
            return _Diagonals(kept, inner.is_used & is_kept)
        if not is_elementwise(node) or any(isinstance(v, Node) for v in node.kwargs.values()):
            return None
        operands = [found for arg in node.args if (found := self.of(arg))]
        if len(operands) < len(node.args):
            return None
        values, is_used = [operand.values for operand in operands], self._all
        if name == "where" and all(isinstance(values[i], Tensor) for i in (0, 2)):
            is_used = self._all & (values[0] | (values[2] != 0)).cpu()
        return _Diagonals(self._emit(node, node.op, *values, **node.kwargs), is_used)


def _as_convolution(node: Node, device: torch.device) -> list[Node]:
    """The nodes that replace a product, or none."""
    if op_name(node.op) not in ("mv", "mm"):
        return []
    matrix, x = node.args
    is_turned = matrix.shape[0] == 1 and len(x.shape) == 2
    if is_turned:
        x, matrix = node.args
    is_vector = is_turned or tuple(x.shape[1:]) in ((), (1,))
    if not is_vector or not isinstance(matrix, Node) or min(matrix.shape) ** 2 < _FEWEST_ENTRIES:
        return []
    finder = _Finder(matrix.shape, device)
    if (found := finder.of(matrix)) is None or not found.is_used.any():
        return []
    values, is_used, nodes = found.values, found.is_used, finder.nodes
    if is_turned:
        nodes.append(Node(aten.flip.default, (values, [0]), {}, values.shape, values.dtype))
        values, is_used = nodes[-1], is_used.flip(0)
    places = is_used.nonzero()[:, 0].tolist()
    arguments = values, x, places[0], places[-1] + 1, node.shape
    return [*nodes, Node(_convolved, arguments, {}, node.shape, node.dtype)]


def with_convolutions(tape: Tape, device: torch.device) -> Tape | None:
    """None if there are none. The result can be run and recorded, but not batched or lowered."""
    if not any(_as_convolution(node, device) for node in tape.nodes):
        return None

    def rule(_: Node, node: Node, emit: Emit) -> Node | None:
        nodes = [*map(emit, _as_convolution(node, device))]
        return nodes[-1] if nodes else None

    return rewrite(tape, rule)
