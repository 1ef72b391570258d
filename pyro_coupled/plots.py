"""Plots of results and of coupled chains. Each draws on ``ax``, or a new figure, and returns it.

They need matplotlib, which is imported only when one is drawn.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .api.reports.extras import require
from .api.reports.labels import Coords, chosen, flattened, labels
from .api.reports.summary import interval
from .api.result import Numbers, Result, kept_draws, summary_of
from .base.arguments import check_count
from .estimator.estimates.draws import Quantity, name_of
from .estimator.runs.meeting import CoupledChains

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "distance",
    "estimates",
    "forest",
    "histogram",
    "meeting_times",
    "traces",
    "tv_bound",
    "wasserstein_bound",
]

_MOST_POINTS, _MOST_PATHS, _MOST_LABELS = 1000, 30, 40


def _axes(ax: "Axes | None", xlabel: str, ylabel: str, steps: bool = True) -> "Axes":
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if steps and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return ax


def _array(tensor: Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def _finished(ax: "Axes", label: str | None) -> "Axes":
    if label is not None:
        ax.legend()
    return ax


def _check_index(name: str, index: int, size: int) -> None:
    check_count(name, index, 0)
    if index >= size:
        raise ValueError(f"{name} must be less than {size}, got {index}")


def meeting_times(
    times: Result | Tensor, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The share of pairs still apart, on a log scale, where a geometric tail is a straight line.

    :param times: a result, whose lag is taken off; or a tensor of meeting times.
    """
    if isinstance(times, Result):
        steps, xlabel = times.meeting_times - times.settings.lag, "coupled steps after the lag"
    else:
        steps, xlabel = torch.as_tensor(times, device="cpu"), "iteration"
    if steps.numel() == 0 or not (steps >= 0).all():
        raise ValueError("times must hold a meeting time for every pair. Run until all have met.")
    values, counts = steps.cpu().unique(return_counts=True)
    # The share that was apart just before each meeting, which is never zero.
    apart = counts.flip(0).cumsum(0).flip(0) / steps.numel()
    ax = _axes(ax, xlabel, "share of pairs still apart")
    ax.step([0, *values.tolist()], [1, *apart.tolist()], where="pre", label=label)
    ax.set_yscale("log")
    return _finished(ax, label)


def _iterations(result: Result) -> Tensor:
    """Up to the last at which a bound is positive."""
    last = max(0, int(result.meeting_times.max()) - result.settings.lag - 1)
    return torch.linspace(0, last, min(last + 1, _MOST_POINTS), device="cpu").round().long()


def _bound(t: Tensor, bound: Tensor, ylabel: str, label: str | None, ax: "Axes | None") -> "Axes":
    ax = _axes(ax, "iteration", ylabel)
    ax.plot(_array(t), _array(bound), marker="." if len(t) < 40 else None, label=label)
    if bound.any():
        ax.set_yscale("log")
    return _finished(ax, label)


