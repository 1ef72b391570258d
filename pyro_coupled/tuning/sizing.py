"""The burn-in, lag, horizon and number of pairs, from pilot pairs that are then thrown away.

Sizing a run from its own pairs would bias it.
"""

import math
from dataclasses import replace

import torch

from ..estimates.weights import Schedule
from ..graphs.cost import Cost
from ..runs.blocks import pair_seconds
from ..runs.jit import Jit
from ..runs.meeting import meeting_times
from ..runs.pairs import Job
from ..runs.starts import Starts

FEWEST_PAIRS = 128  # for the standard error itself to be sound
_MEETING_SECONDS, _RUN_SECONDS = 50.0, 120.0  # nominal
_MARGIN = 1.2


def _pilot_pairs(cost: Cost) -> int:
    return int(min(512, max(48, (2 * cost.per_call + 2e-3) / cost.per_chain)))


def pilot_meetings(jit: Jit, starts: Starts, max_steps: int | None) -> dict[str, float]:
    """The mean, 99% quantile and maximum of the steps that pilot pairs need to meet."""
    move = jit.move
    count = _pilot_pairs(move.cost)
    # Without a limit from the user, a hopeless model is given up within minutes.
    limit = max_steps or int(min(100_000, max(500, _MEETING_SECONDS / move.cost.seconds(count))))
    times = meeting_times(
        jit, starts.states(move, count), starts.states(move, count), 1, limit
    ).double()
    # A few pairs cannot show the quantile, which a geometric tail then stands in for.
    high, middle = times.quantile(times.new_tensor([0.9, 0.5])).tolist()
    quantile = max(float(times.quantile(0.99)), high + 1.5 * (high - middle))
    return {"mean": float(times.mean()), "quantile": quantile, "longest": float(times.max())}


def choose_schedule(
    meetings: dict[str, float], cost: Cost, precision: float, given: dict[str, int | None]
) -> Schedule:
    burn_in, horizon, lag = given["burn_in"], given["horizon"], given["lag"]
    quantile = math.ceil(1.2 * meetings["quantile"]) + 1
    if burn_in is None:
        burn_in = quantile if horizon is None else min(quantile, horizon // 2)
    if horizon is None:
        # A longer horizon wastes less on burn-in, but with few pairs the calls dominate.
        needed = max(1.0, meetings["mean"] - 1) / precision**2

        def seconds(length: int) -> float:
            pairs = max(2 * FEWEST_PAIRS, needed / length) + _pilot_pairs(cost)
            return (burn_in + length + meetings["mean"]) * (
                2 * cost.per_call + pairs * cost.per_chain
            )

        unit = max(quantile, burn_in // 2)
        horizon = burn_in + min((multiple * unit for multiple in (2, 4, 8, 16)), key=seconds)
    return Schedule(burn_in, horizon, quantile if lag is None else lag)


def pairs_needed(job: Job, precision: float) -> int:
    count = min(_pilot_pairs(job.cost), max(48, 2**24 // job.quantities.layout.size))
    record = replace(job, keep_draws=False).run(count)
    per_pair = record.relative_error**2 * count
    # The worst of many noisy estimates is already on the safe side; one alone needs a margin.
    margin = _MARGIN + 2 / math.sqrt(count) * (int(record.varies.sum()) < 20)
    needed = margin * float(torch.nan_to_num(per_pair, 0.0).max()) / precision**2
    # A run that would take far longer than any well-mixing one is cut, and then reports as much.
    affordable = _RUN_SECONDS * max(1.0, (0.01 / precision) ** 2) / pair_seconds(job)
    ceiling = max(affordable, 20 / precision**2 / job.schedule.length)
    return max(FEWEST_PAIRS, math.ceil(min(needed, ceiling)))
