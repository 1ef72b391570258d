"""The front door, which connects a model, the pilot, the pairs and the result."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from tqdm.auto import tqdm

from ..base.arguments import check_callable, check_choice, check_count, check_positive
from ..base.devices import has_float64
from ..base.errors import NoMeetingError, ReliabilityWarning, warn
from ..base.layout import Layout
from ..base.randomness import derive_seed, fresh_seed, seeded
from ..base.storage import PathLike
from ..estimator.estimates.record import PairRecord
from ..estimator.estimates.reliability import concerns, slow_joining, unvisited
from ..estimator.runs.blocks import Block, divide
from ..estimator.runs.collect import collect
from ..estimator.runs.compute import borrowed_process
from ..estimator.runs.failure import with_advice
from ..estimator.runs.jit import warn_uncompiled
from ..estimator.runs.job import Job
from ..estimator.runs.memory import check_fits
from ..estimator.runs.poisson import asymptotic_variances
from ..estimator.runs.starts import Init
from ..estimator.runs.workers import is_dask_client
from ..model.targets.functions import SiteFunction
from ..model.targets.target import Target
from ..moves.custom import CoupledKernel
from ..moves.marginals import marginal_concerns, pairs_to_test
from ..pilot.meter import Meter
from ..pilot.options import Options
from ..pilot.pilot import Pilot, Tuned, unverified_draws
from ..pilot.rounding import noise_at_ends
from ..pilot.size.sizing import Plan
from .checkpoints.folder import Checkpoint, Overtaken
from .checkpoints.request import describe
from .checkpoints.tuning import recalled_tuning, stored_tuning
from .kernels.composite import Automatic, as_kernel
from .kernels.kernel import Blueprint, Kernel
from .kernels.source import Context, Source
from .reports.settings import Settings
from .result import AsymptoticVariance, Result, against_plain_chain

_VARIANCE_NUMBERS = 2**23  # of the draws that one batch of `asymptotic_variance` keeps


def _kernel_of(model_or_kernel: Any) -> Kernel:
    if isinstance(model_or_kernel, MCMCKernel | CoupledKernel) or not callable(model_or_kernel):
        return as_kernel("model_or_kernel, if not a model,", model_or_kernel)
    return Automatic(Source(model_or_kernel))


def _checked_device(device: torch.device | str | None) -> torch.device | None:
    if device is None:
        return None
    try:
        found = torch.empty(0, dtype=torch.float32, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device {device!r} is not available: {error}") from None
    if not has_float64(found):
        raise ValueError(
            f"device {device!r} has no float64, which acceptance tests and estimates need. Leave "
            "device unset: a model whose tensors are there runs on the CPU."
        )
    return found


def _without_padding(record: PairRecord, layout: Layout, target: Target) -> PairRecord:
    """NaN for the masked-out entries of latents, whose placeholders are no estimate."""
    replicates = layout.split(record.replicates)
    for name, padding in target.placeholders().items():
        if name in replicates:
            replicates[name].masked_fill_(padding.to(target.device), torch.nan)
    return record


def _tested_kernel(job: Job, plan: Plan, seed: int) -> list[str]:
    if not (count := pairs_to_test(job.move, plan.num_pairs * plan.schedule.horizon)):
        return []
    with seeded(derive_seed(seed, "marginals")):
        x, y = (job.starts.states(job.move, min(count, job.slots)) for _ in range(2))
        return marginal_concerns(job.move, x, y)


class UnbiasedMCMC:
    """Unbiased posterior means, with standard errors, from pairs of coupled chains.

    >>> import pyro, pyro.distributions as dist, torch, pyro_coupled as pc
    >>> def model(y):
    ...     pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0), obs=y)
    >>> result = pc.UnbiasedMCMC(model, seed=0, disable_progbar=True).run(torch.tensor(2.0))
    >>> round(float(result.mean["mu"]), 1)
    1.0

    :param model_or_kernel: a Pyro model, for which a kernel is chosen; or a kernel.
    :param precision: aim for standard errors of at most this share of each posterior sd.
    :param num_pairs: fix the number of pairs instead.
    :param burn_in: k, the first step that is averaged. ``None``, here and below, asks the pilot.
    :param horizon: m, the last step that is averaged.
    :param lag: L, how far the first chain runs ahead of the second.
    :param functions: more quantities to estimate, each a function of one draw's dict of sites.
    :param sites: the latent and deterministic sites to estimate. The default is all.
    :param init: maps n to a dict of n independent starting values (constrained) of each latent.
    :param max_steps: a pair still apart after this many coupled steps raises `NoMeetingError`.
    :param seed: ``None`` draws one from torch's global generator.
    :param keep_draws: ``None`` keeps up to 4,000 plain draws in 64 MiB, and ``False`` none.
        ``True`` keeps every draw, at 8 bytes for each pair, averaged step and quantity.
    :param control_variates: use the gradient to cut the variance of the means. ``None`` does so
        when the pilot chooses the kernel, and they save time.
    :param jit_compile: ``None`` compiles unless the job is too small to repay it. ``False`` is
        plain torch throughout.
    :param workers: a number of local processes, or a Dask ``distributed.Client``.
    :param checkpoint: a folder. Repeating the call resumes from it.
    :param device: where to run. The default follows the model's tensors.
    """

    def __init__(
        self,
        model_or_kernel: Callable[..., Any] | CoupledKernel,
        *,
        precision: float = 0.01,
        num_pairs: int | None = None,
        burn_in: int | None = None,
        horizon: int | None = None,
        lag: int | None = None,
        functions: Mapping[str, SiteFunction] | None = None,
        sites: Sequence[str] | None = None,
        init: Init | None = None,
        max_steps: int | None = None,
        seed: int | None = None,
        keep_draws: bool | None = None,
        control_variates: bool | None = None,
        jit_compile: bool | None = None,
        workers: Any = 1,
        checkpoint: PathLike | None = None,
        device: torch.device | str | None = None,
        disable_progbar: bool = False,
    ) -> None:
        self._kernel = _kernel_of(model_or_kernel)
        check_positive("precision", precision)
        counts = {"num_pairs": (num_pairs, 2), "burn_in": (burn_in, 0), "horizon": (horizon, 0)}
        counts |= {"lag": (lag, 1), "max_steps": (max_steps, 1), "seed": (seed, 0)}
        for name, (value, least) in counts.items():
            check_count(name, value, least, optional=True)
        if burn_in is not None and horizon is not None and horizon < burn_in:
            raise ValueError(f"horizon must be at least burn_in, got {horizon} < {burn_in}")
        if not isinstance(functions, Mapping | None) or not all(
            isinstance(k, str) for k in functions or ()
        ):
            raise TypeError("functions must be a dict from names to functions")
        for name, function in (functions or {}).items():
            check_callable(f"functions[{name!r}]", function)
        if isinstance(sites, str):
            raise TypeError(f"sites must be a list of names, such as [{sites!r}]")
        check_callable("init", init, optional=True)
        check_choice("control_variates", control_variates, (None, True, False))
        check_choice("jit_compile", jit_compile, (None, True, False))
        if not is_dask_client(workers):
            check_count("workers (unless a distributed.Client)", workers, 1)
        whole = {name: None if value is None else int(value) for name, (value, _) in counts.items()}
        self._seed = whole.pop("seed")
        self._options = Options(
            precision=float(precision),
            sites=None if sites is None else list(sites),
            keep_draws=bool(keep_draws),
            keep_sample=keep_draws is None,
            jit_compile=jit_compile,
            control_variates=control_variates,
            **whole,
        )
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be the path of a folder, got {checkpoint!r}")
        self._functions, self._init, self._workers = dict(functions or {}), init, workers
        self._checkpoint, self._device = checkpoint, _checked_device(device)
        self._disable_progbar = disable_progbar
        self._last: tuple[Job, Result] | None = None

    def run(self, *args: Any, **kwargs: Any) -> Result:
        """Run the pilot, then the pairs. The arguments go to the model."""
        # Drawn even on resuming, so that the caller's later draws are the same.
        seed = fresh_seed() if self._seed is None else self._seed
        with suppress(Overtaken):
            return self._run(seed, args, kwargs)
        return self._run(seed, args, kwargs)  # which resumes the run that filled the folder first

    def _run(self, seed: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Result:
        checkpoint = None if self._checkpoint is None else Checkpoint(self._checkpoint)
        if self._seed is None and checkpoint and checkpoint.seed is not None:
            seed = checkpoint.seed
        options = self._options
        with tqdm(desc="Pilot", unit=" steps", disable=self._disable_progbar) as progress:
            pilot = Pilot(seed, self._init, options.effort, options.jit_compile, Meter(progress))
            with borrowed_process():
                tuned, request, plan = self._tune(pilot, args, kwargs, checkpoint)
            try:
                with borrowed_process():
                    job, plan, blocks = self._prepare(pilot, tuned, plan, request, checkpoint)
                    early = _tested_kernel(job, plan, seed)
                for doubt in early:
                    warn(doubt, ReliabilityWarning)
                progress.unit = " pairs"
                progress.set_description("Pairs", refresh=False)
                record = collect(job, blocks, plan.aim, seed, self._workers, checkpoint, progress)
            except NoMeetingError as error:
                with borrowed_process():
                    draws = unverified_draws(tuned)
                raise with_advice(error, isinstance(self._kernel, Automatic), draws) from None
        if job.jit.failure:
            warn_uncompiled(job.jit.failure)
        with borrowed_process():
            result = self._result(tuned, plan, job, record, seed, early)
        self._last = job, result
        for doubt in result.warnings[len(early) :]:
            warn(doubt, ReliabilityWarning)
        return result

    def _result(
        self, tuned: Tuned, plan: Plan, job: Job, record: PairRecord, seed: int, early: list[str]
    ) -> Result:
        target, layout, schedule = tuned.target, job.quantities.layout, job.schedule
        precision = None if self._options.num_pairs else self._options.precision
        settings = Settings(
            kernel=f"{job.kernel}{target.reparameterisation}",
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
            *unvisited(plan.light_mode, steps),
            *concerns(record, schedule, precision, layout, plan.heavy, job.quantities.is_averaged),
        ]
        record = _without_padding(record, layout, target)
        if record.sample is not None:  # as in stored blocks, even if none is wanted now
            sample = record.sample[: job.thinning.pairs] if job.thinning else None
            record = record._replace(sample=sample)
        return Result(record, layout, target.latent, [*self._functions], settings, doubts, coverage)

    def _tune(
        self,
        pilot: Pilot,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        checkpoint: Checkpoint | None,
    ) -> tuple[Tuned, dict[str, Any], Plan | None]:
        """The tuned kernel and the request; and the plan, if a checkpoint holds one."""
        kernel = Blueprint.of(self._kernel)
        if kernel.source.is_opaque and self._init is None:
            raise ValueError("init is needed with a kernel of your own")
        request = describe(kernel, self._functions, args, kwargs) if checkpoint else {}
        with seeded(derive_seed(pilot.seed, "shapes")):
            starts = self._init(2) if self._init else None
        target = kernel.target(Context(args, kwargs, starts, self._device))
        self._check_fits(target)
        request |= asdict(self._options) | {
            "seed": pilot.seed,
            "init": self._init is not None,
            "device": target.device.type,
            "model": [[name, [*shape]] for name, shape in target.sites.shapes.items()],
            "dimension": target.dim,
        }
        parts = kernel.parts(target)
        if checkpoint and (found := recalled_tuning(checkpoint, request, target, parts)):
            return pilot.resume(found.target, parts, found.findings), request, found.plan
        return pilot.tune(target, parts), request, None

    def _prepare(
        self,
        pilot: Pilot,
        tuned: Tuned,
        stored: Plan | None,
        request: dict[str, Any],
        checkpoint: Checkpoint | None,
    ) -> tuple[Job, Plan, list[Block]]:
        quantities = pilot.quantities(tuned, self._options, self._functions)
        plan = stored or pilot.plan(tuned, quantities, self._options)
        job = pilot.job(tuned, quantities, plan, self._options)
        if checkpoint and stored:
            return job, plan, checkpoint.resume(job)
        with job.jit.running():
            blocks = divide(job, plan.num_pairs, pilot.seed)
        if checkpoint:
            checkpoint.begin(job, request, stored_tuning(tuned.findings, plan), blocks)
        return job, plan, blocks

    def _check_fits(self, target: Target) -> None:
        """Refuse before the pilot what cannot fit, whatever it chooses."""
        options, draws = self._options, 0
        if options.keep_draws:
            draws = 1
            if options.horizon is not None:
                burn_in = options.horizon // 2 if options.burn_in is None else options.burn_in
                draws += options.horizon - burn_in
        names = [n for n in target.sites.shapes if options.sites is None or n in options.sites]
        check_fits(options.num_pairs or 2, target.sites.only(names).size, draws, target.device)

    def asymptotic_variance(self, num_replicates: int = 1000) -> AsymptoticVariance:
        """An unbiased estimate of the plain chain's asymptotic variance, after `run`.

        It runs fresh pairs with the last run's kernel and settings (Douc et al. 2022).
        """
        check_count("num_replicates", num_replicates, 2)
        if self._last is None:
            raise ValueError("Call run() before asymptotic_variance()")
        job, result = self._last
        width = job.quantities.layout.size + job.move.target.dim
        check_fits(num_replicates, width, 0, job.move.target.device)
        size = max(1, min(job.slots // 4, _VARIANCE_NUMBERS // (width * job.schedule.length)))
        sizes = [min(size, num_replicates - done) for done in range(0, num_replicates, size)]
        seed = derive_seed(result.settings.seed, "asymptotic variance")
        with borrowed_process(job.default_dtype), seeded(seed):
            with job.jit.running():
                replicates = torch.cat([asymptotic_variances(job, count) for count in sizes])
        return against_plain_chain(result, replicates)
