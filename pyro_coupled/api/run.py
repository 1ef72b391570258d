"""One run, from a checked request to its result: model, pilot, pairs, warnings."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch

from ..base.errors import NoMeetingError, ReliabilityWarning, warn
from ..base.layout import Layout
from ..base.randomness import derive_seed, seeded
from ..base.storage import PathLike
from ..estimator.estimates.record import PairRecord
from ..estimator.estimates.reliability import (
    concerns,
    divergence_rate,
    frequent_divergences,
    slow_joining,
    unvisited,
)
from ..estimator.runs.blocks import Block, divide
from ..estimator.runs.collect import collect
from ..estimator.runs.compute import borrowed_process
from ..estimator.runs.failure import with_advice
from ..estimator.runs.jit import warn_uncompiled
from ..estimator.runs.job import Job
from ..estimator.runs.memory import check_fits
from ..estimator.runs.starts import Init
from ..model.targets.functions import SiteFunction
from ..model.targets.target import Target
from ..moves.marginals import marginal_concerns, pairs_to_test
from ..pilot.divergences import share_at_walls
from ..pilot.findings import Tuned
from ..pilot.limits import Limits
from ..pilot.meter import Meter
from ..pilot.options import Options
from ..pilot.pilot import Pilot
from ..pilot.rounding import noise_at_ends
from ..pilot.size.sizing import Plan
from ..trace.recording.collector import collector_confined
from .checkpoints.folder import Checkpoint
from .checkpoints.request import describe
from .checkpoints.tuning import recalled_tuning, stored_tuning
from .kernels.composite import Automatic
from .kernels.kernel import Blueprint, Kernel
from .kernels.source import Context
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
    job: Job
    result: Result
    unsaid: list[str]  # those of its warnings that have not been issued yet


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
) -> _Prepared:
    quantities = pilot.quantities(tuned, request.options, request.functions)
    plan = stored or pilot.plan(tuned, quantities, request.options)
    job = pilot.job(tuned, quantities, plan, request.options)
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


def _without_padding(record: PairRecord, layout: Layout, target: Target) -> PairRecord:
    """NaN for the masked-out entries of latents, whose placeholders are no estimate."""
    replicates = layout.split(record.replicates)
    for name, padding in target.placeholders().items():
        if name in replicates:
            replicates[name].masked_fill_(padding.to(target.device), torch.nan)
    return record


def _divergences(tuned: Tuned, job: Job, record: PairRecord, seed: int) -> list[str]:
    def at_walls() -> float:
        geometry = tuned.findings.geometry
        with seeded(derive_seed(seed, "walls")), job.jit.running():
            return share_at_walls(job.move, geometry.draws) if geometry else 0.0

    return frequent_divergences(divergence_rate(record, job.schedule), at_walls)


def _result(
    request: Request, run: _Prepared, record: PairRecord, seed: int, early: list[str]
) -> Result:
    tuned, plan, job, _ = run
    target, layout, schedule = tuned.target, job.quantities.layout, job.schedule
    precision = None if request.options.num_pairs else request.options.precision
    settings = Settings(
        kernel=f"{job.move}{target.reparameterisation}",
        evaluation=target.method,
        compiled=job.jit.enabled,
        num_pairs=len(record.replicates),
        precision=precision,
        max_steps=job.max_steps,
        seed=seed,
        control_variates=job.controls is not None,
        symmetric_sites=target.reparameterisation.symmetric_sites,
        **asdict(schedule),
    )
    coverage = tuned.findings.concerns + slow_joining(
        record, schedule, tuned.findings.joining_steps
    )
    steps = len(record.replicates) * schedule.length
    noise = [] if record.ends is None else noise_at_ends(target, record.ends)
    record = record._replace(floor=plan.floor.at(steps) if plan.floor else None, ends=None)
    doubts = [
        *early,
        *target.concerns,
        *dict.fromkeys(coverage + noise),
        *_divergences(tuned, job, record, seed),
        *unvisited(plan.light_mode, steps),
        *concerns(record, schedule, precision, layout, plan.heavy, job.quantities.is_averaged),
    ]
    record = _without_padding(record, layout, target)
    if record.sample is not None:  # as in stored blocks, even if none is wanted now
        sample = record.sample[: job.thinning.pairs] if job.thinning else None
        record = record._replace(sample=sample)
    return Result(record, layout, target.latent, [*request.functions], settings, doubts, coverage)


@collector_confined()
def run(request: Request, seed: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Finished:
    """`seed` is used unless the request has none, and a checkpoint does."""
    checkpoint = None if request.checkpoint is None else Checkpoint(request.checkpoint)
    if request.seed is None and checkpoint and checkpoint.seed is not None:
        seed = checkpoint.seed
    with Progress(request.disable_progbar) as progress:
        meter = Meter(request.options.sample_size, request.limits, progress)
        pilot = Pilot(seed, request.init, request.options.jit_compile, meter)
        with borrowed_process():
            tuned, identity, stored = _tune(request, pilot, args, kwargs, checkpoint)
        try:
            with borrowed_process():
                _, plan, job, blocks = prepared = _prepare(
                    request, pilot, tuned, identity, stored, checkpoint
                )
                early = _tested_kernel(job, plan, seed)
                with job.jit.running():
                    progress.begin_pairs(plan.num_pairs, job.pair_seconds)
            for doubt in early:
                warn(doubt, ReliabilityWarning)
            record = collect(job, blocks, plan.aim, seed, request.workers, checkpoint, progress)
        except NoMeetingError as error:
            with borrowed_process():
                draws = tuned.unverified_draws()
            raise with_advice(error, isinstance(request.kernel, Automatic), draws) from None
    if job.jit.failure:
        warn_uncompiled(job.jit.failure)
    with borrowed_process():
        result = _result(request, prepared, record, seed, early)
    return Finished(job, result, result.warnings[len(early) :])
