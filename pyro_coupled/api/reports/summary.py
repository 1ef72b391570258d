"""The summary of a run, as text, as HTML and as a data frame."""

import html
import textwrap
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ...estimator.estimates import measures
from ...estimator.estimates.record import Atoms
from .extras import require
from .labels import Axes, counted_roughly, flattened, labels, rounded
from .settings import Settings

MAX_ROWS = 20
_ESTIMATES = ("mean", "stderr", "sd", "n_eff")
PROB = 0.9
_WIDTH, _NAME_WIDTH = 88, 28
_ROUNDING = 1e-10  # relative; below the digits that a constant is shown with
Row = tuple[str, ...]


@dataclass(frozen=True)
class Summary:
    """What is shown of a run."""

    mean: dict[str, Tensor]
    stderr: dict[str, Tensor]
    sd: dict[str, Tensor]
    n_eff: dict[str, Tensor]
    draws: Atoms | None
    meeting_times: Tensor
    num_divergences: int
    settings: Settings
    warnings: list[str]
    starts: dict[str, int]  # of each site's columns among the draws
    axes: Axes
    prob: float

    @property
    def levels(self) -> dict[str, float]:
        """The ends of the posterior interval, by their headings. No draws give no ends."""
        ends = ((1 - self.prob) / 2, (1 + self.prob) / 2) if self.draws else ()
        return {f"{100 * level:.6g}%": round(level, 12) for level in ends}


def _shares(sizes: list[int], max_rows: int | None) -> list[int]:
    """How many rows each site gets. Dealing them in turn keeps a large site from hiding others."""
    if max_rows is None or sum(sizes) <= max_rows:
        return sizes
    shares, left = [0] * len(sizes), max_rows
    while left:
        for i, size in enumerate(sizes):
            if left and shares[i] < size:
                shares[i], left = shares[i] + 1, left - 1
    return shares


def _short(name: str) -> str:
    half = (_NAME_WIDTH - 3) // 2
    return name if len(name) <= _NAME_WIDTH else f"{name[:half]}...{name[-half:]}"


def _header(summary: Summary) -> Row:
    return "", *_ESTIMATES, *summary.levels


def interval(summary: Summary, name: str, count: int | None = None) -> Tensor:
    """[ends, coordinates], for the first so many of a site."""
    mean, start = summary.mean[name].flatten()[:count].cpu(), summary.starts[name]
    columns = slice(start, start + len(mean))
    if (atoms := summary.draws) is None or len(mean) == 0:
        return mean.new_zeros(len(summary.levels), len(mean))
    probs = atoms.chain.new_tensor([*summary.levels.values()])
    ends = measures.quantiles(measures.select(atoms, columns), probs).cpu()
    return ends.masked_fill(mean.isnan(), torch.nan)  # as for padding, whose draws mean nothing


def _cells(mean: float, stderr: float, sd: float, n_eff: float, *ends: float) -> Row:
    if sd == 0 and n_eff != n_eff:  # a constant, or a whole number that was never seen to change
        error = rounded(stderr, stderr) if stderr > _ROUNDING * (1 + abs(mean)) else "0"
        return f"{mean:.10g}", error, "0", "-", *(f"{end:.10g}" for end in ends)
    errors = rounded(stderr, stderr), rounded(sd, sd / 10), counted_roughly(n_eff)
    return rounded(mean, stderr), *errors, *(rounded(end, sd / 10) for end in ends)


def _rows(summary: Summary, max_rows: int | None) -> list[Row]:
    sizes = [value.numel() for value in summary.mean.values()]
    rows: list[Row] = []
    for name, share in zip(summary.mean, _shares(sizes, max_rows), strict=True):
        if share:
            numbers = [getattr(summary, key)[name].reshape(-1)[:share] for key in _ESTIMATES]
            numbers += interval(summary, name, share).unbind()
            names = islice(labels({name: summary.mean[name]}, summary.axes), share)
            rows += [
                (_short(n), *_cells(*row))
                for n, *row in zip(names, *map(Tensor.tolist, numbers), strict=True)
            ]
    return rows


