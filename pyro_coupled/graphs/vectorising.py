"""Rewrites that keep the compiler's CPU code vectorised."""

import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from .tape import Node, Tape, op_name, substitute

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def _nan_to_num(x: Tensor, nan: Any = None, above: Any = None, below: Any = None) -> Tensor:
    """By comparisons, since `isnan` is compiled one element at a time."""
    if nan == below == -math.inf and above in (nan, math.inf):
        return torch.where(x < math.inf if above == nan else x > -math.inf, x, nan)
    if nan == above == below == 0:
        return torch.where(x.abs() < math.inf, x, 0.0)
    return torch.nan_to_num(x, nan, above, below)


def _as_number(flag: Tensor, like: Tensor) -> Tensor:
    return torch.where(flag, torch.ones_like(flag, dtype=like.dtype), 0.0)


def vectorisable(tape: Tape) -> Tape:
    """Changes `tape`'s nodes. A flag with several readers is kept as a number, because stored
    booleans are also loaded one at a time."""
    readers = Counter(parent for node in tape.nodes for parent in node.parents())
    numbers: dict[Node, Node] = {}
    nodes: list[Node] = []

    def read(item: Any) -> Any:
        if not isinstance(item, Node) or item not in numbers:
            return item
        nodes.append(Node(torch.gt, (numbers[item], 0.5)))
        return nodes[-1]

    for node in tape.nodes:
        node.args = substitute(node.args, read)
        nodes.append(node)
        name = op_name(node.op)
        if name == "nan_to_num" and not node.kwargs:
            node.op = _nan_to_num
        if name in _COMPARISONS and readers[node] > 1:
            if (kind := getattr(node.args[0], "dtype", None)) and kind.is_floating_point:
                numbers[node] = Node(_as_number, (node, node.args[0]))
                nodes.append(numbers[node])
    return Tape(tape.inputs, nodes, tape.outputs)
