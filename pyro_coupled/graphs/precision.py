"""Replaying a tape with more digits than it was recorded with."""

import torch
from torch import Tensor

from .tape import Node, Tape, flatten, op_name

_ROUNDS = set("floor ceil round trunc frac sign remainder fmod floor_divide".split())
_COPIES = set(
    "_to_copy reshape expand unsqueeze squeeze select slice index gather "
    "cat stack t transpose permute where".split()
)


def widest_dtype(tape: Tape) -> torch.dtype:
    """Double precision if anything on the tape has it, and otherwise that of the inputs."""
    items = (item for node in tape.nodes for item in flatten((node, node.args)))
    double = any(isinstance(i, Node | Tensor) and i.dtype == torch.float64 for i in items)
    return torch.float64 if double else tape.inputs[0].dtype or torch.float64


def _ties(tape: Tape, whole_numbers: Node, dtype: torch.dtype) -> list[Node]:
    """Comparisons and roundings of fractions made from `whole_numbers` alone."""
    lattice, found = {whole_numbers}, []
    inexact: set[Node] = set()
    for node in tape.nodes:
        parents = set(node.parents())
        if not parents <= lattice:
            continue
        lattice.add(node)
        if node.dtype is None:
            continue
        name, floating = op_name(node.op), node.dtype.is_floating_point
        fraction = any(isinstance(a, float) and not a.is_integer() for a in node.args)
        steps = not floating or name in _ROUNDS or node.kwargs.get("rounding_mode")
        narrow_arithmetic = node.dtype != dtype and name and name not in _COPIES
        if steps and (fraction or parents & inexact):
            found.append(node)
        elif not steps and (narrow_arithmetic or parents & inexact):
            inexact.add(node)
    return found


def promoted(tape: Tape, dtype: torch.dtype, device: torch.device, whole_numbers: Node) -> Tape:
    """`tape` in `dtype`, except where more digits would break a tie the other way.

    In single precision `k / 10 >= 0.3` holds at k = 3. With only `k / 10` in double it does not,
    and that value of a discrete latent has positive probability.
    """
    ties = _ties(tape, whole_numbers, dtype)
    if not ties:
        return tape.to(dtype, device)
    native = tape.pruned(ties).to(None, device)
    given, nodes = dict(zip(tape.inputs, native.inputs, strict=True)), [*native.nodes]
    for tie, copy in zip(ties, native.outputs, strict=True):
        assert isinstance(copy, Node) and copy.dtype is not None
        if copy.dtype.is_floating_point:
            copy = copy.cast(dtype)
            nodes.append(copy)
        given[tie] = copy
    rest = tape.to(dtype, device, given)
    return Tape(native.inputs, nodes + rest.nodes, rest.outputs).pruned()
