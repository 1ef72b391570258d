"""Making the gradient of a loop over `x[t]` linear in its length.

The gradient of one `x[t]` is as large as `x`, whereas that of `x.unbind()` is built once.
"""

import operator
from collections import Counter
from typing import Any

import torch

from .tape import Node, Tape, op_name, substitute

_FEWEST_SELECTS = 3
_SPARSEST = 8  # one slice in so many must be used, or taking them all apart costs more


def with_unbinds(tape: Tape) -> Tape:
    def axis(node: Node) -> tuple[Node, int] | None:
        if op_name(node.op) != "select" or not isinstance(node.args[0], Node):
            return None
        return node.args[0], node.args[1] % len(node.args[0].shape)

    uses = Counter(map(axis, tape.nodes))
    copies: dict[Node, Node] = {node: node for node in tape.inputs}
    unbound: dict[tuple[Node, int], Node] = {}
    nodes = []

    def copy(item: Any) -> Any:
        return copies[item] if isinstance(item, Node) else item

    for node in tape.nodes:
        key = axis(node)
        if key is None or uses[key] < max(_FEWEST_SELECTS, key[0].shape[key[1]] / _SPARSEST):
            op, (args, kwargs) = node.op, substitute((node.args, node.kwargs), copy)
        else:
            if key not in unbound:
                unbound[key] = Node(torch.ops.aten.unbind.int, (copies[key[0]], key[1]))
                nodes.append(unbound[key])
            op, args, kwargs = operator.getitem, (unbound[key], node.args[2]), {}
        copies[node] = Node(op, args, kwargs, node.shape, node.dtype)
        nodes.append(copies[node])
    return Tape(tape.inputs, nodes, substitute(tape.outputs, copy))
