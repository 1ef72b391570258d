"""Letting a batched tape overwrite the temporaries that it has finished with."""

import math

from . import chainwise
from .tape import Node, Tape, op_name

_OVERWRITING = set("add sub mul div neg pow exp log log1p sqrt sigmoid tanh abs".split())


def reusing_memory(tape: Tape) -> Tape:
    """A batched tape whose elementwise operations overwrite an operand that is no longer needed.

    Long elementwise chains are limited by the cache, and this keeps them inside it.
    """
    last_reader = {parent: node for node in tape.nodes for parent in node.parents()}
    shared = {output for output in tape.outputs if isinstance(output, Node)}
    for node in tape.nodes:
        if op_name(node.op) not in _OVERWRITING and op_name(node.op) not in ("sum", "cat", "stack"):
            shared.update(node.parents())  # the result may be a view of them
    for node in tape.nodes:
        if op_name(node.op) in _OVERWRITING and not node.kwargs and math.prod(node.shape) > 1:
            for parent in node.parents():
                fresh = op_name(parent.op) in _OVERWRITING or parent.op is chainwise.multiply_left
                fits = (parent.shape, parent.dtype) == (node.shape, node.dtype)
                if fresh and fits and last_reader[parent] is node and parent not in shared:
                    node.kwargs = {"out": parent}
                    break
    return tape
