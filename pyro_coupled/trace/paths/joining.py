"""Joining the tapes of several paths through a function into one, as if written with `where`.

Equal operations become one, and so do like ones whose operands differ. So k independent branches
leave a tape about as long as one of their 2^k paths.
"""

from collections.abc import Generator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..tape import Node, Tape, flatten, substitute

aten = torch.ops.aten
Literal = tuple[Node, bool]


def _is_operand(item: Any) -> bool:
    return isinstance(item, Node | Tensor)


class Pool:
    """Nodes and constants from any number of tapes, each distinct one once."""

    def __init__(self, inputs: Sequence[Node]) -> None:
        self.inputs, self.nodes = [*inputs], list[Node]()
        self.selections: set[Node] = set()  # between paths
        self._known: dict[Any, Any] = {}
        self._depths = dict.fromkeys(inputs, 0)
        self._joined: dict[tuple[Node, int, int], Any] = {}

    def constant(self, tensor: Tensor) -> Tensor:
        plain = tensor.detach().resolve_conj().resolve_neg().to_dense().cpu()
        content = plain.new_empty(plain.numel()).copy_(plain.flatten()).view(torch.uint8)
        key = tensor.dtype, tensor.shape, tensor.device, content.numpy().tobytes()
        return self._known.setdefault(key, tensor)

    @staticmethod
    def _outline(item: Any, with_operands: bool) -> Any:
        def leaf(part: Any) -> Any:
            if not _is_operand(part):
                return part
            return id(part) if with_operands else (tuple(part.shape), part.dtype)

        return repr(substitute(item, leaf))

    def made(self, like: Node, args: Any, kwargs: Any) -> Node:
        key = like.op, like.author, self._outline((args, kwargs), True)
        if key not in self._known:
            node = Node(like.op, tuple(args), kwargs, like.shape, like.dtype, like.author)
            self._depths[node] = 1 + max(map(self._depths.__getitem__, node.parents()), default=0)
            self.nodes.append(self._known.setdefault(key, node))
        return self._known[key]

    def apply(self, op: Any, shape: Sequence[int], dtype: Any, *args: Any) -> Node:
        return self.made(Node(op, (), {}, tuple(shape), dtype), args, {})

    def added(self, tape: Tape) -> list[Any]:
        """The outputs of `tape`, in this pool."""
        copies: dict[int, Any] = dict(zip(map(id, tape.inputs), self.inputs, strict=True))

        def copy(item: Any) -> Any:
            if isinstance(item, Tensor) and id(item) not in copies:
                copies[id(item)] = self.constant(item)
            return copies[id(item)] if _is_operand(item) else item

        for node in tape.nodes:
            copies[id(node)] = self.made(node, *substitute((node.args, node.kwargs), copy))
        return [*map(copy, tape.outputs)]

    def _is_made_from(self, node: Node, source: Node) -> bool:
        seen, waiting, least = {node}, [node], self._depths[source]
        while waiting:
            parents = {p for p in waiting.pop().parents() if self._depths[p] >= least} - seen
            seen |= parents
            waiting += parents
        return source in seen

    def _are_alike(self, a: Any, b: Any) -> bool:
        if not isinstance(a, Node) or not isinstance(b, Node) or a.op is None:
            return False
        if (a.op, a.author) != (b.op, b.author):
            return False
        if self._outline((a.args, a.kwargs), False) != self._outline((b.args, b.kwargs), False):
            return False
        if self._is_made_from(a, b) or self._is_made_from(b, a):  # a path has taken a step more
            return False
        pairs = zip(a.parents(), b.parents(), strict=False)
        return all(x is y or x.dtype is not None or self._are_alike(x, y) for x, y in pairs)

    def _join(self, condition: Node, a: Any, b: Any) -> Generator[tuple[Any, Any], Any, Any]:
        """Yields the pairs that it needs joined, since tapes are deeper than Python's stack."""
        if not self._are_alike(a, b):
            selection = self.apply(aten.where.self, a.shape, a.dtype, condition, a, b)
            self.selections.add(selection)
            return selection
        parts = []
        leaves = (flatten((x.args, [*x.kwargs.values()])) for x in (a, b))
        for x, y in zip(*leaves, strict=True):
            parts.append((yield x, y) if _is_operand(x) and x is not y else x)
        supply = iter(parts)
        return self.made(a, *substitute((a.args, a.kwargs), lambda _: next(supply)))

    def either(self, condition: Node, a: Any, b: Any) -> Any:
        """`a` if the scalar `condition` holds, and otherwise `b`, which has its shape and dtype."""
        stack: list[tuple[Any, Any]] = []
        pair, answer = (a, b), None
        while True:
            if pair is not None:
                key = condition, id(pair[0]), id(pair[1])
                answer = pair[0] if pair[0] is pair[1] else self._joined.get(key)
                if answer is None:
                    stack.append((key, self._join(condition, *pair)))
            if not stack:
                return answer
            try:
                pair = stack[-1][1].send(answer)
            except StopIteration as stop:
                pair, answer = None, stop.value  # type: ignore[assignment]
                self._joined[stack.pop()[0]] = answer


