"""Finding the rounds of a recursion on an unrolled tape.

The longest chain of operations runs through the recursion, and repeats with it. One node of each
period is an anchor, and a round is what descends from one anchor and not from the next. So the
order of the Python statements does not matter, nor does work that only some rounds do on the side.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tape import Node, Tape, op_name, tensor_form

FEWEST_ROUNDS = 8
_PROBES, _PERIODS_PER_PROBE = 5, 48
_LONGEST_LAG = 12  # further back may be what every round reads
_REGROUPINGS = 3  # as when every tenth step of an ODE takes a dose

Round = dict[Hashable, Node]  # by role, in the order of the tape


class Recursion(NamedTuple):
    rounds: list[Round]  # alike as far as their anchors go
    anchor: Hashable  # the role that ends each
    later: set[Node]  # all that descends from the first


def _longest_chain(tape: Tape) -> list[Node]:
    depth = dict.fromkeys(tape.inputs, 0)
    for node in tape.nodes:
        depth[node] = 1 + max(map(depth.__getitem__, node.parents()), default=0)
    chain = [max(tape.nodes, key=depth.__getitem__)]
    while parents := chain[-1].parents():
        chain.append(max(parents, key=depth.__getitem__))
    return [node for node in reversed(chain) if node.op and node.dtype]


def _longest_repeat(items: Sequence[Hashable]) -> range:
    """The places at which its periods begin."""
    numbers: dict[Hashable, int] = defaultdict(itertools.count().__next__)
    series, best, most = np.array([numbers[item] for item in items]), range(0), 0
    periods = set[int]()
    for place in np.linspace(0, len(series) - 1, _PROBES + 2)[1:-1].astype(int):
        again = np.flatnonzero(series[place + 1 :] == series[place]) + 1
        periods.update(again[:_PERIODS_PER_PROBE].tolist())
    for period in sorted(p for p in periods if p * FEWEST_ROUNDS <= len(series)):
        breaks = np.flatnonzero(np.r_[True, series[period:] != series[:-period], True])
        longest = int(np.diff(breaks).argmax())
        start, end = breaks[longest : longest + 2].tolist()
        if end - start > most:
            best, most = range(start, min(len(series), end + period), period), end - start
    return best


def _outline(item: Any, roles: dict[Node, Hashable]) -> Hashable:
    if type(item) is Node:
        return roles.get(item) or (item.shape, item.dtype)
    if isinstance(item, list | tuple):
        return tuple([_outline(part, roles) for part in item])
    return (tuple(item.shape), item.dtype) if isinstance(item, Tensor) else repr(item)


def _kind(node: Node, roles: dict[Node, Hashable]) -> Hashable:
    """Its operation, and the `roles` of its operands. Of any other tensor, only the shape."""
    args, name, masks = node.args, op_name(node.op), ()
    if tensor_form(node):  # so its number may differ by round
        args = (args[0], *args[2:])
    elif name in ("index", "index_put"):  # a mask decides a shape, and so must stay a constant
        found = (x for x in args[1] if isinstance(x, Tensor) and x.dtype == torch.bool)
        masks = tuple(repr(x.tolist()) for x in found)  # type: ignore[assignment]
    options = node.kwargs and _outline([*node.kwargs.items()], roles) or None
    return id(node.op), node.dtype, _outline(args, roles), options, masks


class _Rounds(NamedTuple):
    members: list[Round]  # what lies after each anchor
    ends: list[Hashable]  # the role of the anchor that ends each
    lags: list[
        Hashable
    ]  # the earlier rounds that it reads, which tell the stages of a solver apart


def _rounds(tape: Tape, anchors: Sequence[Node]) -> _Rounds:
    following = {anchor: number for number, anchor in enumerate(anchors)}
    members: list[list[Node]] = [[] for _ in anchors]
    reads: list[list[Hashable]] = [[] for _ in anchors]
    needed = set(tape.pruned(anchors[-1:]).nodes)
    for node in tape.nodes:
        if numbers := [following[parent] for parent in node.parents() if parent in following]:
            own = max(numbers)
            members[own].append(node)
            following.setdefault(node, own)
            if min(numbers) < own and node in needed:
                reads[own] += [own - n for n in numbers if 0 < own - n <= _LONGEST_LAG]
    names: dict[Hashable, int] = defaultdict(itertools.count(1).__next__)
    found = _Rounds([], [], [])
    for nodes, end, lags in zip(members, anchors[1:], reads, strict=False):
        roles, seen = dict[Node, Hashable](), Counter[int]()
        for node in nodes:
            kind = names[_kind(node, roles)]
            seen[kind] += 1
            roles[node] = names[kind, seen[kind]]
        found.members.append({role: node for node, role in roles.items()})
        found.ends.append(roles[end])
        found.lags.append(tuple(lags))
    found.members.append(dict(enumerate(members[-1])))
    return found


def longest_recursion(tape: Tape) -> Recursion | None:
    chain = _longest_chain(tape)
    places = _longest_repeat([(id(node.op), node.shape, len(node.parents())) for node in chain])
    anchors = [chain[place] for place in places]
    for _ in range(_REGROUPINGS):
        if len(anchors) <= FEWEST_ROUNDS:
            break
        rounds, ends, lags = _rounds(tape, anchors)
        places = _longest_repeat([*zip(ends, lags, strict=True)])
        if places.step == 1 and len(places := _longest_repeat(ends)) >= FEWEST_ROUNDS:
            later = {node for each in rounds[places.start :] for node in each.values()}
            return Recursion(rounds[places.start : places.stop], ends[places.start], later)
        anchors = [anchors[place] for place in places]
    return None
