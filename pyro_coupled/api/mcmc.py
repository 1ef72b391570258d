"""The front door, which checks what is asked for."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from ..base.arguments import check_callable, check_choice, check_count, check_positive
from ..base.devices import has_float64
from ..base.errors import ReliabilityWarning, warn
from ..base.randomness import derive_seed, fresh_seed, seeded
from ..base.storage import PathLike
from ..estimator.runs.compute import borrowed_process
from ..estimator.runs.memory import check_fits
from ..estimator.runs.poisson import asymptotic_variances
from ..estimator.runs.starts import Init
from ..estimator.runs.workers import is_dask_client
from ..model.targets.functions import SiteFunction
from ..moves.custom import CoupledKernel
from ..pilot.limits import Limits
from ..pilot.options import Options
from .budget import FINEST
from .checkpoints.folder import Overtaken
from .kernels.composite import Automatic, as_kernel
from .kernels.kernel import Kernel
from .kernels.source import Source
from .result import AsymptoticVariance, Result, against_plain_chain
from .run import Finished, Request, extend, run

_USUAL_PRECISION = 0.01
_INSTEAD = {  # of the arguments of Pyro's MCMC
    "num_samples": "Say how good the answer must be: precision=0.03 is as good as about 1,100 "
    "independent draws, and the default of 0.01 as 10,000.",
    "warmup_steps": "The pilot chooses the warm-up. To fix it, pass burn_in.",
    "num_chains": "It runs hundreds of chains at once. For more cores, pass workers.",
    "initial_params": "Pass init, a function that gives n starting values of each site.",
}
_VARIANCE_NUMBERS = 2**23  # of the draws that one batch of `asymptotic_variance` keeps


def _kernel_of(model_or_kernel: Any) -> Kernel:
    if isinstance(model_or_kernel, MCMCKernel | CoupledKernel) or not callable(model_or_kernel):
        return as_kernel("model_or_kernel, if not a model,", model_or_kernel)
    return Automatic(Source(model_or_kernel))


def _refuse_options(unknown: Mapping[str, Any]) -> None:
    for name in unknown:
        advice = _INSTEAD.get(name, "See help(UnbiasedMCMC) for those that it has.")
        raise TypeError(f"UnbiasedMCMC got an unexpected keyword argument {name!r}. {advice}")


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


class UnbiasedMCMC:
    """Unbiased posterior means, with standard errors, from pairs of coupled chains.

    >>> import pyro, pyro.distributions as dist, torch, pyro_coupled as pc
    >>> def model(y):
    ...     pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0), obs=y)
    >>> result = pc.UnbiasedMCMC(model, seed=0, disable_progbar=True).run(torch.tensor(2.0))
    >>> round(float(result.mean["mu"]), 1)
    1.0

    :param model_or_kernel: a Pyro model, for which a kernel is chosen; or a kernel.
    :param precision: aim for standard errors of at most this share of each posterior sd. The
        default is 0.01, or as fine as fits in ``max_seconds``.
    :param num_pairs: fix the number of pairs instead.
    :param burn_in: k, the first step that is averaged. ``None``, here and below, asks the pilot.
    :param horizon: m, the last step that is averaged.
    :param lag: L, how far the first chain runs ahead of the second.
    :param functions: more quantities to estimate, each a function of one draw's dict of sites.
    :param sites: the latent and deterministic sites to estimate. The default is all.
    :param init: maps n to a dict of n independent starting values (constrained) of each latent.
    :param max_steps: a pair still apart after this many coupled steps raises `NoMeetingError`.
    :param max_seconds: run no more pairs than fit in about this time, pilot included. Their
        number then depends on the clock, so a seed no longer fixes the result.
    :param seed: ``None`` draws one from torch's global generator.
    :param keep_draws: ``None`` keeps up to 4,000 draws and their corrections in 64 MiB.
        ``False`` keeps none. ``True`` keeps every draw, at 8 bytes for each pair, averaged step
        and quantity.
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
        precision: float | None = None,
        num_pairs: int | None = None,
        burn_in: int | None = None,
        horizon: int | None = None,
        lag: int | None = None,
        functions: Mapping[str, SiteFunction] | None = None,
        sites: Sequence[str] | None = None,
        init: Init | None = None,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        seed: int | None = None,
        keep_draws: bool | None = None,
        control_variates: bool | None = None,
        jit_compile: bool | None = None,
        workers: Any = 1,
        checkpoint: PathLike | None = None,
        device: torch.device | str | None = None,
        disable_progbar: bool = False,
        **of_pyro: Any,
    ) -> None:
        kernel = _kernel_of(model_or_kernel)
        _refuse_options(of_pyro)
        if max_seconds is not None:
            check_positive("max_seconds", max_seconds)
            if num_pairs is not None:
                raise ValueError("Give num_pairs or max_seconds, since each decides the other")
        if precision is None:
            precision = _USUAL_PRECISION if max_seconds is None else FINEST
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
        seed = whole.pop("seed")
        options = Options(
            precision=float(precision),
            sites=None if sites is None else list(sites),
            keep_draws=bool(keep_draws),
            keep_sample=keep_draws is None,
            jit_compile=jit_compile,
            control_variates=control_variates,
            max_seconds=max_seconds and float(max_seconds),
            **whole,
        )
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be the path of a folder, got {checkpoint!r}")
        where = workers, checkpoint, _checked_device(device)
        self._request = Request(
            kernel, options, dict(functions or {}), init, seed, *where, disable_progbar
        )
        self._last: Finished | None = None

    def run(self, *args: Any, **kwargs: Any) -> Result:
        """Run the pilot, then the pairs. The arguments go to the model."""
        request = self._request
        # Drawn even on resuming, so that the caller's later draws are the same.
        seed = fresh_seed() if request.seed is None else request.seed
        try:
            return self._announced(run(request, seed, args, kwargs))
        except Overtaken:  # so this resumes the run that filled the folder first
            return self._announced(run(request, seed, args, kwargs))

    def _announced(self, finished: Finished) -> Result:
        self._last = finished
        for doubt in finished.result.warnings:
            if doubt not in finished.said:
                warn(doubt, ReliabilityWarning)
        return finished.result

    def _finished(self, method: str) -> Finished:
        if self._last is None:
            raise ValueError(f"Call run() before {method}()")
        return self._last

    def extend(self, *, precision: float | None = None, num_pairs: int | None = None) -> Result:
        """Add pairs to the last run, for a finer ``precision`` or to ``num_pairs`` in all.

        It keeps the pairs that it has, and the estimates stay unbiased.
        """
        last = self._finished("extend")
        if (precision is None) == (num_pairs is None):
            raise ValueError("Give extend() either precision or num_pairs")
        check_count("num_pairs", num_pairs, last.result.settings.num_pairs, optional=True)
        if precision is not None:
            check_positive("precision", precision)
        return self._announced(extend(self._request, last, precision, num_pairs))

    def summary(self, prob: float = 0.9, **options: Any) -> None:
        """`Result.summary` of the last run."""
        self._finished("summary").result.summary(prob=prob, **options)

    def get_samples(
        self, num_samples: int | None = None, group_by_chain: bool = False, **options: Any
    ) -> dict[str, torch.Tensor]:
        """`Result.get_samples` of the last run."""
        result = self._finished("get_samples").result
        return result.get_samples(num_samples, group_by_chain=group_by_chain, **options)

    def asymptotic_variance(self, num_replicates: int = 1000) -> AsymptoticVariance:
        """An unbiased estimate of the plain chain's asymptotic variance, after `run`.

        It runs fresh pairs with the last run's kernel and settings (Douc et al. 2022).
        """
        check_count("num_replicates", num_replicates, 2)
        job, result, *_ = self._finished("asymptotic_variance")
        width = job.quantities.layout.size + job.move.target.dim
        check_fits(num_replicates, width, 0, job.move.target.device)
        size = max(1, min(job.slots // 4, _VARIANCE_NUMBERS // (width * job.schedule.length)))
        sizes = [min(size, num_replicates - done) for done in range(0, num_replicates, size)]
        seed = derive_seed(result.settings.seed, "asymptotic variance")
        with borrowed_process(job.default_dtype), seeded(seed):
            with job.jit.running():
                replicates = torch.cat([asymptotic_variances(job, count) for count in sizes])
        return against_plain_chain(result, replicates)


def with_limits(mcmc: UnbiasedMCMC, limits: Limits) -> UnbiasedMCMC:
    """A copy whose pilot has other budgets and thresholds. It is not public."""
    other = copy.copy(mcmc)
    other._request = replace(mcmc._request, limits=limits)
    return other