def _conditions(tape: Tape, selections: set[Node]) -> dict[Node, frozenset[Literal]]:
    """For each node, what holds whenever its value is used."""
    known = {output: frozenset[Literal]() for output in tape.outputs if isinstance(output, Node)}
    for node in reversed(tape.nodes):
        uses = [(parent, known[node]) for parent in node.parents()]
        if node in selections:
            condition, a, b = node.args
            sides = (a, known[node] | {(condition, True)}), (b, known[node] | {(condition, False)})
            uses = [(condition, known[node]), *(use for use in sides if isinstance(use[0], Node))]
        for parent, literals in uses:
            known[parent] = known.get(parent, literals) & literals
    return known


def with_gates(tape: Tape, selections: set[Node]) -> Tape:
    """A branch gets harmless operands in the chains that do not take it.

    Otherwise its index could be out of bounds there, or its NaN reach their gradient.
    """
    conditions, place = _conditions(tape, selections), {n: i for i, n in enumerate(tape.nodes)}
    copies: dict[Node, Node] = {node: node for node in tape.inputs}
    gates: dict[tuple[Node, Literal], Node] = {}
    nodes: list[Node] = []

    def copy(item: Any) -> Any:
        if isinstance(item, Node) and item not in copies:
            _copy_in_order(item)
        return copies[item] if isinstance(item, Node) else item

    def gated(item: Any, literals: frozenset[Literal]) -> Any:
        if not isinstance(item, Node) or item.dtype in (None, torch.bool):
            return copy(item)
        found = copy(item)
        missing = literals - conditions.get(item, frozenset())
        for condition, is_taken in sorted(missing, key=lambda literal: place[literal[0]]):
            key = found, (condition, is_taken)
            if key not in gates:
                filler = torch.tensor(item.dtype.is_floating_point, dtype=item.dtype, device="cpu")
                sides = (found, filler) if is_taken else (filler, found)
                gates[key] = Node(
                    aten.where.self, (copy(condition), *sides), {}, item.shape, item.dtype
                )
                nodes.append(gates[key])
            found = gates[key]
        return found

    def _copy_in_order(last: Node) -> None:
        """A condition may come later on the tape than a branch that it gates."""
        for node in tape.pruned([last]).nodes:
            add(node)

    def add(node: Node) -> None:
        if node not in copies:
            args, kwargs = substitute(
                (node.args, node.kwargs), lambda x: gated(x, conditions[node])
            )
            copies[node] = Node(node.op, args, kwargs, node.shape, node.dtype, node.author)
            nodes.append(copies[node])

    for node in tape.nodes:
        add(node)
    return Tape(tape.inputs, nodes, [*map(copy, tape.outputs)])
