"""Making the gradient of a loop over `x[t]` linear in its length.

The gradient of one `x[t]` is as large as `x`, whereas that of `x.unbind()` is built once.
"""

import operator
from collections import Counter

import torch

from ..rewrite import Emit, rewrite
from ..tape import Node, Tape, op_name

_FEWEST_SELECTS = 3
_SPARSEST = 8  # one slice in so many must be used, or taking them all apart costs more


def with_unbinds(tape: Tape) -> Tape:
    def axis(node: Node) -> tuple[Node, int] | None:
        if op_name(node.op) != "select" or not isinstance(node.args[0], Node):
            return None
        return node.args[0], node.args[1] % len(node.args[0].shape)

    uses = Counter(map(axis, tape.nodes))
    unbound: dict[tuple[Node, int], Node] = {}

    def rule(old: Node, new: Node, emit: Emit) -> Node | None:
        key = axis(old)
        if key is None or uses[key] < max(_FEWEST_SELECTS, key[0].shape[key[1]] / _SPARSEST):
            return None
        if key not in unbound:
            unbound[key] = emit(Node(torch.ops.aten.unbind.int, (new.args[0], key[1])))
        return emit(Node(operator.getitem, (unbound[key], new.args[2]), {}, new.shape, new.dtype))

    return rewrite(tape, rule)
