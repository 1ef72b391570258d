"""Working on a small table before its rows are picked, as in `log(table)[z]` for `log(table[z])`.

Only for an index that depends on the inputs. It may pick any row, so none is worked on in vain.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..rewrite import Emit, rewrite
from ..tape import Node, Tape, flatten, is_elementwise, op_name, substitute

aten = torch.ops.aten
_LEAST_PICKS_PER_ROW = 4
_REDUCTIONS = {"sum", "all", "any", "amax", "logsumexp"}


class _Picked(NamedTuple):
    table: Node
    rows: Node


def _picked(node: Node) -> _Picked | None:
    if op_name(node.op) != "index" or len(node.args[1]) != 1:
        return None
    table, (index,) = node.args
    is_number = isinstance(index, Node) and index.dtype == torch.long
    return _Picked(table, index) if is_number and isinstance(table, Node) else None


def _on_tables(node: Node, picks: dict[Node, _Picked]) -> tuple[Any, _Picked] | None:
    """The arguments of `node` with tables in place of their rows, if it treats each row alike."""
    own = [picks[parent] for parent in node.parents() if parent in picks]
    if not own or any(_is_tensor(item) for item in flatten([*node.kwargs.values()])):
        return None
    (table, index), rank = own[0], len(own[0].table.shape) - 1  # of a row
    if op_name(node.op) in _REDUCTIONS and len(node.args) > 1 and node.args[1] is not None:
        dims = [dim % len(node.args[0].shape or (1,)) for dim in flatten(node.args[1])]
        if rank == 0 or not dims or min(dims) < len(index.shape):
            return None
        shifted = substitute(
            node.args[1], lambda dim: dim if dim < 0 else dim - len(index.shape) + 1
        )
        return (table, shifted, *node.args[2:]), own[0]
    if not is_elementwise(node):
        return None
    operands = [*filter(_is_tensor, flatten(node.args))]
    if len({item.dtype for item in operands} - {torch.bool}) > 1:  # promotion depends on the ranks
        return None
    for item in operands:
        if _is_in(item, picks):
            other = picks[item]
            if other.rows is not index or len(other.table.shape) != rank + 1:
                return None
            if other.table.shape[0] != table.shape[0]:
                return None
        elif len(item.shape) > rank or isinstance(item, Node):
            return None
    return substitute(node.args, lambda x: picks[x].table if _is_in(x, picks) else x), own[0]


def _is_tensor(item: Any) -> bool:
    return isinstance(item, Node | Tensor)


def _is_in(item: Any, nodes: dict[Node, Any]) -> bool:
    return isinstance(item, Node) and item in nodes


def hoisted(tape: Tape) -> Tape:
    counts = Counter[Node]()
    for table, index in filter(None, map(_picked, tape.nodes)):
        counts[table] += math.prod(index.shape)
    tables = {table for table, n in counts.items() if n >= _LEAST_PICKS_PER_ROW * table.shape[0]}
    if not tables:
        return tape
    picks: dict[Node, _Picked] = {}  # of the new nodes
    known: dict[Any, Node] = {}  # since every step of a loop works on the same table

    def rule(old: Node, new: Node, emit: Emit) -> Node | None:
        if (found := _picked(old)) and found.table in tables:
            picks[new] = _Picked(new.args[0], new.args[1][0])
            return None
        if new.dtype is None or not (change := _on_tables(new, picks)):
            return None
        args, (table, index) = change
        key = new.op, repr(substitute((args, new.kwargs), _identity))
        if key not in known:
            shape = (table.shape[0], *new.shape[len(index.shape) :])
            known[key] = emit(Node(new.op, args, new.kwargs, shape, new.dtype, new.author))
        rows = emit(Node(aten.index.Tensor, (known[key], [index]), {}, new.shape, new.dtype))
        picks[rows] = _Picked(known[key], index)
        return rows

    return rewrite(tape, rule)


def _identity(item: Any) -> Any:
    if isinstance(item, Tensor) and item.numel() == 1:
        return item.item(), item.dtype, item.shape
    return id(item) if _is_tensor(item) else item
