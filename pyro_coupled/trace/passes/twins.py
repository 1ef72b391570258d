"""Keeping the slope of a float that passes through an integer dtype, as a `Categorical` count does.

It is for floats that are whole numbers already, so every value stays as it was.
"""

import operator
from typing import Any

import torch
from torch import Tensor

from ..rewrite import Emit, rewrite
from ..tape import COPIES, Node, Tape, flatten, is_elementwise, op_name, substitute

_EXACT = COPIES | {"add", "sub", "rsub", "mul", "neg", "sum", "cumsum", "minimum", "maximum"}


def with_float_twins(tape: Tape) -> Tape:
    """The last input holds whole numbers. Integers made from it get twins, which floats read."""
    whole, twins, dtype = {tape.inputs[-1]}, dict[Node, Node](), tape.inputs[-1].dtype

    def twin(item: Any) -> Any:
        if isinstance(item, Tensor):
            return item.to(dtype) if item.dtype == torch.long else item
        return twins.get(item, item) if isinstance(item, Node) else item

    def rule(_: Node, node: Node, emit: Emit) -> Node | None:
        name, parents = op_name(node.op), [*node.parents()]
        if node.dtype == dtype and is_elementwise(node) and twins.keys() & parents:
            return emit(node.with_arguments(*substitute((node.args, node.kwargs), twin)))
        is_moved = name in COPIES or node.op is operator.getitem or name in ("minimum", "maximum")
        if is_moved and whole.issuperset(parents) and _has_whole_constants(node):
            whole.add(node)
        elif node.dtype == torch.long and name == "_to_copy" and parents[0] in whole:
            twins[node] = parents[0]
        elif node.dtype == torch.long and name in _EXACT and twins.keys() >= {*parents}:
            if not node.kwargs:
                twins[node] = emit(
                    Node(node.op, substitute(node.args, twin), {}, node.shape, dtype)
                )
        return None

    return rewrite(tape, rule)


def _has_whole_constants(node: Node) -> bool:
    constants = (item for item in flatten(node.args) if isinstance(item, Tensor))
    return all(bool((item.double().floor() == item).all()) for item in constants)
