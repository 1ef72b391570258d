"""Markdown output."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean, stdev


def print_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as it arrives, so that a long study shows its progress."""
    print(f"\n{caption}\n")
    print("| " + " | ".join(header) + " |")
    print("|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def figure(value: float) -> str:
    """Three significant digits, or all the whole ones."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def mean_with_error(sample: Sequence[float]) -> str:
    """The mean ± its standard error, down to the error's second digit."""
    error = stdev(sample) / math.sqrt(len(sample))
    digits = max(0, 1 - math.floor(math.log10(error))) if error else 0
    return f"{fmean(sample):,.{digits}f} ± {error:,.{digits}f}"
