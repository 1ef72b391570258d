"""Coverage of 95% confidence intervals on models with exact answers, and a hunt for faults."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import pyro_coupled as pc

from ..coverage import Interval, coverage
from ..isolation import isolated
from ..models.exact import SOLVED
from ..options import Options
from ..tables import print_table
from ..verdicts import RIGHT, SILENTLY_WRONG, WARNED, Verdict, verdicts

T = TypeVar("T")
PRECISION = 0.03
GENERATED_PER_SEED = 2
KINDS = (RIGHT, WARNED, SILENTLY_WRONG)
COUNTS = ("With controls", "Warned", "Failed")


class Outcome(NamedTuple):
    intervals: dict[str, Interval]  # of the scalar quantities; empty if the run failed
    warned: bool
    has_controls: bool = False


def _outcome(name: str, seed: int, device: str) -> Outcome:
    posterior, functions, _ = SOLVED[name]
    mcmc = pc.UnbiasedMCMC(
        posterior.model,
        precision=PRECISION,
        functions=functions,
        seed=seed,
        device=device,
        disable_progbar=True,
    )
    try:
        result = mcmc.run(*posterior.args(device))
    except (pc.NoMeetingError, pc.ModelError):
        return Outcome({}, warned=False)
    intervals = {
        key: Interval(*map(float, (result.mean[key], result.stderr[key], lower, upper)))
        for key, (lower, upper) in result.confidence_interval().items()
        if lower.ndim == 0
    }
    return Outcome(intervals, bool(result.warnings), result.settings.control_variates)


def outcomes(name: str, seeds: range, device: str) -> list[Outcome]:
    with warnings.catch_warnings(action="ignore", category=pc.ReliabilityWarning):
        return [_outcome(name, seed, device) for seed in seeds]


def _spread(job: Callable[..., list[T]], count: int, options: Options, *args: str) -> list[T]:
    jobs = min(options.jobs, count)

    def share(first: int) -> list[T]:
        return isolated(job, *args, range(first, count, jobs), options.device, pin=False)

    with ThreadPoolExecutor(jobs) as threads:
        return [outcome for part in threads.map(share, range(jobs)) for outcome in part]


def _rows(options: Options) -> Iterator[tuple[object, ...]]:
    for name, solved in SOLVED.items():
        runs = _spread(outcomes, options.seeds, options, name)
        flags = [(run.has_controls, run.warned, not run.intervals) for run in runs]
        counts = [sum(column) for column in zip(*flags, strict=True)]
        for quantity, exact in solved.answers(*solved.posterior.args()).items():
            found = coverage([run.intervals.get(quantity) for run in runs], float(exact))
            share = f"{found.share:.1%} ± {found.error:.1%}"
            z = f"{found.z_mean:+.2f}", f"{found.z_sd:.2f}"
            yield name, quantity, f"{exact:.4f}", share, *z, *counts


def _tally(name: str, found: list[Verdict]) -> tuple[object, ...]:
    errors = [z for each in found if each.kind != WARNED for z in each.z]
    covered = f"{sum(abs(z) < 1.96 for z in errors) / len(errors):.1%}" if errors else ""
    return name, len(found), *(sum(each.kind == kind for each in found) for kind in KINDS), covered


def _hunt(options: Options) -> None:
    found = _spread(verdicts, GENERATED_PER_SEED * options.seeds, options)
    print_table(
        "Random small models with awkward features, against quadrature. Coverage is that of the "
        "continuous sites, in runs with no warning.",
        ("Runs", "Number", *(kind.capitalize() for kind in KINDS), "Coverage"),
        [_tally("All", found), _tally("With controls", [v for v in found if v.has_controls])],
    )
    for each in found:
        if each.kind == SILENTLY_WRONG:
            print(f"\nSilently wrong: {each.detail}")


def run(options: Options) -> None:
    print_table(
        f"Coverage of 95% intervals over {options.seeds} seeds, ± its binomial error, with "
        f"default settings at `precision={PRECISION}`. z is the error over the reported stderr, "
        "and should have mean 0 and sd 1. Runs that warned stay in the count, and a run that "
        "failed is a miss.",
        ("Model", "Quantity", "Exact", "Coverage", "Mean of z", "Sd of z", *COUNTS),
        _rows(options),
    )
    _hunt(options)
