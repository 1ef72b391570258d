"""Leaving out of each loop the results that nothing reads."""

import operator
from collections import defaultdict
from dataclasses import replace

from ..rewrite import Emit, rewrite
from ..tape import Node, Scan, Tape


def _needed(scan: Scan, used: set[int]) -> tuple[list[int], list[int]]:
    """The places of the results and of the operands that those `used` results call for."""
    while True:
        body = scan.body.pruned([scan.body.outputs[place] for place in used])
        read = {*(parent for node in body.nodes for parent in node.parents()), *body.outputs}
        operands = [place for place, node in enumerate(body.inputs) if node in read]
        if used >= (carried := {place for place in operands if place < scan.carried}):
            return sorted(used), sorted({*operands, *(p for p in used if p < scan.carried)})
        used = used | carried


def _trimmed_once(tape: Tape) -> Tape:
    used, kept = defaultdict[Node, set[int]](set), dict[Node, list[int]]()
    for node in tape.nodes:
        if node.op is operator.getitem:
            used[node.args[0]].add(node.args[1])

    def rule(old: Node, new: Node, emit: Emit) -> Node | None:
        if old.op is operator.getitem and old.args[0] in kept:
            return emit(replace(new, args=(new.args[0], kept[old.args[0]].index(old.args[1]))))
        if not isinstance(scan := old.op, Scan):
            return None
        kept[old], operands = _needed(scan, used[old])
        whole = scan.body.pruned([scan.body.outputs[place] for place in kept[old]])
        body = Tape([whole.inputs[place] for place in operands], whole.nodes, whole.outputs)
        carried, until, slopes = (
            sum(place < end for place in operands)
            for end in (scan.carried, scan.carried + scan.sliced, scan.slopes)
        )
        scan = replace(scan, body=body, carried=carried, sliced=until - carried, slopes=slopes)
        return emit(Node(scan, tuple(new.args[place] for place in operands)))

    return rewrite(tape, rule)


def with_trimmed_scans(tape: Tape) -> Tape:
    """What one loop no longer reads, an earlier one need not give."""
    for _ in range(sum(isinstance(node.op, Scan) for node in tape.nodes)):
        tape = _trimmed_once(tape)
    return tape
