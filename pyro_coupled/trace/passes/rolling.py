"""Rolling the rounds of a recursion into one `Scan`, to be differentiated and compiled once.

Every operand of every round is checked against the body. So the new tape has the same operations
on the same values, whatever `periods` proposes.
"""

import operator
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..tape import Node, Scan, Tape, flatten, substitute, tensor_form
from .gathering import with_gathers
from .periods import Recursion, Round, longest_recursion

aten = torch.ops.aten
_FEWEST_NODES = 150  # fewer compile quickly, and run faster unrolled
_MOST_LOOPS = 12  # each takes a pass over the tape
_LARGEST_COMPARED = 4096  # elements of a constant


def _operands(node: Node) -> list[Any]:
    return [*flatten((node.args, tuple(node.kwargs.values())))]


def _is_same(a: Any, b: Any) -> bool:
    if a is b or isinstance(a, Node) or isinstance(b, Node):
        return a is b
    if isinstance(a, Tensor):
        return a.numel() <= _LARGEST_COMPARED and a.equal(b)
    return repr(a) == repr(b)


class _Table:
    """For each role that the body can have, its node and its operands in every round."""

    def __init__(self, rounds: Sequence[Round], later: set[Node], tape: Tape) -> None:
        self.count, self._later = len(rounds), later
        roles = [role for role in rounds[0] if all(role in each for each in rounds)]
        self.nodes = {role: [each[role] for each in rounds] for role in roles}
        self.places = {n: (role, i) for role in roles for i, n in enumerate(self.nodes[role])}
        self.columns = {
            role: [*zip(*map(_operands, nodes), strict=True)] for role, nodes in self.nodes.items()
        }
        parts = [node for node in tape.nodes if node.op is operator.getitem]
        unfit = {role for role in roles if not all(map(self._is_regular, self.columns[role]))}
        while unfit := unfit | self._orphaned(parts):
            for role in unfit:
                del self.columns[role]
                for node in self.nodes.pop(role):
                    del self.places[node]
            unfit = set()

    def _orphaned(self, parts: Sequence[Node]) -> set[Hashable]:
        """Those that read what has left the body, or whose several results are read outside it."""
        places = self.places
        split = (part.args[0] for part in parts if part not in places)
        return {places[whole][0] for whole in split if whole in places} | {
            role
            for role, nodes in self.nodes.items()
            if any(p in self._later and p not in places for p in nodes[-1].parents())
        }

    def source(self, column: Sequence[Any]) -> tuple[Hashable, int] | None:
        """The role that an operand has in the body, and how many rounds ago."""
        if not isinstance(column[-1], Node) or column[-1] not in self.places:
            return None
        role, number = self.places[column[-1]]
        return role, self.count - 1 - number

    def _is_regular(self, column: Sequence[Any]) -> bool:
        role, lag = self.source(column) or (None, self.count)
        if any(isinstance(item, Node) and item in self._later for item in column[:lag]):
            return False
        return role is None or all(map(operator.is_, column[lag:], self.nodes[role]))


