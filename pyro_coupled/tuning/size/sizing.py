"""Sizing the run from pilot chains. If that falls short, `estimates.stages` adds pairs."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...engine.session import Engine, Reach
from ...errors import PerformanceWarning, warn
from ...estimates.stages import Aim
from ...estimates.thinning import Thinning
from ...estimates.weights import Schedule
from ...moves.move import Move
from ...runs.controls import Controls
from ...runs.failure import no_meeting, sites_apart
from ...runs.jit import Jit, quickest_reach
from ...runs.job import Job
from ...runs.meeting import advance_alone
from ...runs.memory import check_fits
from ...runs.starts import Starts
from ...runs.two_kernels import with_averaging
from ...targets.functions import Quantities
from ...targets.rescaled import unrescaled
from ...targets.target import State
from ..adapt.geometry import Fitted
from ..adapt.smoothness import is_smooth
from ..choose.choice import Meeting
from ..choose.trials import MET_SHARE, run_pairs, summarised
from ..effort import CHAINS_PER_VECTOR, FEWEST_PAIRS
from ..meter import STEP_SECONDS, Meter
from ..options import Options
from .controls import fit_controls, rounding_floor
from .heavy_tails import without_variance
from .schedule import burn_in_for, choose_schedule, two_kernel_schedule

_FEWEST_CHAINS, _MOST_CHAINS, _CALL_SECONDS = 32, 512, 3e-4
_MEETING_SECONDS, _FEWEST_MEETING_STEPS, _MOST_STEPS = 5.0, 300, 100_000  # nominal, as all below
_MET_SHARE_FROM_INIT = 0.98
_MAX_STEPS_SECONDS, _MAX_STEPS_IN_PERCENTILES, _USUAL_MAX_STEPS = 6.0, 20, 10_000
_FEWEST_TRACE_STEPS, _MOST_KEPT_STEPS, _TRACE_SECONDS, _TRACE_NUMBERS = 8, 64, 2.0, 2**23
_DRAWS_PER_COORDINATE, _FEWEST_DRAWS = 6, 1000
_PLAIN_SAMPLE_SIZE = 2500  # puts an sd within 2%, and the ends of a 90% interval within 0.05 sd
_SPARE_SECONDS = 0.1
_MARGIN = 1.05
# Where they cost little: pairs for a sounder standard error, and steps that see a long tail often.
_CHEAP_PAIRS, _CHEAP_STEPS, _CHEAP_SECONDS = 384, 20_000, 0.05
# With fewer, one stay in a tail may outweigh all else, and no pairs added later could dilute it.
# They are run if they cost no more than the pilot did.
_STEADY_STEPS, _STEADY_FACTOR = 8000, 7.0  # or so many times the sample size asked for
# Sds times steps, that one visit to a stiff tail adds to a sum. A run that even a short stay would
# upset gets the prelude, and steps enough for the longest that the prelude leaves.
_SHORT_STAY, _LONG_STAY = 120.0, 200.0
_RUN_SECONDS, _USUAL_PRECISION = 10.0, 0.03
_SLOWEST_MIXING = 50  # a run that mixes no worse is never cut short, however long it takes
_LATE_PAIRS = 8  # about so many run on after the rest have met
_CENTRING_DRAWS = 9
_FEWEST_SHRUNK = 4  # shrinking fewer estimates together gains nothing


@dataclass(frozen=True)
class Plan:
    centre: Tensor
    schedule: Schedule
    max_steps: int  # unless the user sets it
    num_pairs: int
    reach: int
    aim: Aim | None = None  # if pairs may be added
    controls: Controls | None = None
    floor: Tensor | None = None  # the least standard errors, if conditional means are averaged
    heavy: list[str] = field(default_factory=list)  # the quantities with no finite variance
    thinning: Thinning | None = None
    has_two_kernels: bool = False
    has_prelude: bool = False


@dataclass(frozen=True)
class Sizing:
    """What the last stage works from."""

    move: Move
    fitted: Fitted | None
    starts: Starts
    quantities: Quantities
    options: Options
    meter: Meter
    averaging: Move | None = None  # a second kernel, for the steps that are averaged
    prelude: Move | None = None  # as in `Job`; it is there for stiff tails

    @property
    def _chains(self) -> int:
        cost = self.move.cost
        count = min(_MOST_CHAINS, (2 * cost.per_call + _CALL_SECONDS) / cost.per_chain)
        return max(_FEWEST_CHAINS, int(count) // CHAINS_PER_VECTOR * CHAINS_PER_VECTOR)

    def meeting(self) -> Meeting:
        """Of pilot pairs. Raises if most never meet, so that a hopeless run ends soon."""
        move, count, patience = self.move, self._chains, self.options.effort.patience
        affordable = _MEETING_SECONDS * patience / (2 * move.cost.seconds(count) + STEP_SECONDS)
        limit = self.options.max_steps or int(
            min(_MOST_STEPS, max(_FEWEST_MEETING_STEPS, affordable))
        )
        x, y = move.step(self.starts.states(move, count))[0], self.starts.states(move, count)
        share = _MET_SHARE_FROM_INIT if self.starts.init else MET_SHARE
        steps, apart = run_pairs(move, x, y, limit, self.meter, share)
        if len(apart.number) > count / 4:
            has_met = torch.ones_like(steps, dtype=torch.bool).index_fill(0, apart.number, False)
            sites = sites_apart(move.target, apart.x, apart.y, x)
            raise no_meeting(steps[has_met] + 1, len(apart.number), limit, sites)
        return summarised(steps, apart)

    def trace(self, meeting: Meeting, burn_in: int, with_grad: bool) -> tuple[list[State], int]:
        """States of chains near the posterior, and the steps from one to the next."""
        move, count, target = self.averaging or self.move, self._chains, self.move.target
        mixing = 0.0 if self.averaging else meeting.mean
        wanted = max(
            _FEWEST_DRAWS, _DRAWS_PER_COORDINATE * target.num_continuous if with_grad else 0
        )
        length = max(_FEWEST_TRACE_STEPS, mixing, wanted / count)
        length = max(_FEWEST_TRACE_STEPS, min(length, _TRACE_SECONDS / move.cost.seconds(count)))
        room = max(2, _TRACE_NUMBERS // (count * (3 * target.dim + self.quantities.layout.size)))
        stride = math.ceil(length / min(_MOST_KEPT_STEPS, room))
        if self.fitted is None:
            state = advance_alone(Jit(move), self.starts.states(move, count), burn_in)
        else:
            state = Starts(pool=self.fitted.geometry.draws).states(move, count, with_grad)
        states, seconds = [], move.cost.seconds(count)
        for _ in range(max(2, math.ceil(length / stride))):
            for _ in range(stride):
                state = move.step(state)[0]
                self.meter.charge(seconds)
            states.append(state)
        return states, stride

    def _can_afford_controls(self) -> bool:
        """A run so short that it needs its plain draws anyway gains no time by them."""
        sample_size, target = self.options.effort.sample_size, self.move.target
        if sample_size > _PLAIN_SAMPLE_SIZE or self.move.needs_grad or not target.has_gradient:
            return True
        return target.cost(grad=True).per_chain * sample_size < _SPARE_SECONDS

    def may_use_controls(self, by_default: bool) -> bool:
        asked = self.options.control_variates
        if not (by_default if asked is None else asked):
            return False
        fitted, target = self.fitted, self.move.target
        if not asked and not self._can_afford_controls():
            return False
        if fitted is not None and not target.noisy:
            plain, draws, _ = unrescaled(target, fitted.geometry.draws)
            reduction = target.reparameterisation.reduction
            has_steps = reduction is not None and reduction.relaxed is not None
            if not has_steps and is_smooth(plain, draws, self.meter):
                return True
        if asked:
            warn(
                "Running without control variates, which could be wrong here. They need a density "
                "in double precision with a whole gradient, and no wall or step.",
                PerformanceWarning,
            )
        return False


def _steps_per_draw(series: Tensor, variance: Tensor, is_counted: Tensor, stride: int) -> float:
    """The steps that give as good a mean of `series` as one draw with that `variance` would.

    The largest of many noisy estimates is too large, so they are shrunk together (James and Stein).
    """
    steps, chains, _ = series.shape
    ratios = stride * steps * series.mean(0).var(0) / variance
    logs = ratios[is_counted & ratios.isfinite() & (ratios > 0)].log()
    if len(logs) == 0:
        return 0.0
    if len(logs) >= _FEWEST_SHRUNK:
        logs = logs.mean().lerp(logs, (1 - 2 / (chains - 1) / logs.var()).clamp(min=0))
    return float(logs.max().exp())


def _in_one_mode(fitted: Fitted | None, positions: Tensor) -> Tensor | slice:
    """Rows to judge tails by, since a light mode or labelling looks like a long tail."""
    if fitted is None:
        return slice(None)
    how = fitted.target.reparameterisation.reduction
    tracked = sum(len(each.code_sizes) for each in how.symmetries) if how else 0
    labels = positions[:, positions.shape[1] - tracked :]
    if fitted.geometry.num_modes > 1:
        if fitted.mixture is None:
            return slice(0)
        parts = fitted.mixture.log_parts(positions[:, : fitted.target.num_continuous])
        labels = torch.cat([labels, parts.argmax(0)[:, None].to(labels)], 1)
    if labels.shape[1] == 0:
        return slice(None)
    groups = labels.unique(dim=0, return_inverse=True)[1]
    return groups == groups.mode().values


def _most_pairs(job: Job, precision: float) -> int:
    """A run that would take far longer than any well-mixing one is cut, and then says so."""
    budget = _RUN_SECONDS * max(1.0, (_USUAL_PRECISION / precision) ** 2)
    steps = _SLOWEST_MIXING / precision**2
    return math.ceil(max(FEWEST_PAIRS, budget / job.pair_seconds, steps / job.schedule.length))


def _max_steps(move: Move, meeting: Meeting) -> int:
    affordable = min(
        _USUAL_MAX_STEPS, _MAX_STEPS_SECONDS / (move.cost.seconds(_LATE_PAIRS) + STEP_SECONDS)
    )
    return int(max(affordable, _MAX_STEPS_IN_PERCENTILES * meeting.last_percentile))


def _centre(quantities: Quantities, state: State) -> Tensor:
    return quantities(state).best.double().median(0).values.nan_to_num(0.0, 0.0, 0.0)


def _with_reach(work: Sizing, plan: Plan, job: Job, engine: Engine) -> Plan:
    schedule, asked = plan.schedule, work.options.jit_compile
    job.check_fits(plan.num_pairs)
    if asked is not None:
        return replace(plan, reach=int(Reach.asked(asked)))
    length = max(schedule.horizon, schedule.lag) + schedule.burn_in
    return replace(
        plan, reach=int(quickest_reach(work.move, engine, length, plan.num_pairs * length))
    )


def size(
    work: Sizing, engine: Engine, known: Meeting | None, joining: int, is_automatic: bool
) -> Plan:
    """`known` is how soon pairs meet, if measured, and `joining` how soon across gaps."""
    work.meter.enter("sizing")
    move, fitted, quantities, options = work.move, work.fitted, work.quantities, work.options
    check_fits(options.num_pairs or FEWEST_PAIRS, quantities.layout.size, 0, move.target.device)
    given = options.burn_in, options.horizon, options.lag
    if None in given:
        meeting = known if known and known.ninth_decile < _FEWEST_MEETING_STEPS else work.meeting()
        unit = max(burn_in_for(meeting, work.starts.init is None), 2 * joining)
        max_steps = max(_max_steps(move, meeting), _MAX_STEPS_IN_PERCENTILES * unit)
    else:
        unit, max_steps = max(1, options.burn_in or 0), _MOST_STEPS
        meeting = Meeting(*[max(unit, (options.horizon or 0) - unit) / 2] * 3)
    has_controls = work.may_use_controls(is_automatic)
    controls, is_heavy, steps = None, None, options.effort.sample_size
    if options.num_pairs is None or has_controls:
        states, stride = work.trace(meeting, unit, has_controls)
        readings = [quantities(state) for state in states]
        values = left = torch.stack([reading.best.double() for reading in readings])
        variance = values.var((0, 1))
        if unseen := [reading.variance for reading in readings if reading.variance is not None]:
            variance = variance + torch.cat(unseen).mean(0)
        positions = torch.cat([state.position for state in states])
        rows = _in_one_mode(fitted, positions)
        is_heavy = without_variance(
            move.target, quantities, positions[rows], values.flatten(0, 1)[rows]
        )
        sound = steps if options.keep_draws else min(steps, _PLAIN_SAMPLE_SIZE)
        if has_controls and fitted is not None:
            gain = steps / sound
            found = fit_controls(move.target, fitted.geometry, states, values, is_heavy, gain)
            controls, left = found or (None, values)
        plain = _steps_per_draw(values, variance, ~is_heavy, stride)
        steps = _MARGIN * max(
            sound * plain, steps * _steps_per_draw(left, variance, ~is_heavy, stride)
        )
        last = states[-1]
    else:
        last = (Starts(pool=fitted.geometry.draws) if fitted else work.starts).states(
            move, _CENTRING_DRAWS
        )
    job = Job(
        Jit(move),
        work.starts,
        quantities,
        _centre(quantities, last),
        Schedule(0, 0, 1),
        max_steps,
        options.keep_draws,
        controls,
    )
    steady = min(_STEADY_STEPS, _STEADY_FACTOR * options.effort.sample_size)
    cost = replace(job, jit=Jit(work.averaging or move)).cost
    spare = min(steady, work.meter.seconds / cost.per_chain)
    steps = max(steps, spare, min(_CHEAP_STEPS, _CHEAP_SECONDS / cost.per_chain))
    has_prelude = work.prelude is not None and steps * options.precision < _SHORT_STAY
    if has_prelude:
        steps, job = _LONG_STAY / options.precision, replace(job, prelude=work.prelude)
        cost = replace(job, jit=Jit(work.averaging or move)).cost
    if work.averaging:
        schedule = two_kernel_schedule(unit, meeting, job.cost, cost, steps)
    else:
        schedule = choose_schedule(unit, meeting, cost, steps, options)
    job = with_averaging(replace(job, schedule=schedule), work.averaging)
    plan = Plan(job.centre, job.schedule, max_steps, options.num_pairs or 0, 0, None, controls)
    plan = replace(plan, has_two_kernels=work.averaging is not None, has_prelude=has_prelude)
    if quantities.is_averaged.any():
        variances = quantities(last).variance
        assert variances is not None
        floor = rounding_floor(job.centre, variances.mean(0).sqrt())
        plan = replace(plan, floor=floor.where(quantities.is_averaged, 0.0))
    if is_heavy is not None:
        heavy = [name for name, flags in quantities.layout.split(is_heavy).items() if flags.any()]
        plan = replace(plan, heavy=heavy)
    if options.num_pairs is None and is_heavy is not None:
        most = _most_pairs(job, options.precision)
        cheap = min(_CHEAP_PAIRS, _CHEAP_SECONDS / job.pair_seconds)
        count = max(FEWEST_PAIRS, cheap, min(most, steps / job.schedule.length))
        count = CHAINS_PER_VECTOR * math.ceil(count / CHAINS_PER_VECTOR)
        plan = replace(plan, num_pairs=int(count), aim=Aim(options.precision, ~is_heavy, most))
    plan = replace(plan, thinning=Thinning.bounded(plan.num_pairs, job.schedule, len(job.centre)))
    return _with_reach(work, plan, job, engine)
