"""The result of a run."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from itertools import accumulate
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base import storage
from ..base.arguments import check_count, check_probability
from ..base.errors import ReliabilityWarning, counted, warn
from ..base.layout import Layout
from ..estimator.estimates import bounds, measures
from ..estimator.estimates.draws import Draws, Histogram, Quantity, name_of
from ..estimator.estimates.intervals import Estimate, Interval, reshaped
from ..estimator.estimates.record import PairRecord, record_from_dict, record_to_dict
from ..estimator.estimates.reliability import concerns
from ..estimator.estimates.weights import Schedule
from ..estimator.runs.compute import borrowed_process
from .outline import layout_from_list, layout_to_list
from .partial import finished_so_far
from .reports.labels import Coords, Plates, axes_of, chosen
from .reports.settings import Settings
from .reports.summary import MAX_ROWS, PROB, Summary, as_dataframe, as_html, as_text

Numbers = float | Sequence[float] | Tensor
_NAMES_IN_REPR = 5
_PILOTS_IN_1 = ("The pilot's chains", "The posterior has")  # how such warnings begin in version 1
_PAIRS_PER_LEVEL = 10  # that are apart at the mixing time, for it to be resolved


class AsymptoticVariance(NamedTuple):
    """By name: the limit of T times the variance of a plain chain's average over T steps."""

    mean: dict[str, Tensor]  # unbiased
    stderr: dict[str, Tensor]
    efficiency: dict[str, Tensor]  # of the run against that chain, per transition; consistent