def tv_bound(result: Result, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """`Result.tv_bound` against the iteration, cut off at 1, which no such distance exceeds."""
    t = _iterations(result)
    return _bound(t, result.tv_bound(t).clamp(max=1), "total variation, upper bound", label, ax)


def wasserstein_bound(
    result: Result, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """`Result.wasserstein_bound` against the iteration."""
    t = _iterations(result)
    return _bound(t, result.wasserstein_bound(t), "1-Wasserstein distance, upper bound", label, ax)


def traces(
    chains: CoupledChains, *, pair: int = 0, coordinate: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """One coordinate of one pair from `coupled_chains`, until shortly after the chains meet."""
    _check_index("pair", pair, chains.x.shape[1])
    _check_index("coordinate", coordinate, chains.x.shape[2])
    met, lag = int(chains.meeting_times[pair]), chains.lag
    end = len(chains.x) if met < 0 else min(len(chains.x), met + max(3, met // 5) + 1)
    x, y = (_array(chain[:, pair, coordinate]) for chain in (chains.x, chains.y))
    ax = _axes(ax, "iteration $t$", f"coordinate {coordinate}")
    ax.plot(range(end), x[:end], label="$X_t$")
    ax.plot(range(lag, end), y[: end - lag], "--", label=f"$Y_{{t-{lag}}}$" if lag else "$Y_t$")
    if met >= 0:
        ax.plot(met, x[met], "ko", label=f"meeting at $t={met}$")
    ax.legend()
    return ax


def distance(
    chains: CoupledChains, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The mean distance within the pairs of `coupled_chains`, over some single pairs in faint."""
    distances = chains.distance
    ax = _axes(ax, "coupled steps", "distance between the chains")
    (mean,) = ax.plot(_array(distances.mean(1)), linewidth=2, zorder=3, label=label)
    ax.plot(_array(distances[:, :_MOST_PATHS]), color=mean.get_color(), alpha=0.15, linewidth=0.7)
    return _finished(ax, label)


def histogram(
    result: Result,
    quantity: Quantity,
    *,
    bins: int | Numbers = 30,
    prob: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """`Result.histogram` as a density, with a ``prob`` confidence interval on each bar."""
    estimate = result.histogram(quantity, bins=bins)
    edges, widths = _array(estimate.edges), _array(estimate.edges.diff())
    if not estimate.edges.isfinite().all():
        raise ValueError("bins must be finite to be drawn")
    heights = _array(estimate.mean) / widths
    errors = _array(estimate.confidence_interval(prob).upper - estimate.mean) / widths
    ax = _axes(ax, name_of(quantity).replace("<lambda>", ""), "density", steps=False)
    centres = edges[:-1] + widths / 2
    ax.bar(centres, heights, widths, yerr=errors, alpha=0.6, edgecolor="white", label=label)
    return _finished(ax, label)


def estimates(
    result: Result,
    *,
    sites: Sequence[str] | None = None,
    prob: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each mean with its ``prob`` confidence interval, over a faint bar of ± one posterior sd."""
    names = chosen(result.mean, sites)

    def column(values: Mapping[str, Tensor]) -> Any:
        return _array(flattened({name: values[name] for name in names}))

    mean, sd = column(result.mean), column(result.sd)
    upper = column({name: ends.upper for name, ends in result.confidence_interval(prob).items()})
    ax = _axes(ax, f"mean, with its {100 * prob:g}% interval and ± 1 sd (faint)", "", steps=False)
    rows, thickness = range(len(mean)), min(1.0, _MOST_LABELS / len(mean))
    size = 1 + 2 * thickness
    bars = ax.errorbar(
        mean, rows, xerr=upper - mean, fmt="o", markersize=size, capsize=4 * thickness, label=label
    )
    colour = bars.lines[0].get_color()
    ax.hlines(rows, mean - sd, mean + sd, color=colour, alpha=0.25, linewidth=5 * thickness)
    _label_rows(ax, [*labels({name: result.mean[name] for name in names})])
    return _finished(ax, label)


def _label_rows(ax: "Axes", names: list[str]) -> None:
    every = 1 if len(names) <= _MOST_LABELS else -(-2 * len(names) // _MOST_LABELS)
    ax.set_yticks(range(len(names))[::every], names[::every])
    ax.set_ylim(len(names) - 0.5, -0.5)


def forest(
    result: Result,
    *,
    sites: Sequence[str] | None = None,
    prob: float = 0.9,
    coords: Coords | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each posterior mean, on its central ``prob`` interval and a thicker one of half the mass."""
    kept_draws(result, "forest")
    outer, inner = (summary_of(result, sites, mass, coords) for mass in (prob, min(prob, 0.5)))
    mean = _array(flattened(outer.mean))
    ax = _axes(ax, f"posterior mean and {100 * prob:g}% interval", "", steps=False)
    rows, thickness = range(len(mean)), min(1.0, _MOST_LABELS / len(mean))
    (dots,) = ax.plot(mean, rows, "o", markersize=1 + 4 * thickness, label=label)
    for table, width in (outer, 1.0), (inner, 3.0):
        ends = _array(torch.cat([interval(table, name) for name in table.mean], 1))
        ax.hlines(rows, *ends, color=dots.get_color(), linewidth=width * thickness)
    _label_rows(ax, [*labels(outer.mean, outer.axes)])
    return _finished(ax, label)
