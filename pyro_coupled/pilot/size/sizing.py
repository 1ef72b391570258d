"""Sizing the run from pilot chains. If that falls short, `estimates.stages` adds pairs."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from ...estimator.estimates.floors import VISITS, Floor, LightMode
from ...estimator.estimates.stages import Aim
from ...estimator.estimates.thinning import Thinning
from ...estimator.estimates.weights import Schedule
from ...estimator.runs.controls import Controls
from ...estimator.runs.jit import Jit, quickest_reach
from ...estimator.runs.job import Job
from ...estimator.runs.memory import check_fits
from ...estimator.runs.two_kernels import with_averaging
from ...moves.move import Move
from ...native.session import Engine, Reach
from ..choose.trials import Meeting
from ..effort import CHAINS_PER_VECTOR, FEWEST_PAIRS
from ..meter import STEP_SECONDS
from .controls import fit_controls
from .needs import Needs, needs_of
from .schedule import burn_in_for, choose_schedule, two_kernel_schedule
from .work import FEWEST_MEETING_STEPS, MOST_STEPS, Sizing

_MAX_STEPS_SECONDS, _MAX_STEPS_IN_PERCENTILES, _USUAL_MAX_STEPS = 6.0, 20, 10_000
# Where they cost little: pairs for a sounder standard error, and steps that see a long tail often.
_CHEAP_PAIRS, _CHEAP_STEPS, _CHEAP_SECONDS = 384, 20_000, 0.05
# With fewer, one stay in a tail may outweigh all else, and no pairs added later could dilute it.
# They are run if they cost no more than the pilot did.
_STEADY_STEPS, _STEADY_FACTOR = 8000, 7.0  # or so many times the sample size asked for
# A shorter run enters a stiff tail once or never, so that no added pairs are sized for it. It gets
# the prelude, and steps enough for the stay that is left, which adds so many sds to a sum.
_FEW_STEPS, _LONG_STAY = 12_000, 200.0
_RUN_SECONDS, _USUAL_PRECISION = 10.0, 0.03
_SLOWEST_MIXING = 50  # a run that mixes no worse is never cut short, however long it takes
_LATE_PAIRS = 8  # about so many run on after the rest have met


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
    has_two_kernels: bool = False
    has_prelude: bool = False
    light_mode: LightMode | None = None


def _budget(precision: float) -> float:
    """Nominal seconds."""
    return _RUN_SECONDS * max(1.0, (_USUAL_PRECISION / precision) ** 2)


def _most_pairs(job: Job, precision: float) -> int:
    """A run that would take far longer than any well-mixing one is cut, and then says so."""
    budget = _budget(precision)
    steps = _SLOWEST_MIXING / precision**2
    return math.ceil(max(FEWEST_PAIRS, budget / job.pair_seconds, steps / job.schedule.length))


def _max_steps(move: Move, meeting: Meeting) -> int:
    affordable = min(
        _USUAL_MAX_STEPS, _MAX_STEPS_SECONDS / (move.cost.seconds(_LATE_PAIRS) + STEP_SECONDS)
    )
    return int(max(affordable, _MAX_STEPS_IN_PERCENTILES * meeting.last_percentile))


def _with_reach(work: Sizing, plan: Plan, job: Job, engine: Engine) -> Plan:
    schedule, asked = plan.schedule, work.options.jit_compile
    job.check_fits(plan.num_pairs)
    if asked is not None:
        return replace(plan, reach=int(Reach.asked(asked)))
    length = max(schedule.horizon, schedule.lag) + schedule.burn_in
    return replace(
        plan, reach=int(quickest_reach(work.move, engine, length, plan.num_pairs * length))
    )


def _timing(work: Sizing, known: Meeting | None, joining: int) -> tuple[Meeting, int, int]:
    """How soon pairs meet, the burn-in that this calls for, and the most steps to allow."""
    options = work.options
    if options.burn_in is not None and options.horizon is not None and options.lag is not None:
        unit = max(1, options.burn_in)
        return Meeting(*[max(unit, options.horizon - unit) / 2] * 3), unit, MOST_STEPS
    meeting = known if known and known.ninth_decile < FEWEST_MEETING_STEPS else work.meeting()
    unit = max(burn_in_for(meeting, work.starts.init is None), 2 * joining)
    return meeting, unit, max(_max_steps(work.move, meeting), _MAX_STEPS_IN_PERCENTILES * unit)


def _step_seconds(work: Sizing, job: Job) -> float:
    """Nominal, for one averaged step of one chain."""
    return replace(job, jit=Jit(work.averaging or work.move)).cost.per_chain


def _fewest_steps(work: Sizing, job: Job, needs: Needs) -> float:
    """However little the precision asks of them."""
    options, seconds = work.options, _step_seconds(work, job)
    steady = min(_STEADY_STEPS, _STEADY_FACTOR * options.effort.sample_size)
    spare = min(steady, work.meter.seconds / seconds)
    visiting = VISITS / needs.light_mode.mass if needs.light_mode else 0.0
    if visiting * seconds > _budget(options.precision):  # the run then says that it is too short
        visiting = 0.0
    return max(spare, min(_CHEAP_STEPS, _CHEAP_SECONDS / seconds), needs.light_steps, visiting)


def _with_controls(work: Sizing, job: Job, needs: Needs, fewest: float) -> tuple[Job, Needs]:
    """If they are asked for, or save time."""
    assert needs.trace is not None
    is_asked = work.options.control_variates
    if not is_asked and needs.steps <= fewest:
        return job, needs
    found = fit_controls(work, needs.trace, needs.centre, fewest)
    if found is None:
        return job, needs
    other = replace(job, controls=found.controls)
    is_quicker = found.steps * _step_seconds(work, other) < needs.steps * _step_seconds(work, job)
    if not is_asked and not is_quicker:
        return job, needs
    return other, replace(needs, steps=found.steps, floor=needs.floor | found.floor)


def _scheduled(
    work: Sizing, job: Job, steps: float, meeting: Meeting, unit: int
) -> tuple[Job, float]:
    """With its schedule and any extra kernels; and the steps to average in all."""
    options, cost = work.options, replace(job, jit=Jit(work.averaging or work.move)).cost
    if work.prelude is not None and steps < _FEW_STEPS:
        steps, job = max(steps, _LONG_STAY / options.precision), replace(job, prelude=work.prelude)
    if work.averaging:
        schedule = two_kernel_schedule(unit, meeting, job.cost, cost, steps)
    else:
        schedule = choose_schedule(unit, meeting, cost, steps, options)
    return with_averaging(replace(job, schedule=schedule), work.averaging), steps


def size(
    work: Sizing, engine: Engine, known: Meeting | None, joining: int, is_automatic: bool
) -> Plan:
    """`known` is how soon pairs meet, if measured, and `joining` how soon across gaps."""
    work.meter.enter("sizing")
    move, quantities, options = work.move, work.quantities, work.options
    check_fits(options.num_pairs or FEWEST_PAIRS, quantities.layout.size, 0, move.target.device)
    meeting, unit, max_steps = _timing(work, known, joining)
    may_control = work.may_use_controls(is_automatic)
    needs = needs_of(work, meeting, unit, may_control)
    centre, is_heavy = needs.centre, needs.trace.is_heavy if needs.trace else None
    job = Job(Jit(move), work.starts, quantities, centre, Schedule(0, 0, 1), max_steps)
    job = replace(job, keep_draws=options.keep_draws)
    fewest = _fewest_steps(work, job, needs)
    if may_control:
        job, needs = _with_controls(work, job, needs, fewest)
    job, steps = _scheduled(work, job, max(needs.steps, fewest), meeting, unit)
    plan = Plan(
        centre,
        job.schedule,
        max_steps,
        options.num_pairs or 0,
        Reach.NOTHING,
        controls=job.controls,
        floor=needs.floor,
        has_two_kernels=work.averaging is not None,
        has_prelude=job.prelude is not None,
        light_mode=needs.light_mode,
    )
    if is_heavy is not None:
        heavy = [name for name, flags in quantities.layout.split(is_heavy).items() if flags.any()]
        plan = replace(plan, heavy=heavy)
    if options.num_pairs is None and is_heavy is not None:
        most = _most_pairs(job, options.precision)
        cheap = min(_CHEAP_PAIRS, _CHEAP_SECONDS / job.pair_seconds)
        count = max(FEWEST_PAIRS, cheap, min(most, steps / job.schedule.length))
        whole = CHAINS_PER_VECTOR * math.ceil(count / CHAINS_PER_VECTOR)
        plan = replace(plan, num_pairs=whole, aim=Aim(options.precision, ~is_heavy, most))
    plan = replace(plan, thinning=Thinning.bounded(plan.num_pairs, job.schedule, len(centre)))
    return _with_reach(work, plan, job, engine)