class Result:
    """Estimates by name, for latent sites, deterministic sites and ``functions``.

    ``mean`` and ``replicates`` are unbiased. ``sd`` and ``n_eff`` are consistent, not unbiased.

    A ``quantity`` may be chosen afterwards: one of the names, or a function of one draw's dict of
    them. `estimate`, `histogram`, `cdf` and `covariance` use the thinned draws that a run
    keeps by default, or every draw with ``keep_draws=True``, and are unbiased with either.
    """

    def __init__(
        self,
        record: PairRecord,
        layout: Layout,
        latent: Sequence[str],
        functions: Sequence[str],
        settings: Settings,
        warnings: Sequence[str],
        coverage_warnings: Sequence[str] = (),
        plates: Plates | None = None,
    ) -> None:
        # Those of the warnings which say that the chains may lack part of the posterior.
        self._coverage_warnings = list(coverage_warnings)
        self._record, self._layout, self._plates = record, layout, dict(plates or {})
        self._latent, self._functions = list(latent), list(functions)
        self._schedule = Schedule(settings.burn_in, settings.horizon, settings.lag)
        self.settings, self.warnings = settings, list(warnings)
        stderr, sd = record.stderr, record.sd
        self.mean = layout.split(record.mean)
        self.stderr = layout.split(stderr)
        self.sd = layout.split(sd)
        self.n_eff = layout.split(torch.where(record.varies, (sd / stderr) ** 2, torch.nan))
        self.replicates = layout.split(record.replicates)
        self.meeting_times = record.meeting_times
        self.num_divergences = int(record.divergences.sum())

    def summary(
        self,
        *,
        sites: Sequence[str] | None = None,
        prob: float = PROB,
        coords: Coords | None = None,
        max_rows: int | None = MAX_ROWS,
    ) -> None:
        """Print the estimates, then the meeting times, the settings and any warning.

        :param prob: the posterior mass between the two quantiles that are shown.
        :param coords: labels for the entries along a plate, by the plate's name.
        :param max_rows: the most coordinates to list, shared among the sites. ``None`` lists all.
        """
        check_count("max_rows", max_rows, 1, optional=True)
        print(as_text(summary_of(self, sites, prob, coords), max_rows))

    def to_dataframe(
        self,
        *,
        sites: Sequence[str] | None = None,
        prob: float = PROB,
        coords: Coords | None = None,
    ) -> Any:
        """The columns of `summary` for every coordinate, as a ``pandas.DataFrame``."""
        return as_dataframe(summary_of(self, sites, prob, coords))

    def __repr__(self) -> str:
        names = ", ".join([*self.mean][:_NAMES_IN_REPR])
        if len(self.mean) > _NAMES_IN_REPR:
            names += ", ..."
        count = len(self.warnings)
        doubts = f", {counted(count, 'warning')}" if count else ""
        return f"<Result for {names}: {self.settings.num_pairs} pairs{doubts}>"

    def _repr_html_(self) -> str:
        return as_html(summary_of(self, None, PROB, None))

    def confidence_interval(self, prob: float = 0.95) -> dict[str, Interval]:
        """By name, ``(lower, upper)`` for the posterior mean.

        This is Monte Carlo error, which shrinks as pairs are added. For the spread of the
        posterior itself, see `quantile`.
        """
        count = self.settings.num_pairs
        return {
            name: Estimate(mean, self.stderr[name], count).confidence_interval(prob)
            for name, mean in self.mean.items()
        }

    def _draws(self, method: str) -> Draws:
        if (atoms := self._record.measure) is None:
            raise ValueError(
                f"{method} needs draws and their weights, which this run did not keep. Run again "
                "without keep_draws=False, or with keep_draws=True."
            )
        return Draws(atoms, self._layout)

    def _numbers(self, name: str, numbers: Numbers) -> Tensor:
        centre = self._record.centre
        tensor = torch.as_tensor(numbers, dtype=centre.dtype, device=centre.device).detach()
        if tensor.isnan().any():
            raise ValueError(f"{name} must not hold NaN")
        return tensor.clone(memory_format=torch.contiguous_format)

    def estimate(self, quantity: Quantity) -> Estimate:
        """The unbiased estimate of a posterior mean, with ``mean``, ``stderr`` and ``sd``."""
        draws = self._draws("estimate")
        with borrowed_process():
            function, shape = draws.function(quantity)
            record = measures.record_of(self._record, function, math.prod(shape))
        layout = Layout.of({name_of(quantity): record.centre})
        for doubt in concerns(record, self._schedule, None, layout):
            if doubt not in self.warnings:  # those about the run as a whole are not news
                warn(doubt, ReliabilityWarning)
        found = Estimate(record.mean, record.stderr, len(record.replicates), sd=record.sd)
        return reshaped(found, shape)

    def histogram(self, quantity: Quantity, *, bins: int | Numbers = 30) -> Histogram:
        """The probability of each bin of a scalar, with ``mean``, ``stderr`` and ``edges``.

        :param bins: increasing edges, for which the estimates are unbiased and so may be negative;
            or a number of bins to fit to the draws, for which they are consistent.
        """
        draws = self._draws("histogram")
        edges: int | Tensor
        if isinstance(bins, Integral):
            check_count("bins", bins, 1)
            edges = int(bins)
        else:
            edges = self._numbers("bins", bins)
            if edges.dim() != 1 or len(edges) < 2 or not (edges.diff() > 0).all():
                raise ValueError("bins must be a whole number, or two or more increasing edges")
        with borrowed_process():
            return draws.histogram(quantity, edges)

    def cdf(self, quantity: Quantity, points: Numbers) -> Estimate:
        """P(quantity ≤ point) for each coordinate, unbiased, of shape [*points, *quantity]."""
        draws, at = self._draws("cdf"), self._numbers("points", points)
        with borrowed_process():
            return draws.cdf(quantity, at)

    def quantile(self, quantity: Quantity, probs: Numbers) -> Tensor:
        """Posterior quantiles, of shape [*probs, *quantity].

        They invert `cdf`, and are consistent.
        """
        draws, levels = kept_draws(self, "quantile"), self._numbers("probs", probs)
        for level in levels.flatten().tolist():
            check_probability("probs", level)
        with borrowed_process():
            atoms, shape = draws.measure(quantity)
            return measures.quantiles(atoms, levels.flatten()).reshape((*levels.shape, *shape))

    def covariance(self, quantity: Quantity, other: Quantity | None = None) -> Estimate:
        """The posterior covariance, unbiased, of shape [*quantity, *other].

        Without ``other``, that of the quantity with itself.
        """
        draws = self._draws("covariance")
        with borrowed_process():
            first = draws.measure(quantity)
            second = first if other is None else draws.measure(other)
            estimate = measures.covariance(first.atoms, second.atoms)
        return reshaped(estimate, (*first.shape, *second.shape))

    def get_samples(
        self,
        num_samples: int | None = None,
        *,
        group_by_chain: bool = False,
        sites: Sequence[str] | None = None,
    ) -> dict[str, Tensor]:
        """Plain MCMC draws after burn-in, in the sites' own dtypes, as ``Predictive`` takes them.

        They come from the first chain of each pair, and lack the correction that removes bias.

        :param num_samples: thin to this many, in all or else for each chain. Up to the number of
            pairs, the draws are independent.
        :param group_by_chain: give the shape [chains, steps, ...], with a chain for each pair that
            kept draws.
        :param sites: any of the result's names. The default is every latent site.
        """
        check_count("num_samples", num_samples, 1, optional=True)
        if isinstance(sites, str):
            raise TypeError(f"sites must be a list of names, such as [{sites!r}]")
        draws = kept_draws(self, "get_samples")
        if sites is None and (missing := [n for n in self._latent if n not in self.mean]):
            raise ValueError(
                f"The run's sites= left out the latent site {missing[0]!r}, which Predictive would "
                "draw from its prior. Run again with every site, or name those you want here."
            )
        return draws.plain(self._latent if sites is None else sites, num_samples, group_by_chain)

    def _warn_of_coverage(self) -> None:
        for doubt in self._coverage_warnings:
            warn(
                f"This bound sees only the mass that the chains reached. {doubt}",
                ReliabilityWarning,
            )

    def tv_bound(self, t: int | Sequence[int] | Tensor) -> Tensor:
        """An upper bound on the total variation from the law of X_t to the posterior.

        It speaks of the starting law that was used, and is estimated without bias.
        """
        self._warn_of_coverage()
        return bounds.total_variation(self.meeting_times, self.settings.lag, t, self._record.shares)

    def wasserstein_bound(self, t: int | Sequence[int] | Tensor) -> Tensor:
        """As `tv_bound`, for the 1-Wasserstein distance between constrained latent values."""
        self._warn_of_coverage()
        distances = self._record.distances / self.settings.num_pairs
        return bounds.wasserstein(distances, self.settings.lag, t)

    def mixing_time(self, level: float = 0.01) -> int:
        """The number of steps after which `tv_bound` is under ``level``: the warm-up needed."""
        check_probability("level", level)
        if level * self.settings.num_pairs < 1:
            needed = math.ceil(_PAIRS_PER_LEVEL / level)
            warn(
                f"{self.settings.num_pairs} pairs cannot resolve level={level:g}, so the mixing "
                f"time is likely to be too short. Use num_pairs={needed} or more.",
                ReliabilityWarning,
            )
        self._warn_of_coverage()
        return bounds.mixing_time(self.meeting_times, self.settings.lag, level, self._record.shares)

    def save(self, path: storage.PathLike) -> None:
        """Write everything to one file, atomically. `Result.load` reads it."""
        content: dict[str, Any] = {
            "record": record_to_dict(self._record),
            "sites": layout_to_list(self._layout),
        }
        content |= {"latent": self._latent, "plates": self._plates}
        content |= {"functions": self._functions, "settings": asdict(self.settings)}
        content |= {"warnings": self.warnings, "coverage warnings": self._coverage_warnings}
        storage.save(path, "result", content)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Result":
        """Read a saved result onto the CPU. No pickled code is run.

        A checkpoint's folder gives what its run has finished, with a warning if that is not all.
        """
        if Path(path).expanduser().is_dir():
            with borrowed_process():
                outline, record = finished_so_far(path)
                result = cls(*outline.filled(record))
            for doubt in result.warnings:
                warn(doubt, ReliabilityWarning)
            return result
        stored, version = storage.load_with_version(path, "result")
        if version == 1:
            stored["coverage warnings"] = [
                w for w in stored["warnings"] if w.startswith(_PILOTS_IN_1)
            ]
        return cls(
            record_from_dict(stored["record"]),
            layout_from_list(stored["sites"]),
            stored["latent"],
            stored["functions"],
            Settings(**stored["settings"]),
            stored["warnings"],
            stored["coverage warnings"],
            stored.get("plates"),
        )


