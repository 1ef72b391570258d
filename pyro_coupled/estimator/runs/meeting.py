"""Meeting times alone, and whole traces of pairs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...base import batches
from ...model.targets.target import State
from ...moves.move import Move
from ...native.session import Reach, current
from ...trace.batching.cost import Cost
from .jit import Jit, uses_engine
from .slots import Pairs, after_step, line_up, slot_count, steps_per_call, until_met

_LONGEST_STRIDE = 64  # fused steps between looks at who has met
_LOOK = Cost(3e-4, 1e-7)  # of finding who has met, and giving their slots to others
_FEWEST_PRICED = 16  # fewer pairs cost as much, since they still fill a vector
_MOST_TRIES = 64
_LAST_SHARE, _MOST_ROWS = 8, 4096  # skipping begins when one pair in so many is left
_MEMORY = 0.9  # of the counts of tries and moves, from one call to the next
_SPARE_TRIES = 1.5  # times as many as a move takes on average
_OFTEN_MOVING, _ENOUGH_TRIES = 0.5, 100  # with such a rate, known so well, there is little to skip
_CHEAP_DENSITY, _IDLE_SHARE = 1e-7, 0.03  # nominal seconds; and of the slots, which may then wait


def advance_alone(jit: Jit, state: State, steps: int) -> State:
    def step(x: State) -> State:
        return jit.move.step(x)[0]

    slots, parts = slot_count(jit.move), []
    most = steps_per_call(jit.move.cost, slots)
    for start in range(0, len(state.log_p) if steps else 0, slots):
        part = batches.take(state, slice(start, start + slots))
        for done in range(0, steps, most):
            part = jit.run("alone", step, part, min(most, steps - done))
        parts.append(part)
    return batches.join(parts) if parts else state


class _Skipping:
    """Steps pairs, and skips their rejections once so few are left that the calls dominate.

    Until a pair moves, its transitions are independent tries from one state. So several can be
    made in one batch, and the first that moves be kept.
    """

    def __init__(self, move: Move, total: int) -> None:
        self._move, self._few = move, total // _LAST_SHARE
        self._rows = min(_MOST_ROWS, int(move.cost.break_even))
        self._tries, self._moves = 1.0, 1.0

    def plain(self, pairs: Pairs) -> Pairs:
        x, y, report = self._move.couple(pairs.x, pairs.y)
        return after_step(self._move, pairs, x, y, met=report.met)

    def __call__(self, pairs: Pairs) -> Pairs:
        count = len(pairs.number)
        moves_often = self._tries > _ENOUGH_TRIES and self._moves > _OFTEN_MOVING * self._tries
        if count > self._few or not pairs.number.is_cpu or moves_often:
            return self.plain(pairs)
        tries = max(
            1, min(_MOST_TRIES, self._rows // count, int(_SPARE_TRIES * self._tries / self._moves))
        )
        rows = torch.arange(count)
        before = batches.take((pairs.x, pairs.y), rows.repeat(tries))
        after = self._move.couple(*before)[:2]
        still = self._move.equal(before[0], after[0]) & self._move.equal(before[1], after[1])
        self._tries = _MEMORY * self._tries + len(still)
        self._moves = _MEMORY * self._moves + max(1, int((~still).sum()))
        skipped = still.view(tries, count)[:-1].cumprod(0).sum(0)
        pairs = pairs._replace(steps=pairs.steps + skipped.where(pairs.apart, 0))
        return after_step(self._move, pairs, *batches.take(after, skipped * count + rows))


def _stride(move: Move, pairs: Pairs) -> int:
    """Fused steps to make before the next look. A pair that meets wastes half of them.

    A pair is guessed to need as many more steps as the running ones have had.
    """
    running, left = len(pairs.steps), max(1.0, float(pairs.steps.double().mean()))
    step = 2 * move.cost.per_chain * max(running, _FEWEST_PRICED)
    best = math.sqrt(2 * left * _LOOK.seconds(running) / step)
    return max(1, min(round(best), _LONGEST_STRIDE, steps_per_call(move.cost, 2 * running)))


def meeting_times(jit: Jit, x: State, y: State, lag: int, max_steps: int) -> Tensor:
    move, skipping = jit.move, _Skipping(jit.move, len(x.log_p))
    queue = line_up(move, advance_alone(jit, x, lag), y)
    is_fused = current(Reach.TRANSITIONS) is not None and move.basis is not None
    is_cheap = move.target.cost().per_chain < _CHEAP_DENSITY

    def advance(pairs: Pairs) -> Pairs:
        if is_fused:
            return jit.run("meet", skipping.plain, pairs, _stride(move, pairs))
        if jit.enabled and not uses_engine(move):
            return jit.run("meet", skipping.plain, pairs)
        return skipping(pairs)

    def patience(running: int) -> float:
        """When a step is as cheap as moving the slots, it pays to free several at once."""
        return _IDLE_SHARE * running if is_cheap and not is_fused else 0.0

    return until_met(
        queue,
        advance,
        slots=slot_count(move),
        max_steps=max_steps,
        lag=lag,
        target=move.target,
        patience=patience,
        stride=max(_MOST_TRIES, _LONGEST_STRIDE),
    )[0]


class CoupledChains(NamedTuple):
    """Both chains of each pair. ``x[t]`` is X_t, and ``y[t]`` is Y_t, which meets X_{t + lag}."""

    x: Tensor  # [lag + num_steps + 1, n, d]
    y: Tensor  # [num_steps + 1, n, d]
    lag: int

    @property
    def distance(self) -> Tensor:
        """‖X_{t + lag} - Y_t‖, of shape [num_steps + 1, n]."""
        return (self.x[self.lag :] - self.y).norm(dim=-1)

    @property
    def meeting_times(self) -> Tensor:
        """The first t with X_t = Y_{t - lag} for good, or -1 for a pair still apart."""
        equal = (self.x[self.lag :] == self.y).all(-1)
        together = equal.flip(0).cummin(0).values.sum(0)
        return torch.where(together > 0, len(self.x) - together, -1)


def coupled_chains(move: Move, x: State, y: State, lag: int, num_steps: int) -> CoupledChains:
    xs, ys = [x.position], [y.position]
    for _ in range(lag):
        x = move.step(x)[0]
        xs.append(x.position)
    for _ in range(num_steps):
        met = move.equal(x, y)
        x, y, _ = move.couple(x, y)
        y = batches.select(met, x, y)
        xs.append(x.position)
        ys.append(y.position)
    return CoupledChains(torch.stack(xs), torch.stack(ys), lag)