def _hidden(summary: Summary, shown: int) -> list[str]:
    """What the table leaves out, with the coordinate most worth a look."""
    n_eff = flattened(summary.n_eff)
    if shown == len(n_eff):
        return []
    note = f"{len(n_eff) - shown:,} more rows: see summary(max_rows=None) or to_dataframe()."
    if n_eff.isnan().all():
        return [note]
    lowest, place = torch.where(n_eff.isnan(), torch.inf, n_eff).min(0)
    name = next(islice(labels(summary.mean, summary.axes), int(place), None))
    return [note, f"Lowest n_eff of all: {counted_roughly(float(lowest))}, for {_short(name)}."]


def _symmetry(summary: Summary) -> list[str]:
    if not (sites := summary.settings.symmetric_sites):
        return []
    example = f"functions={{'sorted': lambda s: s[{sites[0]!r}].sort().values}}"
    return [
        f"Symmetry: the labels or signs of {', '.join(map(repr, sites))} are interchangeable, or "
        "nearly so. Their means, and those of what depends on them, are only averages over "
        f"labellings. Ask for one that is not, as with {example}, or with .abs() for a sign."
    ]


def _notes(summary: Summary, shown: int) -> list[str]:
    settings = summary.settings
    steps = (summary.meeting_times - settings.lag).cpu().sort().values
    median, late = (int(steps[-(-len(steps) * percent // 100) - 1]) for percent in (50, 99))
    aim = "" if settings.precision is None else f", precision={settings.precision:g}"
    compiled = ", compiled to native code" if settings.compiled else ""
    return [
        *_hidden(summary, shown),
        *_symmetry(summary),
        f"Meeting times after the lag: median {median}, 99% within {late}, max {int(steps[-1])}",
        f"Settings: num_pairs={settings.num_pairs}, burn_in={settings.burn_in}, "
        f"horizon={settings.horizon}, lag={settings.lag}{aim}, seed={settings.seed}",
        f"Kernel: {textwrap.shorten(settings.kernel, 2 * _WIDTH - 20, placeholder=' ...')}",
        *(
            ["Control variates: from the gradient, for the means"]
            if settings.control_variates
            else []
        ),
        f"Evaluation: {settings.evaluation}{compiled}",
        f"Number of divergences: {summary.num_divergences}",
        *(f"Warning: {warning}" for warning in summary.warnings),
    ]


def as_text(summary: Summary, max_rows: int | None) -> str:
    rows = _rows(summary, max_rows)
    widths = [max(map(len, column)) for column in zip(_header(summary), *rows, strict=True)]
    widths[1:] = [max(10, width + 2) for width in widths[1:]]
    table = ["".join(map(str.rjust, row, widths)) for row in (_header(summary), *rows)]
    notes = [
        textwrap.fill(n, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for n in _notes(summary, len(rows))
    ]
    return "\n".join([*table, "", *notes])


def as_html(summary: Summary) -> str:
    def line(row: Row, tag: str) -> str:
        name, *cells = map(html.escape, row)
        return f"<tr><th>{name}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>"

    rows = _rows(summary, MAX_ROWS)
    body = "".join(line(row, "td") for row in rows)
    notes = "<br>".join(map(html.escape, _notes(summary, len(rows))))
    return (
        f'<div><table style="text-align: right"><thead>{line(_header(summary), "th")}</thead>'
        f"<tbody>{body}</tbody></table><p>{notes}</p></div>"
    )


def as_dataframe(summary: Summary) -> Any:
    columns = {name: flattened(getattr(summary, name)).numpy() for name in _ESTIMATES}
    ends = torch.cat([interval(summary, name) for name in summary.mean], 1)
    columns |= zip(summary.levels, ends.numpy(), strict=True)
    return require("pandas", "pandas").DataFrame(
        columns, index=list(labels(summary.mean, summary.axes))
    )
