"""One run, from a checked request to its result: model, pilot, pairs, warnings."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import torch

from ..base.errors import NoMeetingError, ReliabilityWarning, warn
from ..base.randomness import derive_seed, seeded
from ..base.storage import PathLike
from ..estimator.estimates.record import PairRecord
from ..estimator.estimates.reliability import (
    divergence_rate,
    frequent_divergences,
)
from ..estimator.estimates.stages import Aim
from ..estimator.runs.blocks import Block, divide
from ..estimator.runs.collect import Collected, Means, collect, extended
from ..estimator.runs.compute import borrowed_process
from ..estimator.runs.failure import with_advice
from ..estimator.runs.jit import warn_uncompiled
from ..estimator.runs.job import Job
from ..estimator.runs.memory import check_fits
from ..estimator.runs.starts import Init
from ..model.targets.functions import SiteFunction
from ..model.targets.target import Target
from ..moves.marginals import marginal_concerns, pairs_to_test
from ..native.session import running_on
from ..pilot.divergences import share_at_walls
from ..pilot.findings import Tuned
from ..pilot.limits import Limits
from ..pilot.meter import Meter
from ..pilot.options import Options
from ..pilot.pilot import Pilot
from ..pilot.rounding import noise_at_ends
from ..pilot.size.sizing import Plan
from ..trace.recording.collector import collector_confined
from .budget import FINEST, within_reach, within_time
from .checkpoints.folder import Checkpoint
from .checkpoints.request import describe
from .checkpoints.tuning import recalled_tuning, stored_tuning
from .kernels.composite import Automatic
from .kernels.kernel import Blueprint, Kernel
from .kernels.source import Context
from .outline import Outline
from .reports.progress import Progress
from .reports.settings import Settings
from .result import Result


@dataclass(frozen=True)
class Request:
    kernel: Kernel
    options: Options
    functions: dict[str, SiteFunction]
    init: Init | None
    seed: int | None
    workers: Any
    checkpoint: PathLike | None
    device: torch.device | None
    disable_progbar: bool
    limits: Limits = Limits()


class Finished(NamedTuple):
    """A run, with all that later calls go on from."""

    job: Job
    result: Result
    tuned: Tuned
    aim: Aim | None
    outline: Outline
    pairs: Collected
    checkpoint: Checkpoint | None
    said: list[str]  # those of its warnings that have been issued already


class _Prepared(NamedTuple):
    tuned: Tuned
    plan: Plan
    job: Job
    blocks: list[Block]


def _check_fits(request: Request, target: Target) -> None:
    """Refuse before the pilot what cannot fit, whatever it chooses."""
    options, draws = request.options, 0
    if options.keep_draws:
        draws = 1
        if options.horizon is not None:
            burn_in = options.horizon // 2 if options.burn_in is None else options.burn_in
            draws += options.horizon - burn_in
    names = [n for n in target.sites.shapes if options.sites is None or n in options.sites]
    check_fits(options.num_pairs or 2, target.sites.only(names).size, draws, target.device)


def _tune(
    request: Request,
    pilot: Pilot,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    checkpoint: Checkpoint | None,
) -> tuple[Tuned, dict[str, Any], Plan | None]:
    """The tuned kernel, and what identifies the run; and the plan, if a checkpoint holds one."""
    kernel = Blueprint.of(request.kernel)
    if kernel.source.is_opaque and request.init is None:
        raise ValueError("init is needed with a kernel of your own")
    identity = describe(kernel, request.functions, args, kwargs) if checkpoint else {}
    with seeded(derive_seed(pilot.seed, "shapes")):
        starts = request.init(2) if request.init else None
    target = kernel.target(Context(args, kwargs, starts, request.device))
    _check_fits(request, target)
    identity |= asdict(request.options) | {
        "seed": pilot.seed,
        "init": request.init is not None,
        "device": target.device.type,
        "model": [[name, [*shape]] for name, shape in target.sites.shapes.items()],
        "dimension": target.dim,
    }
    parts = kernel.parts(target)
    if checkpoint and (found := recalled_tuning(checkpoint, identity, target, parts)):
        return pilot.resume(found.target, parts, found.findings), identity, found.plan
    return pilot.tune(target, parts), identity, None


def _prepare(
    request: Request,
    pilot: Pilot,
    tuned: Tuned,
    identity: dict[str, Any],
    stored: Plan | None,
    checkpoint: Checkpoint | None,
    began: float,
) -> _Prepared:
    options = request.options
    quantities = pilot.quantities(tuned, options, request.functions)
    with running_on(pilot.engine):
        planned = within_reach(options, tuned.move)
    plan = stored or pilot.plan(tuned, quantities, planned)
    job = pilot.job(tuned, quantities, plan, options)
    if options.max_seconds and not stored:
        plan = within_time(plan, job, began + options.max_seconds, pilot.seed, request.workers)
        job.thinning = job.thinning and plan.thinning
    if checkpoint and stored:
        return _Prepared(tuned, plan, job, checkpoint.resume(job))
    with job.jit.running():
        blocks = divide(job, plan.num_pairs, pilot.seed)
    if checkpoint:
        checkpoint.begin(job, identity, stored_tuning(tuned.findings, plan), blocks)
    return _Prepared(tuned, plan, job, blocks)


def _tested_kernel(job: Job, plan: Plan, seed: int) -> list[str]:
    if not (count := pairs_to_test(job.move, plan.num_pairs * plan.schedule.horizon)):
        return []
    with seeded(derive_seed(seed, "marginals")):
        x, y = (job.starts.states(job.move, min(count, job.slots)) for _ in range(2))
        return marginal_concerns(job.move, x, y)


def _divergences(tuned: Tuned, job: Job, record: PairRecord, seed: int) -> list[str]:
    def at_walls() -> float:
        geometry = tuned.findings.geometry
        with seeded(derive_seed(seed, "walls")), job.jit.running():
            return share_at_walls(job.move, geometry.draws) if geometry else 0.0

    return frequent_divergences(divergence_rate(record, job.schedule), at_walls)


def _outline(request: Request, run: _Prepared, seed: int, early: list[str]) -> Outline:
    tuned, plan, job, _ = run
    target, layout, options = tuned.target, job.quantities.layout, request.options
    settings = Settings(
        kernel=f"{job.move}{target.reparameterisation}",
        evaluation=target.method,
        compiled=job.jit.enabled,
        num_pairs=plan.num_pairs,
        precision=None if options.num_pairs or options.precision == FINEST else options.precision,
        max_steps=job.max_steps,
        seed=seed,
        control_variates=job.controls is not None,
        symmetric_sites=target.reparameterisation.symmetric_sites,
        **asdict(job.schedule),
    )
    return Outline(
        layout,
        settings,
        target.latent,
        [*request.functions],
        target.plates,
        doubts=[*early, *target.concerns],
        coverage=tuned.findings.concerns,
        joining_steps=tuned.findings.joining_steps,
        floor=plan.floor,
        light_mode=plan.light_mode,
        heavy=plan.heavy,
        is_averaged=job.quantities.is_averaged,
        padding=target.placeholders(),
        kept_pairs=job.thinning.pairs if job.thinning else 0,
    )


@contextmanager
def _advising(request: Request, tuned: Tuned) -> Iterator[None]:
    try:
        yield
    except NoMeetingError as error:
        with borrowed_process():
            draws = tuned.unverified_draws()
        raise with_advice(error, isinstance(request.kernel, Automatic), draws) from None


def _result(
    job: Job, tuned: Tuned, outline: Outline, record: PairRecord, checkpoint: Checkpoint | None
) -> Result:
    with borrowed_process():
        noise = [] if record.ends is None else noise_at_ends(tuned.target, record.ends)
        doubts = outline.doubts + noise + _divergences(tuned, job, record, outline.settings.seed)
        settings = replace(outline.settings, compiled=job.jit.enabled)
        outline = replace(outline, doubts=doubts, settings=settings)
        if checkpoint:
            checkpoint.note(outline.stored())
        return Result(*outline.filled(record))


@collector_confined()
def run(request: Request, seed: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Finished:
    """`seed` is used unless the request has none, and a checkpoint does."""
    began, options = time.monotonic(), request.options
    checkpoint = None if request.checkpoint is None else Checkpoint(request.checkpoint)
    if request.seed is None and checkpoint and checkpoint.seed is not None:
        seed = checkpoint.seed
    with Progress(request.disable_progbar) as progress:
        meter = Meter(options.sample_size, request.limits, progress)
        meter.max_seconds = options.max_seconds or meter.max_seconds
        pilot = Pilot(seed, request.init, options.jit_compile, meter)
        with borrowed_process():
            tuned, identity, stored = _tune(request, pilot, args, kwargs, checkpoint)
        with _advising(request, tuned):
            with borrowed_process():
                prepared = _prepare(request, pilot, tuned, identity, stored, checkpoint, began)
                _, plan, job, blocks = prepared
                early = _tested_kernel(job, plan, seed)
                outline = _outline(request, prepared, seed, early)
                with job.jit.running():
                    progress.begin_pairs(plan.num_pairs, job.pair_seconds)
            for doubt in early:
                warn(doubt, ReliabilityWarning)
            if checkpoint and not checkpoint.has_outline:
                checkpoint.note(outline.stored())
            means, aim = Means(request.workers, checkpoint, progress), plan.aim
            pairs = collect(job, blocks, means)
            if aim and not options.max_seconds:
                aim = aim.refined(options.precision)
            if aim or checkpoint and checkpoint.further:
                pairs = extended(job, pairs, aim or _any_aim(job, outline), seed, means)
    if job.jit.failure:
        warn_uncompiled(job.jit.failure)
    result = _result(job, tuned, outline, pairs.record, checkpoint)
    return Finished(job, result, tuned, aim, outline, pairs, checkpoint, early)


def _any_aim(job: Job, outline: Outline) -> Aim:
    """For a run that was given its number of pairs, and so has no budget."""
    counted = torch.ones_like(job.centre, dtype=torch.bool)
    counted[outline.layout.columns(outline.heavy)] = False
    return Aim(math.inf, counted, sys.maxsize)


@collector_confined()
def extend(
    request: Request, last: Finished, precision: float | None, num_pairs: int | None
) -> Finished:
    """With more pairs of the same job, for one of the two."""
    job, tuned, outline, done = last.job, last.tuned, last.outline, last.result.settings.num_pairs
    if not all(record.folds for record in last.pairs.first):
        raise ValueError("An earlier release stored these pairs in a form that cannot be extended")
    aim = last.aim or _any_aim(job, outline)
    if precision is None:
        aim = replace(aim, fewest_pairs=num_pairs or 0)
    else:
        is_unbounded = last.aim is None or request.options.max_seconds
        aim = replace(aim, most_pairs=sys.maxsize) if is_unbounded else aim.refined(precision)
        aim = replace(aim, precision=precision if is_unbounded else aim.precision)
        outline = outline.aiming_for(min(precision, outline.settings.precision or precision))
    with Progress(request.disable_progbar) as progress, _advising(request, tuned):
        with borrowed_process(), job.jit.running():
            progress.begin_pairs(done, job.pair_seconds)
        progress.update(done)
        means = Means(request.workers, last.checkpoint, progress)
        pairs = extended(job, last.pairs, aim, outline.settings.seed, means)
    result = _result(job, tuned, outline, pairs.record, last.checkpoint)
    return last._replace(result=result, aim=aim, outline=outline, pairs=pairs)