def summary_of(
    result: Result, sites: Sequence[str] | None, prob: float, coords: Coords | None
) -> Summary:
    check_probability("prob", prob)
    names, layout = chosen(result.mean, sites), result._layout
    tables = result.mean, result.stderr, result.sd, result.n_eff
    mean, stderr, sd, n_eff = ({name: table[name] for name in names} for table in tables)
    starts = dict(zip(layout.shapes, accumulate(layout.sizes, initial=0), strict=False))
    run = result.meeting_times, result.num_divergences, result.settings, result.warnings
    axes = axes_of(mean, result._plates, coords)
    return Summary(mean, stderr, sd, n_eff, result._record.kept, *run, starts, axes, prob)


def kept_draws(result: Result, needed_by: str) -> Draws:
    """Every draw, or else the bounded sample."""
    if result._record.kept is None:
        raise ValueError(
            f"{needed_by} needs draws, and this run kept none. Run again without "
            "keep_draws=False, or with keep_draws=True."
        )
    return Draws(result._record.kept, result._layout)


def against_plain_chain(result: Result, variances: Tensor) -> AsymptoticVariance:
    """From [n, p] independent estimates of that chain's asymptotic variance."""
    cost = result._schedule.transitions(result.meeting_times).double().mean()
    mean, stderr = variances.mean(0), variances.std(0) / len(variances) ** 0.5
    efficiency = mean / (cost * result._record.replicates.var(0))
    return AsymptoticVariance(*map(result._layout.split, (mean, stderr, efficiency)))
