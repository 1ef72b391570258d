"""A bound on what rounding adds to a log density, whatever its formula (Linnainmaa 1976).

Each intermediate value v may be off by a last place. That moves the result by the last place times
the derivative with respect to v, and one backward pass gives all of those derivatives.

A difference of huge terms is such noise, onto which an optimiser or a chain would climb and stay.
So a guarded density is lowered, wherever the bound exceeds one nat, by more than noise can add.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..epsilons import CLAMPS
from ..recording.recorder import is_readable
from ..rewrite import Emit, rewrite, rewritten
from ..tape import COPIES, Node, Scan, Tape, op_name

ALLOWED_NOISE = 1.0  # nats
FELT_NOISE = 0.3 * ALLOWED_NOISE  # a bound, of which the noise itself is about a tenth
_MARGIN = 8.0  # for functions that are off by several last places, and for the linearisation
_CANCELLED = 16  # last places of 1; a probability below that may be a difference that is all noise
_MANY_NUMBERS = 2**12
_FEW_VALUES = 16  # of one shape; more come from a loop, and are treated as one tensor
# These round nothing, by their names on a tape or in Python. Nor does a clamp, but one at the least
# float stands in for a value that is lost, and hides the noise before it.
_EXACT = COPIES | set(
    """clone index index_select gather where masked_fill neg abs relu minimum maximum amax amin
    constant_pad_nd __getitem__ __get__ __neg__ view flatten expand_as contiguous
    broadcast_tensors pad""".split()
)


def rounds(name: str) -> bool:
    return name not in _EXACT


def _bound(value: Tensor, slope: Tensor) -> Tensor:
    info = torch.finfo(value.dtype)
    if value.numel() > _MANY_NUMBERS and is_readable(value) and value.is_cpu:
        extremes = torch.stack([*value.aminmax(), *slope.aminmax()])
        if (extremes.abs() < info.max**0.25).all():  # so what follows would add nothing
            return info.eps * (value * slope).abs_().sum()
    size, slope = value.abs(), slope.abs()
    # Near either end of the range the error grows to the whole value. So a wall that comes from
    # underflow or overflow has noise in front of it, as any other loss of digits has.
    error = size * (info.eps + size / info.max) + info.tiny
    # An infinite slope is a pole, which is masked out or rejects anyway; unless the value is so
    # small that its slope has merely overflowed.
    is_counted = (size <= info.max) & ((slope <= info.max) | (size > 0) & (size <= info.tiny))
    return torch.where(is_counted, error * slope, 0.0).nan_to_num(0.0, math.inf).sum()


def noise_in(total: Tensor, values: Sequence[Tensor], handles: Sequence[Tensor] = ()) -> Tensor:
    """Of the scalar `total`, which autograd has seen being worked out through those `values`.

    Or else through `handles`, which have the same slopes.
    """
    pairs = zip(values, handles or values, strict=True)
    watched = [(x, handle) for x, handle in pairs if handle.requires_grad and x.is_floating_point()]
    noise = total.new_zeros(())
    if not watched or not total.requires_grad:
        return noise
    alike, (values, handles) = defaultdict(list), zip(*watched, strict=True)
    slopes = torch.autograd.grad(total, handles, retain_graph=True, allow_unused=True)
    for value, slope in zip(values, slopes, strict=True):
        if slope is not None:
            alike[value.shape, value.dtype, value.device].append((value.detach(), slope))
    for group in alike.values():
        if len(group) > _FEW_VALUES:
            group = [(torch.stack([v for v, _ in group]), torch.stack([s for _, s in group]))]
        noise = sum((_bound(*pair).to(noise) for pair in group), noise)
    return noise


def discount(noise: Tensor) -> Tensor:
    return (noise - ALLOWED_NOISE).relu() * _MARGIN


def seen_through(clamp: Any, x: Tensor, *bounds: Any, **options: Any) -> Tensor:
    """A clamp, but one that passes the derivative on where it lifts a value that may be noise."""
    result = clamp(x, *bounds, **options)
    if not x.requires_grad:
        return result
    is_lifted = (result > x) & (x.abs() < _CANCELLED * torch.finfo(x.dtype).eps)
    return result + torch.where(is_lifted, x - x.detach(), 0.0)


def _through_clamps(_: Node, node: Node, emit: Emit) -> Node | None:
    if op_name(node.op) not in CLAMPS or not isinstance(node.args[0], Node):
        return None
    return emit(replace(node, op=partial(seen_through, node.op)))


def _rounding_nodes(tape: Tape) -> list[Node]:
    def is_rounded(node: Node) -> bool:
        source = node.args[0] if node.op is operator.getitem else node
        return rounds(op_name(source.op)) and not isinstance(source.op, Scan)

    return [n for n in tape.nodes if n.dtype and n.dtype.is_floating_point and is_rounded(n)]


def _handle(shape: tuple[int, ...], dtype: torch.dtype, point: Tensor) -> Tensor:
    return point.new_zeros((*shape, *point.shape[1:]), dtype=dtype).requires_grad_()


def _watched_scan(node: Node, point: Node, emit: Emit) -> tuple[Node, list[Node], list[Node]]:
    """A loop that also gives its rounded values, and adds zeros to them as their handles."""
    scan, body = node.op, node.op.body
    zeros = {x: Node(None, shape=x.shape, dtype=x.dtype) for x in _rounding_nodes(body)}

    def rule(old: Node, new: Node, emit: Emit) -> Node | None:
        new = _through_clamps(old, new, emit) or new
        if old not in zeros:
            return new
        return emit(Node(torch.add, (new, zeros[old]), {}, old.shape, old.dtype))

    inputs = [*body.inputs[: scan.carried], *zeros.values(), *body.inputs[scan.carried :]]
    wider = rewrite(Tape(inputs, body.nodes, [*body.outputs, *zeros]), rule)
    scan = replace(scan, body=wider, sliced=scan.sliced + len(zeros))
    kinds = [*enumerate(scan.results())][len(body.outputs) :]
    handles = [emit(Node(partial(_handle, *kind), (point,), {}, *kind)) for _, kind in kinds]
    loop = emit(Node(scan, (*node.args[: scan.carried], *handles, *node.args[scan.carried :])))
    return loop, [emit(Node(operator.getitem, (loop, i), {}, *kind)) for i, kind in kinds], handles


def watching(tape: Tape, total: Node | Tensor) -> Callable[..., tuple[Sequence[Tensor], ...]]:
    """A function for its outputs, the rounded values on the way to `total`, and their handles."""
    needed, count = tape.pruned([total]), len(tape.outputs)
    outside, loops = _rounding_nodes(needed), {n for n in needed.nodes if isinstance(n.op, Scan)}
    inside, handles = list[Node](), list[Node]()

    def rule(old: Node, new: Node, emit: Emit) -> Node | None:
        if old not in loops:
            return _through_clamps(old, new, emit)
        loop, values, zeros = _watched_scan(new, tape.inputs[0], emit)
        inside.extend(values)
        handles.extend(zeros)
        return loop

    whole = rewritten(Tape(tape.inputs, tape.nodes, [*tape.outputs, *outside]), rule)
    function, end = whole.pruned([*whole.outputs, *inside, *handles]).function(), len(whole.outputs)

    def run(*inputs: Tensor) -> tuple[Sequence[Tensor], ...]:
        found, last = function(*inputs), end + len(inside)
        return found[:count], found[count:last], found[count:end] + found[last:]

    return run
