"""Sizing the run from pilot chains. If that falls short, `estimates.stages` adds pairs."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ...estimator.estimates.floors import Floor, LightMode
from ...estimator.estimates.stages import Aim
from ...estimator.estimates.thinning import Thinning
from ...estimator.estimates.weights import Schedule
from ...estimator.runs.controls import Controls
from ...estimator.runs.jit import quickest_reach
from ...estimator.runs.job import Job
from ...native.session import Engine, Reach
from ..limits import CHAINS_PER_VECTOR, FEWEST_PAIRS
from .needs import Needs
from .schedule import Timing, choose_schedule
from .work import Sizing

_CHEAP_PAIRS = 384  # for a sounder standard error, where they cost little
_WITHIN_REACH = 1.5  # times the steps allowed; a run that needs more will fall short anyway


@dataclass(frozen=True)
class Plan:
    centre: Tensor
    schedule: Schedule
    max_steps: int  # unless the user sets it
    num_pairs: int
    reach: int
    aim: Aim | None = None  # if pairs may be added
    controls: Controls | None = None
    floor: Floor | None = None
    heavy: list[str] = field(default_factory=list)  # the quantities with no finite variance
    thinning: Thinning | None = None
    light_mode: LightMode | None = None


def _pairs(work: Sizing, job: Job, steps: float) -> tuple[int, int]:
    """How many to run, and the most to allow.

    A run that would take far longer than any well-mixing one is cut, and then says so.
    """
    limits, length = work.meter.limits.size, job.schedule.length
    slowest = limits.slowest_mixing * work.options.sample_size / length
    if steps / length > _WITHIN_REACH * slowest:
        slowest = 0.0
    most = math.ceil(max(FEWEST_PAIRS, work.run_seconds / job.pair_seconds, slowest))
    cheap = min(_CHEAP_PAIRS, limits.cheap_seconds / job.pair_seconds)
    count = max(FEWEST_PAIRS, cheap, min(most, steps / length))
    return CHAINS_PER_VECTOR * math.ceil(count / CHAINS_PER_VECTOR), most


def _reach(work: Sizing, schedule: Schedule, pairs: int, engine: Engine) -> Reach:
    if work.options.jit_compile is not None:
        return Reach.asked(work.options.jit_compile)
    length = max(schedule.horizon, schedule.lag) + schedule.burn_in
    return quickest_reach(work.move, engine, length, pairs * length)


def size(
    work: Sizing, timing: Timing, needs: Needs, controls: Controls | None, engine: Engine
) -> Plan:
    options, steps = work.options, max(needs.steps, needs.fewest_steps)
    cost = work.step_cost(needs.centre, controls)
    schedule = choose_schedule(timing, cost, steps, len(needs.centre), options)
    job = work.job(needs.centre, controls, schedule)
    pairs, aim, heavy = options.num_pairs or 0, None, []
    if needs.trace is not None:
        flags = work.quantities.layout.split(needs.trace.is_heavy)
        heavy = [name for name, own in flags.items() if own.any()]
        if options.num_pairs is None:
            pairs, most = _pairs(work, job, steps)
            aim = Aim(options.precision, ~needs.trace.is_heavy, most)
    job.check_fits(pairs)
    return Plan(
        needs.centre,
        job.schedule,
        timing.max_steps,
        pairs,
        int(_reach(work, job.schedule, pairs, engine)),
        aim,
        controls,
        needs.floor,
        heavy,
        Thinning.bounded(pairs, job.schedule, len(needs.centre), timing.corrections(schedule)),
        needs.light_mode,
    )
