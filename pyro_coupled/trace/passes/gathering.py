"""Joining many rows of one tensor by one index, and not one by one."""

import math
from itertools import count, groupby
from typing import Any

import torch
from torch import Tensor

from ..rewrite import Emit, rewrite
from ..tape import Node, Tape, flatten, op_name

aten = torch.ops.aten
_FEWEST_ROWS = 4


def _table_of(item: Any) -> Node | None:
    is_row = isinstance(item, Node) and op_name(item.op) == "select" and item.args[1] == 0
    return item.args[0] if is_row and isinstance(item.args[0], Node) else None


def _joined(run: list[Any], emit: Emit, device: torch.device) -> Any:
    """A stack of those items, which have one shape."""
    shape, dtype = tuple(run[0].shape), run[0].dtype

    def made(op: Any, *args: Any, rows: int) -> Any:
        if not any(isinstance(item, Node) for item in flatten(args)):
            return op(*args)
        return emit(Node(op, args, {}, (rows, *shape), dtype))

    loose = [item for item in run if _table_of(item) is None]
    rest: Any = made(aten.stack.default, loose, rows=len(loose)) if loose else None
    starts, total, places, numbers = dict[Any, int](), 0, [], count()
    for item in run:
        table = _table_of(item) or rest
        if table not in starts:
            starts[table], total = total, total + table.shape[0]
        row = next(numbers) if table is rest else item.args[2] % table.shape[0]
        places.append(starts[table] + row)
    whole = made(aten.cat.default, [*starts], rows=total) if len(starts) > 1 else next(iter(starts))
    if places == [*range(total)]:
        return whole
    return made(aten.index.Tensor, whole, [torch.tensor(places, device=device)], rows=len(run))


def with_gathers(tape: Tape, device: torch.device) -> Tape:
    def rule(_: Node, node: Node, emit: Emit) -> Node | None:
        name = op_name(node.op)
        if name not in ("stack", "cat") or node.kwargs or 0 in node.shape:
            return None
        items, is_along_rows = node.args[0], not any(d % len(node.shape) for d in node.args[1:])
        if not is_along_rows or sum(_table_of(item) is not None for item in items) < _FEWEST_ROWS:
            return None
        if any(item.dtype != node.dtype for item in items):
            return None
        parts: list[Any] = []
        for _shape, run in groupby(
            (x for x in items if 0 not in x.shape), lambda x: tuple(x.shape)
        ):
            rows = _joined([*run], emit, device)
            shape = (math.prod(rows.shape) // math.prod(node.shape[1:]), *node.shape[1:])
            reshaped = Node(aten.reshape.default, (rows, [*shape]), {}, shape, node.dtype)
            parts.append(rows.reshape(shape) if isinstance(rows, Tensor) else emit(reshaped))
        whole = Node(aten.cat.default, (parts,), {}, node.shape, node.dtype)
        return parts[0] if len(parts) == 1 else emit(whole)

    return rewrite(tape, rule)
