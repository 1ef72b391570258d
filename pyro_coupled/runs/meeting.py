"""Meeting times alone, and whole traces of pairs."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import batches
from ..moves.move import Move
from ..targets.target import State
from .jit import Jit
from .seats import Pairs, after_step, line_up, seat_count, until_met


def advance_alone(jit: Jit, state: State, steps: int) -> State:
    def step(x: State) -> State:
        return jit.move.step(x)[0]

    seats, parts = seat_count(jit.move), []
    for start in range(0, len(state.log_p) if steps else 0, seats):
        part = batches.take(state, slice(start, start + seats))
        for _ in range(steps):
            part = jit.run("alone", step, part)
        parts.append(part)
    return batches.join(parts) if parts else state


def meeting_times(jit: Jit, x: State, y: State, lag: int, max_steps: int) -> Tensor:
    move = jit.move

    def step(pairs: Pairs) -> Pairs:
        return after_step(move, pairs, *move.couple(pairs.x, pairs.y)[:2])

    queue = line_up(move, advance_alone(jit, x, lag), y)
    # When a step is as cheap as moving the seats, it pays to free several at once.
    cheap = jit.enabled or move.target.cost().per_chain < 1e-7
    return until_met(
        queue,
        lambda pairs: jit.run("meet", step, pairs),
        seats=seat_count(move),
        max_steps=max_steps,
        lag=lag,
        patience=0.2 if jit.enabled else 0.03 * cheap,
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