class _Body:
    def __init__(self, table: _Table, device: torch.device) -> None:
        self._table, self._device = table, device
        self.stacks: list[Node] = []  # to be worked out before the loop
        # Each input of the body, with its operand of the loop.
        self._carried: dict[Node, Any] = {}
        self._sliced: dict[Node, Any] = {}
        self._others: dict[Node, Any] = {}
        self._follows: list[Hashable] = []  # what each carried input takes: a role or an input
        self._known: dict[Hashable, Node] = {}
        self._made: dict[Hashable, Node] = {}
        for role, nodes in table.nodes.items():
            self._made[role] = self._copied(nodes[0], table.columns[role])

    def _copied(self, node: Node, columns: Sequence[Sequence[Any]]) -> Node:
        operands = iter([self._operand(node, column) for column in columns])
        args, kwargs = substitute((node.args, node.kwargs), lambda _: next(operands))
        op = tensor_form(node) if tensor_form(node) and isinstance(args[1], Node) else node.op
        return Node(op, args, kwargs, node.shape, node.dtype, node.author)

    def _input(self, kind: dict[Node, Any], key: Hashable, like: Any, operand: Any) -> Node:
        self._known[key] = node = Node(None, shape=tuple(like.shape), dtype=like.dtype)
        kind[node] = operand
        return node

    def _operand(self, reader: Node, column: Sequence[Any]) -> Any:
        if source := self._table.source(column):
            role, lag = source
            return self._earlier(role, column[:lag]) if lag else self._made[role]
        first, key = column[0], tuple(map(id, column))
        if all(_is_same(first, item) for item in column):
            if not isinstance(first, Node):
                return first
            return self._known.get(first) or self._input(self._others, first, first, first)
        if key not in self._known:
            if isinstance(first, int | float):
                rows: Any = torch.tensor(column, dtype=reader.args[0].dtype, device=self._device)
                return self._input(self._sliced, object(), rows[0], rows)
            self._input(self._sliced, key, first, self._stacked(column))
        return self._known[key]

    def _earlier(self, role: Hashable, firsts: Sequence[Any]) -> Node:
        """The value of `role` as many rounds ago as there are `firsts` to stand in for it."""
        key = role, tuple(map(id, firsts))
        if key not in self._known:
            follows = self._earlier(role, firsts[1:]) if len(firsts) > 1 else role
            self._input(self._carried, key, firsts[0], firsts[0])
            self._follows.append(follows)
        return self._known[key]

    def _stacked(self, column: Sequence[Any]) -> Node | Tensor:
        if all(isinstance(item, Tensor) for item in column):
            return torch.stack([item.to(self._device) for item in column])
        like, distinct = column[0], {id(item): item for item in column}
        shapes = [(len(rows), *like.shape) for rows in (distinct, column)]
        rows = Node(aten.stack.default, ([*distinct.values()],), {}, shapes[0], like.dtype)
        self.stacks.append(rows)
        if len(distinct) < len(column):  # as the emissions of a few symbols are
            numbers = {key: number for number, key in enumerate(distinct)}
            places = torch.tensor([numbers[id(item)] for item in column], device=self._device)
            self.stacks.append(Node(aten.index.Tensor, (rows, [places]), {}, shapes[1], like.dtype))
        return self.stacks[-1]

    def loop(self, kept: Sequence[Hashable]) -> Node:
        """Whose last results are those roles in every round."""
        inputs = self._carried | self._sliced | self._others
        outputs = [x if isinstance(x, Node) else self._made[x] for x in (*self._follows, *kept)]
        body = Tape([*inputs], [*self._made.values()], [*outputs]).pruned()
        sizes = self._table.count, len(self._carried), len(self._sliced)
        return Node(Scan(body, *sizes), tuple(inputs.values()))


def _trimmed(found: Recursion) -> tuple[list[Round], set[Node]]:
    """Without the first and last rounds that lack some of what those in the middle have."""
    rounds, start, end = found.rounds, len(found.rounds) // 4, len(found.rounds) * 3 // 4
    common = set(rounds[start]).intersection(*rounds[start:end])
    while start > 0 and common.issubset(rounds[start - 1]):
        start -= 1
    while end < len(rounds) and common.issubset(rounds[end]):
        end += 1
    return rounds[start:end], found.later.difference(*(each.values() for each in rounds[:start]))


def _with_scan(tape: Tape, found: Recursion, device: torch.device) -> Tape | None:
    rounds, later = _trimmed(found)
    table = _Table(rounds, later, tape)
    places = table.places
    if found.anchor not in table.nodes or len(places) < _FEWEST_NODES:
        return None
    rest = [node for node in tape.nodes if node in later and node not in places]
    read = (*(parent for node in rest for parent in node.parents()), *tape.outputs)
    wanted = {item: places[item] for item in read if isinstance(item, Node) and item in places}
    body, kept = _Body(table, device), [*dict.fromkeys(role for role, _ in wanted.values())]
    loop = body.loop(kept)
    kinds = [*enumerate(loop.op.results())][loop.op.carried :]
    parts = [Node(operator.getitem, (loop, i), {}, *kind) for i, kind in kinds]
    columns = dict(zip(kept, parts, strict=True))
    copies = {
        node: Node(aten.select.int, (columns[role], 0, number), {}, node.shape, node.dtype)
        for node, (role, number) in wanted.items()
    }

    def copy_of(item: Any) -> Any:
        return copies.get(item, item) if isinstance(item, Node) else item

    for node in rest:
        copies[node] = node.with_arguments(*substitute((node.args, node.kwargs), copy_of))
    before = [node for node in tape.nodes if node not in later]
    nodes = [*before, *body.stacks, loop, *parts, *copies.values()]
    return Tape(tape.inputs, nodes, [*map(copy_of, tape.outputs)])


def rolled(tape: Tape, device: torch.device) -> Tape:
    for _ in range(_MOST_LOOPS):
        found = longest_recursion(tape) if len(tape.nodes) >= _FEWEST_NODES else None
        if found is None or (shorter := _with_scan(tape, found, device)) is None:
            break
        tape = with_gathers(shorter, device)
    return tape
