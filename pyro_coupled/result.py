"""The result of a run."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import storage
from .arguments import check_count, check_probability
from .estimates import bounds
from .estimates.intervals import Estimate, Interval
from .estimates.record import PairRecord
from .estimates.weights import Schedule
from .reports.summary import MAX_ROWS, as_dataframe, as_html, as_text
from .runs.checkpoint import record_from_dict, record_to_dict
from .targets.layout import Layout


@dataclass(frozen=True)
class Settings:
    """What a run used, whether the user set it or the pilot chose it."""

    kernel: str
    evaluation: str  # "trace", "vmap", "loop", or "direct" for a log_prob
    compiled: bool
    num_pairs: int
    burn_in: int
    horizon: int
    lag: int
    precision: float | None  # None when num_pairs was given
    max_steps: int
    seed: int


class AsymptoticVariance(NamedTuple):
    """By name: the limit of T times the variance of a plain chain's average over T steps."""

    mean: dict[str, Tensor]  # unbiased
    stderr: dict[str, Tensor]
    efficiency: dict[str, Tensor]  # of the run against that chain, per transition; consistent


class Result:
    """Estimates by name, for latent sites, deterministic sites and ``functions``.

    ``mean`` and ``replicates`` are unbiased. ``sd`` and ``n_eff`` are consistent, not unbiased.
    """

    def __init__(
        self,
        record: PairRecord,
        layout: Layout,
        latent: Sequence[str],
        functions: Sequence[str],
        settings: Settings,
        warnings: Sequence[str],
    ) -> None:
        self._record, self._layout = record, layout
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

    def summary(self, *, max_rows: int | None = MAX_ROWS) -> None:
        """Print the estimates, then the meeting times, the settings and any warning.

        :param max_rows: the most coordinates to list, shared among the sites. ``None`` lists all.
        """
        check_count("max_rows", max_rows, 1, optional=True)
        print(as_text(self, max_rows))

    def to_dataframe(self) -> Any:
        """The columns of `summary` for every coordinate, as a ``pandas.DataFrame``."""
        return as_dataframe(self)

    def __repr__(self) -> str:
        names = ", ".join([*self.mean][:5] + ["..."] * (len(self.mean) > 5))
        count = len(self.warnings)
        doubts = f", {count} warning{'s' * (count > 1)}" if count else ""
        return f"<Result for {names}: {self.settings.num_pairs} pairs{doubts}>"

    def _repr_html_(self) -> str:
        return as_html(self)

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

    def tv_bound(self, t: int | Sequence[int] | Tensor) -> Tensor:
        """An upper bound on the total variation from the law of X_t to the posterior.

        It speaks of the starting law that was used, and is estimated without bias.
        """
        return bounds.total_variation(self.meeting_times, self.settings.lag, t)

    def wasserstein_bound(self, t: int | Sequence[int] | Tensor) -> Tensor:
        """As `tv_bound`, for the 1-Wasserstein distance between constrained latent values."""
        distances = self._record.distances / self.settings.num_pairs
        return bounds.wasserstein(distances, self.settings.lag, t)

    def mixing_time(self, level: float = 0.01) -> int:
        """The number of steps after which `tv_bound` is under ``level``: the warm-up needed."""
        check_probability("level", level)
        return bounds.mixing_time(self.meeting_times, self.settings.lag, level)

    def _against_plain_chain(self, variances: Tensor) -> AsymptoticVariance:
        cost = self._schedule.transitions(self.meeting_times).double().mean()
        mean, stderr = variances.mean(0), variances.std(0) / len(variances) ** 0.5
        efficiency = mean / (cost * self._record.replicates.var(0))
        return AsymptoticVariance(*map(self._layout.split, (mean, stderr, efficiency)))

    def save(self, path: storage.PathLike) -> None:
        """Write everything to one file, atomically. `Result.load` reads it."""
        layout = self._layout
        sites = [
            [name, shape, str(layout.dtypes[name])[6:]] for name, shape in layout.shapes.items()
        ]
        content = {"record": record_to_dict(self._record), "sites": sites, "latent": self._latent}
        content |= {"functions": self._functions, "settings": asdict(self.settings)}
        storage.save(path, "result", content | {"warnings": self.warnings})

    @classmethod
    def load(cls, path: storage.PathLike) -> "Result":
        """Read a saved result onto the CPU. No pickled code is run."""
        stored: dict[str, Any] = storage.load(path, "result")
        shapes = {name: tuple(shape) for name, shape, _ in stored["sites"]}
        dtypes = {name: getattr(torch, dtype) for name, _, dtype in stored["sites"]}
        return cls(
            record_from_dict(stored["record"]),
            Layout(shapes, dtypes),
            stored["latent"],
            stored["functions"],
            Settings(**stored["settings"]),
            stored["warnings"],
        )
