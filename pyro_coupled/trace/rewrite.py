"""The one loop by which a pass turns a tape into another."""

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

from .tape import Node, Tape, substitute

Emit = Callable[[Node], Node]


class Rule(Protocol):
    def __call__(self, old: Node, new: Node, emit: Emit, /) -> Node | Tensor | None:
        """What stands for `old` from now on, or None for `new`.

        `new` is `old` with its operands replaced by what stands for them. Any other node that the
        rule makes goes through `emit`, after its operands.
        """


def rewrite(tape: Tape, rule: Rule) -> Tape:
    """The new tape has the same inputs, and no node that its outputs do not need."""
    return rewritten(tape, rule).pruned()


def rewritten(tape: Tape, rule: Rule) -> Tape:
    """With every node that the rule made."""
    changed: dict[Node, Node | Tensor] = {}
    nodes: list[Node] = []

    def emit(node: Node) -> Node:
        nodes.append(node)
        return node

    def copy_of(item: Any) -> Any:
        return changed.get(item, item) if isinstance(item, Node) else item

    for old in tape.nodes:
        new = old
        if changed and not changed.keys().isdisjoint(old.parents()):
            new = changed[old] = old.with_arguments(*substitute((old.args, old.kwargs), copy_of))
        if (replacement := rule(old, emit(new), emit)) is not None:
            changed[old] = replacement
    return Tape(tape.inputs, nodes, [*map(copy_of, tape.outputs)])
