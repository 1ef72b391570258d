"""Turning a tape written for one chain into a tape for any number of chains.

The chains become the last dimension, so every operation vectorises across them however small the
model's own dimensions are. An operation with no rule goes through `vmap`.
"""

import operator
from dataclasses import replace
from typing import Any

from ..tape import Node, Scan, Tape, flatten, is_elementwise, op_name, substitute
from . import chainwise
from .builder import Batched, Builder
from .rules import RULES


def _convert(build: Builder, node: Node) -> Any:
    args, kwargs = substitute((node.args, node.kwargs), build.value)
    if node.op is operator.getitem:
        return build.like(node, operator.getitem, args[0].node, args[1])
    if isinstance(node.op, Scan):
        scan = replace(node.op, body=batch(node.op.body))
        return build.like(node, scan, *map(build.whole, args))
    name = op_name(node.op)
    if is_elementwise(node):
        return build.elementwise(node.op, args, kwargs, node.shape, node.dtype)
    if name in RULES and (result := RULES[name](build, node, *args, **kwargs)) is not None:
        return result
    mapped = tuple(isinstance(item, Batched) for item in flatten(args))
    args, kwargs = substitute(
        (args, kwargs), lambda item: build.whole(item) if isinstance(item, Batched) else item
    )
    return build.like(node, chainwise.Mapped(node.op, mapped), *args, **kwargs)


def batch(tape: Tape) -> Tape:
    """The same computation on inputs and outputs that have the chains as a last dimension.

    A node's `shape` stays that of one chain. An operation's floating-point operands must share
    one dtype, since torch promotes a scalar and a vector of chains differently.
    """
    build = Builder(tape)
    for node in tape.nodes:
        build.values[node] = _convert(build, node)
    outputs = [build.whole(build.value(output)) for output in tape.outputs]
    return Tape(build.inputs, build.nodes, [*outputs]).pruned()
