"""Stepping pairs until they meet, in a fixed number of slots that are refilled as pairs leave."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base import batches
from ...model.targets.target import State, Target
from ...moves.move import Move
from ...trace.batching.cost import Cost
from .failure import no_meeting, sites_apart

_CACHE_NUMBERS, _ACCELERATOR_NUMBERS, _MOST_NUMBERS = 2**17, 2**24, 2**25
_ACCELERATOR_POLL = 16
_LONGEST_CALL_SECONDS, _LEAST_STEP_SECONDS = 0.1, 1e-6
_FEWEST_ON_ACCELERATOR, _MOST_ON_CPU = 16, 8192
_WORK_PER_CALL = 4  # so that calls cost little beside the arithmetic
_COPIES = 16  # of a state, alive at once within a step


class Pairs(NamedTuple):
    x: State
    y: State
    number: Tensor  # each pair's place in the queue
    steps: Tensor  # coupled transitions before meeting, or so far
    apart: Tensor
    carried: Any = None  # the caller's accumulators


def slot_count(move: Move, extra_width: int = 0) -> int:
    """Enough chains to outweigh the calls, within the cache where that is possible."""
    target, cost = move.target, move.cost
    width = target.dim + target.sites.size + extra_width
    if target.device.type != "cpu":
        return max(_FEWEST_ON_ACCELERATOR, _ACCELERATOR_NUMBERS // width)
    wanted = max(_CACHE_NUMBERS // width, int(_WORK_PER_CALL * cost.break_even))
    heaviest = width if target.num_continuous == target.dim else max(width, cost.width // 4)
    return max(2, min(wanted, _MOST_ON_CPU, _MOST_NUMBERS // (_COPIES * heaviest)))


def steps_per_call(cost: Cost, chains: int) -> int:
    """Native code cannot be interrupted, so a call is kept short."""
    return max(1, int(_LONGEST_CALL_SECONDS / (cost.per_chain * chains + _LEAST_STEP_SECONDS)))


def line_up(move: Move, x: State, y: State, carried: Any = None) -> Pairs:
    number = torch.arange(len(x.log_p), device=x.log_p.device)
    return Pairs(x, y, number, torch.zeros_like(number), ~move.equal(x, y), carried)


def after_step(
    move: Move, pairs: Pairs, x: State, y: State, carried: Any = None, met: Tensor | None = None
) -> Pairs:
    apart = pairs.apart & ~(move.equal(x, y) if met is None else met)
    return Pairs(x, y, pairs.number, pairs.steps + pairs.apart.long(), apart, carried)


def steps_between_looks(device: torch.device) -> int:
    """Each look at who has met makes the host wait for an accelerator."""
    return 1 if device.type == "cpu" else _ACCELERATOR_POLL


def until_met(
    queue: Pairs,
    advance: Callable[[Pairs], Pairs],
    *,
    slots: int,
    max_steps: int,
    lag: int,
    target: Target,
    keep: Callable[[Pairs], Any] = lambda _: None,
    patience: Callable[[int], float] = lambda _: 0.0,
    stride: int = 1,
) -> tuple[Tensor, Any]:
    """Each pair's meeting time, and `keep` of it as it left, in the order of the queue.

    A pair that has met may be advanced further: until more than `patience(running)` have met,
    and on an accelerator until the host next looks. `advance` makes up to `stride` transitions.
    """
    total, poll = len(queue.number), steps_between_looks(queue.number.device)
    live, admitted, clock = batches.take(queue, slice(0, slots)), min(slots, total), 0
    left: list[tuple[Tensor, Tensor, Any]] = []
    while True:
        leaving = (~live.apart).nonzero()[:, 0]
        running, staying = len(live.apart), len(live.apart) - len(leaving)
        overdue = staying and clock >= max_steps and (live.steps[live.apart] >= max_steps).any()
        if len(leaving) > patience(running) or overdue or not staying:
            left.append(batches.take((live.number, live.steps, keep(live)), leaving))
            if overdue:
                times = torch.cat([steps for _, steps, _ in left]) + lag
                apart = batches.take(live, live.apart.nonzero()[:, 0])
                sites = sites_apart(target, apart.x, apart.y, queue.x)
                raise no_meeting(times, staying, max_steps, sites)
            waiting = batches.take(queue, slice(admitted, admitted + len(leaving)))
            admitted += len(waiting.number)
            if len(waiting.number) == len(leaving):
                live = batches.replace(live, leaving, waiting)
            elif staying or len(waiting.number):
                rows = live.apart.nonzero_static(size=staying)[:, 0]
                parts = [batches.take(live, rows), waiting]
                live = batches.join([part for part in parts if len(part.number)])
            else:
                break
        for _ in range(poll):
            live = advance(live)
        clock += poll * stride
    number, steps, kept = batches.join(left)
    steps, kept = batches.take((steps, kept), number.argsort())
    return steps + lag, kept
