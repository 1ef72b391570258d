"""A tape without complex numbers, which neither the engine nor a rule for batching has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..recording.recorder import record
from ..tape import COPIES, Node, Tape, flatten, op_name, substitute
from . import fourier
from .fourier import Pair

# Each part of the result comes from the same part of the operands.
_LINEAR = COPIES - {"split", "split_with_sizes", "unbind"} | set(
    "add sub rsub neg sum mean cumsum clone index index_select index_put gather where".split()
)


def _size(z: Pair) -> Tensor:
    """With a slope of zero at zero, as torch has it."""
    square = z.squared_size()
    return torch.where(square == 0, 0.0, torch.where(square == 0, 1.0, square).sqrt())


def _polar(size: Tensor, angle: Tensor) -> Pair:
    return Pair(size * angle.cos(), size * angle.sin())


def _inverse(z: Pair) -> Pair:
    return z.conjugate().map(lambda part: part / z.squared_size())


def _angle(z: Pair) -> Tensor:
    return torch.atan2(z.parts[1], z.real)


_FORMULAS: dict[str, Callable[..., Pair | Tensor]] = {
    **{
        name: partial(Pair.times, product=getattr(torch, name))
        for name in ("mul", "mm", "mv", "bmm")
    },
    "div": lambda a, b: a.times(_inverse(b)),
    "reciprocal": _inverse,
    "_conj": Pair.conjugate,
    "exp": lambda z: _polar(z.real.exp(), z.parts[1]),
    "log": lambda z: Pair(_size(z).log(), _angle(z)),
    "sqrt": lambda z: _polar(_size(z).sqrt(), _angle(z) / 2),
    "abs": _size,
    "angle": _angle,
    "complex": lambda real, imag: Pair(*torch.broadcast_tensors(real.real, imag.real)),
    "polar": lambda size, angle: _polar(size.real, angle.real),
    "view_as_real": lambda z: torch.stack(z.parts, -1),
    "view_as_complex": lambda x: Pair(*x.real.unbind(-1)),
}
# Only their first argument is a number.
_WITH_OPTIONS: dict[str, Callable[..., Pair | Tensor]] = {
    "_fft_c2c": fourier.transformed,
    "_fft_r2c": fourier.of_real,
    "_fft_c2r": fourier.to_real,
    "_to_copy": lambda z, **_: z,
    "constant_pad_nd": lambda z, widths, *_: z.map(lambda x: torch.constant_pad_nd(x, widths)),
    "pow": lambda z, _: z.times(z),
}


def _is_complex(item: Any) -> bool:
    return isinstance(item, Node | Tensor) and item.dtype is not None and item.dtype.is_complex


def _has_complex(node: Node) -> bool:
    return _is_complex(node) or any(map(_is_complex, node.parents()))


def _has_small_factors(length: int) -> bool:
    first = fourier.first_factor(length)
    return first <= fourier.LARGEST_FACTOR and (
        first == length or _has_small_factors(length // first)
    )


def _has_formula(node: Node) -> bool:
    name, args = op_name(node.op), node.args
    if name.startswith("_fft"):
        sizes = node.shape if name == "_fft_c2r" else args[0].shape
        return name in _WITH_OPTIONS and all(_has_small_factors(sizes[dim]) for dim in args[1])
    if name in ("pow", "constant_pad_nd"):
        return (
            isinstance(args[0], Node) and args[1:] == (2,) if name == "pow" else not any(args[2:])
        )
    if name == "_to_copy":
        return _is_complex(node)
    return not node.kwargs and (name in _LINEAR or name in _FORMULAS)


def _linear(node: Node, args: Sequence[Any], like: Tensor) -> Pair:
    adds = op_name(node.op) in ("add", "sub", "rsub")

    def part(which: int, item: Any) -> Any:
        is_fractional = isinstance(item, Tensor) and (item.is_floating_point() or item.is_complex())
        return (
            Pair.of(item, like).parts[which]
            if adds or is_fractional or isinstance(item, Pair)
            else item
        )

    op = getattr(torch, op_name(node.op)) if adds else node.op
    both = (op(*substitute(args, partial(part, which))) for which in (0, 1))
    return Pair(*both)


def _applied(node: Node, args: Sequence[Any], like: Tensor) -> Pair | Tensor:
    name = op_name(node.op)
    if name in _FORMULAS:
        return _FORMULAS[name](*(Pair.of(item, like) for item in args))
    if name in _WITH_OPTIONS:
        return _WITH_OPTIONS[name](Pair.of(args[0], like), *args[1:], **node.kwargs)
    return _linear(node, args, like)


def with_real_parts(tape: Tape, inputs: Sequence[Tensor]) -> Tape:
    """Unchanged if any of its complex operations has no formula here."""
    nodes = {node for node in tape.nodes if _has_complex(node)}
    if (
        not nodes
        or not all(map(_has_formula, nodes))
        or any(map(_is_complex, flatten(tape.outputs)))
    ):
        return tape

    def replay(*tensors: Tensor) -> list[Tensor]:
        values: dict[Node, Any] = dict(zip(tape.inputs, tensors, strict=True))

        def value(item: Any) -> Any:
            return values[item] if isinstance(item, Node) else item

        for node in tape.nodes:
            args, kwargs = substitute((node.args, node.kwargs), value)
            if node not in nodes:
                values[node] = node.op(*args, **kwargs)
            elif isinstance(found := _applied(node, args, tensors[0]), Pair):
                values[node] = found.map(partial(torch.broadcast_to, size=node.shape))
            else:
                values[node] = found
        return [*map(value, tape.outputs)]

    with torch.no_grad():
        real = record(replay, inputs)
    return real.pruned(real.outputs[:-1])
