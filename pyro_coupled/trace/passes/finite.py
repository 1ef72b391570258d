"""A gradient that drops each undefined part before it is added to the rest.

Autograd gives 0 × ∞ or 0 × NaN for a branch that `torch.where` leaves out, or for a power of zero.
One such element would spoil every coordinate that it is summed into. What is dropped is nearly
always a true zero, and a move stays exact even where it is not.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..rewrite import Emit, rewrite
from ..tape import COPIES, Node, Scan, Tape, is_elementwise, op_name, substitute


def _may_add(node: Node) -> bool:
    name = op_name(node.op)
    return name == "add" or bool(name) and not is_elementwise(node) and name not in COPIES


def with_finite_parts(tape: Tape, slope: Any) -> Tape:
    """Only what the output `slope` alone needs is changed."""
    return _mended(tape, {*tape.pruned([item for item in tape.outputs if item is not slope]).nodes})


def _mended_adjoint(scan: Scan) -> Scan:
    forward = {*scan.body.inputs[scan.slopes :]}
    for node in scan.body.nodes:
        if forward.issuperset(node.parents()):
            forward.add(node)
    return replace(scan, body=_mended(scan.body, forward))


def _mended(tape: Tape, forward: set[Node]) -> Tape:
    values = forward.intersection(tape.inputs)  # and the copies of the rest
    finite: dict[Node, Node] = {}

    def rule(old: Node, new: Node, emit: Emit) -> Node | None:
        def mended(item: Any) -> Any:
            # An infinite value may be meant, as the log of a zero share is.
            if isinstance(item, Tensor) and item.is_floating_point():
                return item.nan_to_num()
            if not isinstance(item, Node) or not item.dtype or not item.dtype.is_floating_point:
                return item
            if item not in finite:
                arguments = (item,) if item in values else (item, 0.0, 0.0, 0.0)
                op = torch.ops.aten.nan_to_num.default
                finite[item] = emit(Node(op, arguments, {}, item.shape, item.dtype))
            return finite[item]

        if isinstance(old.op, Scan) and old.op.is_adjoint:
            return emit(replace(new, op=_mended_adjoint(old.op)))
        if old in forward:
            values.add(new)
        if old in forward or not _may_add(old):
            return None
        node = emit(new.with_arguments(substitute(new.args, mended), new.kwargs))
        if op_name(node.op) in ("add", "sum"):
            finite[node] = node
        return node

    return rewrite(tape, rule)
