"""Recording a function that branches in Python, as one tape of all the paths that are known.

The paths form a tree of decisions. Besides those that example points take, others are recorded by
forcing a decision. Where no known path applies, every output is NaN.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ...base.randomness import watching_draws
from ..analyses.dependence import dependence
from ..recording.decisions import Decider, possible_values
from ..recording.recorder import record
from ..recording.untraceable import Untraceable
from ..tape import Node, Tape, flatten
from .joining import Pool, with_gates

aten = torch.ops.aten
Function = Callable[..., Sequence[Tensor]]
MOST_PATHS = 4096  # recording them takes about as long as a short run of one chain at a time
TOO_MANY = f"Python's branches on latents make more than {MOST_PATHS} paths"
_SPARE_PATHS = 64  # forced although no chain may take them, for a tape that is complete
_DEEPEST_LOOP = 6  # decisions beyond those of any example, since a `while` may have no last one


@dataclass
class _Branch:
    asked: Node | None = None
    children: dict[Any, "_Branch"] = field(default_factory=dict)
    outputs: list[Any] | None = None  # at the end of a path


class Paths:
    def __init__(self, function: Function, inputs: Sequence[Tensor], num_noted: int = 0) -> None:
        """The first `num_noted` outputs are only for `fixed_notes`, and on no tape."""
        self._function, self._example, self._root = function, inputs, _Branch()
        self._num_noted, self._constants = num_noted, set[Any]()
        self.num_recorded = 0  # operations
        self.first, decisions = self._record(inputs, ())
        self._pool, self.count, self._taken = Pool(self.first.inputs), 0, [decisions]
        self.is_straight = not decisions
        if decisions:
            self._insert(self.first, decisions)
            self._constants = self._constants_of(self.first)

    def _record(self, inputs: Sequence[Tensor], forced: Sequence[Any]) -> tuple[Tape, list[Any]]:
        decider = Decider(forced)
        with torch.no_grad():
            tape = record(self._function, inputs, promotable=True, decider=decider)
        self.num_recorded += len(tape.nodes)
        return tape, [*decider.decisions.values()]

    def _constants_of(self, tape: Tape) -> set[Any]:
        items = flatten([*(node.args for node in tape.nodes), tape.outputs])
        return {
            id(self._pool.constant(item)) if isinstance(item, Tensor) else repr(item)
            for item in items
            if not isinstance(item, Node)
        }

    def _record_again(
        self, inputs: Sequence[Tensor], forced: Sequence[Any]
    ) -> tuple[Tape, list[Any]]:
        """Another path. A number that no earlier one had may be noise, which a tape freezes."""
        (tape, decisions), has_drawn = watching_draws(lambda: self._record(inputs, forced))
        constants = self._constants_of(tape)
        is_repeated = constants <= self._constants or constants == self._constants_of(
            self._record(inputs, forced)[0]
        )
        if not is_repeated or has_drawn:
            raise Untraceable("a branch draws random numbers, or keeps state between runs")
        self._constants |= constants
        return tape, decisions

    def _insert(self, tape: Tape, decisions: list[Any]) -> bool:
        """Whether the path is new."""
        outputs, branch = self._pool.added(tape), self._root
        for node, value in zip(outputs, decisions, strict=False):
            if branch.outputs is not None or branch.asked not in (None, node):
                raise Untraceable("the same decisions lead to different operations")
            branch.asked, branch = node, branch.children.setdefault(value, _Branch())
        if branch.asked is not None:
            raise Untraceable("the same decisions lead to different operations")
        is_new, branch.outputs = branch.outputs is None, outputs[len(decisions) :]
        if is_new:
            self.count += 1
        return is_new

    def follow(self, inputs: Sequence[Tensor]) -> bool:
        """Record the path that `inputs` take. Says whether it is new."""
        tape, decisions = self._record_again(inputs, ())
        self._taken.append(decisions)
        return self._insert(tape, decisions)

    def _along(self, decisions: Sequence[Any]) -> list[_Branch]:
        branches = [self._root]
        for value in decisions:
            branches.append(branches[-1].children[value])
        return branches

    def _forks(self) -> Iterator[tuple[int, int]]:
        """The places on the first path where chains part freely, and into how many ways.

        Decisions on the same input constrain each other, as `k > 1` and `k > 2` do. A check changes
        no output, and a loop's last round leaves no decisions after it.
        """
        first, inputs = self._taken[0], self.first.inputs
        *branches, end = self._along(first)
        found = dependence(self.first.pruned(self.first.outputs[: len(first)]), inputs)
        used, num_smooth = set[int](), math.prod(inputs[0].shape)
        for place, branch in enumerate(branches):
            assert branch.asked is not None
            sources = {*found.pairs[found.pairs[:, 0] == found.sets[place], 1].tolist()}
            varies = len({path[place] for path in self._taken if len(path) > place}) > 1
            others = [v for v in possible_values(branch.asked) or () if v != first[place]]
            is_free = sources and not sources & used and (varies or min(sources) >= num_smooth)
            path = self._force((*first[:place], others[0])) if others and is_free else None
            if path is not None and len(path) >= len(first):
                pairs = zip(self._along(path)[-1].outputs or (), end.outputs or (), strict=True)
                if any(mine is not theirs for mine, theirs in pairs):
                    used |= sources
                    yield place, 1 + len(others)

    def explore(self) -> None:
        """Force the decisions not yet seen: those at forks, and others if they are few."""
        forks, breadth = set(), 1
        for place, ways in self._forks():
            forks.add(place)
            if (breadth := breadth * ways) > MOST_PATHS:
                raise Untraceable(TOO_MANY)
        depth = max(map(len, self._taken))
        spare = _SPARE_PATHS if breadth * 2 ** (depth - len(forks)) <= _SPARE_PATHS else 0
        waiting = deque([(self._root, tuple[Any, ...]())])
        while waiting and self.count < MOST_PATHS:
            branch, forced = waiting.popleft()
            if branch.asked is None or len(forced) >= depth + _DEEPEST_LOOP:
                continue
            for value in possible_values(branch.asked) or ():
                if value not in branch.children:
                    if len(forced) in forks or (spare := spare - 1) >= 0:
                        self._force((*forced, value))
            waiting += [(child, (*forced, value)) for value, child in branch.children.items()]

    def _force(self, forced: tuple[Any, ...]) -> list[Any] | None:
        """All the decisions of the path, if it can be recorded."""
        try:
            with warnings.catch_warnings(action="ignore"):
                tape, decisions = self._record_again(self._example, forced)
        except (Exception, Untraceable):  # which a chain that takes this path will see for itself
            return None
        self._insert(tape, decisions)
        return decisions

    def fixed_notes(self) -> list[bool]:
        """Which of the noted outputs are one constant on every known path."""
        ends, waiting = [self.first.outputs] if self.is_straight else [], [self._root]
        while waiting:
            branch = waiting.pop()
            ends += [branch.outputs] if branch.outputs else []
            waiting += branch.children.values()
        return [
            isinstance(first, Tensor) and all(other is first for other in others)
            for first, *others in zip(*(end[: self._num_noted] for end in ends), strict=True)
        ]

    def _joined(self, branch: _Branch) -> list[Any]:
        """The outputs below `branch`, and last whether a known path applies."""
        pool, asked = self._pool, branch.asked
        if asked is None:
            assert branch.outputs is not None
            return [
                *branch.outputs[self._num_noted :],
                pool.constant(torch.tensor(True, device="cpu")),
            ]
        asked = (
            pool.apply(aten.reshape.default, (), asked.dtype, asked, []) if asked.shape else asked
        )
        found = None
        for value, child in sorted(branch.children.items(), key=lambda entry: entry[0]):
            outputs = self._joined(child)
            is_true = value is True
            condition = (
                asked if is_true else pool.apply(aten.eq.Scalar, (), torch.bool, asked, value)
            )
            if found is None:
                found, known = outputs, possible_values(branch.asked or asked)
                if known is not None and set(known) <= branch.children.keys():
                    continue
                found = [*outputs[:-1], pool.constant(torch.tensor(False, device="cpu"))]
            found = [pool.either(condition, *pair) for pair in zip(outputs, found, strict=True)]
        assert found is not None
        return found

    def tape(self) -> tuple[Tape, bool]:
        """As `record` gives it; and whether every input takes a known path."""
        if self.is_straight:
            return self.first.pruned(self.first.outputs[self._num_noted :]), True
        pool, (*outputs, sound, is_known) = self._pool, self._joined(self._root)
        if isinstance(is_known, Node):

            def unless_known(x: Any, otherwise: Any) -> Node:
                filler = pool.constant(torch.tensor(otherwise, dtype=x.dtype, device="cpu"))
                return pool.apply(aten.where.self, x.shape, x.dtype, is_known, x, filler)

            outputs, sound = [unless_known(x, math.nan) for x in outputs], unless_known(sound, True)
        tape = Tape(pool.inputs, pool.nodes, [*outputs, sound]).pruned()
        return with_gates(tape, pool.selections), not isinstance(is_known, Node)
