"""The search: rounds of multistart optimisation and scans, until two rounds agree.

A round that finds only modes which several of its starts reached is the last, since by Good and
Turing's estimate (Good 1953) little is left to find. Otherwise a larger one follows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...model.targets.model import ModelTarget
from ...model.targets.spread import Spread
from ...model.targets.target import Target
from ...model.targets.valid_points import valid_positions
from ...moves.discrete import DiscreteSweep
from ..meter import Meter
from ..structure import colours, find_structure
from .basins import MOST_MODES, Basins, group, reprieved
from .curvature import hessian_seconds, laplace_roots
from .density import Density
from .optimiser import Optima, mass_noise, maximise, path_seconds
from .scans import MOST_PEAKS, scan

# Nominal seconds. Those of a round are for the first, and grow with each one after it.
_PATH_SECONDS, _DRAW_SECONDS, _SCAN_SECONDS = 0.5, 0.002, 0.006
_HESSIAN_SECONDS = 0.3
_GROWTH, _RUGGED_ROUNDS = 3, 3
_FEWEST_PATHS, _PATHS = 8, 32  # 8 paths miss one of two mirror modes once in 128 searches
_MOST_DRAWN_NUMBERS = 2**22
_SCANNED_MODES = 4
_MOST_HESSIAN_WIDTH = 400
_SWEEPS = 2
_WHOLE_RANGE = 1400.0  # nats between the least and the greatest float; no width makes up for more
_UNIFORM_SHARE = 1 / 3  # of starts, in which a value that the prior makes rare is as likely as any
_NEAR_SHARE = 0.25  # of the starts are near the origin, which a vague prior seldom is
_GUESSED_SIZE = 0.1  # of a value, as the scale of a point that is not optimised


@dataclass(frozen=True)
class Survey:
    """Places for chains to start, the heaviest first."""

    points: Tensor  # [m, d]
    sizes: Tensor  # [m, continuous coordinates]
    roots: Tensor | None  # [m', w, w], for the first m': square roots of Laplace's covariance
    log_masses: Tensor
    is_peak: Tensor
    visits: Tensor  # how many independent starts led to each
    spread: Spread
    concerns: list[str]


def too_many_modes(target: Target, points: Tensor, sizes: Tensor) -> str:
    """`points` lie in different modes, which have about these `sizes`."""
    gaps = points.std(0)
    gaps[: len(sizes)] /= sizes
    site = target.coordinates.owner(int(gaps.argmax()))
    return (
        f"The posterior has {MOST_MODES} or more separate modes, which differ most in site "
        f"{site!r}, and some may have been missed. "
        "Break its symmetry, for example with an ordering constraint."
    )


def unfinished(site: str) -> str:
    return (
        f"The search for modes did not finish: along site {site!r} it kept finding new ones, so "
        "the heaviest may be missing. Narrow that site's prior, or start near the mode with `init`."
    )


class _Search:
    def __init__(self, target: Target, meter: Meter) -> None:
        self.target, self.density, self.spread = target, Density(target, meter), target.spread()
        self._structure: dict[str, Tensor] | None = None
        if isinstance(target, ModelTarget) and target.num_continuous < target.dim:
            self._structure = find_structure(target, target.probes[:4])
        self.can_optimise = (
            not target.noisy
            and target.num_continuous > 0
            and path_seconds(self.density) < meter.limits.search.dearest_path
        )

    def _with_rare_values(self, points: Tensor) -> Tensor:
        if self._structure is None:
            return points
        lower, upper = self._structure["lower"], self._structure["upper"]
        values = points[:, self.density.width :]
        uniform = lower + (torch.rand_like(values) * (upper - lower + 1)).floor()
        is_chosen = (torch.rand_like(values[:, :1]) < _UNIFORM_SHARE) & uniform.isfinite()
        return torch.cat([points[:, : self.density.width], uniform.where(is_chosen, values)], 1)

    def starts(self, count: int, effort: float) -> Tensor:
        """Independent ones: from the prior or near the origin, and the best of many or of few.

        Behind walls there may be fewer than `count`, or none.
        """
        drawn = effort * _DRAW_SECONDS / self.density.height_cost.per_chain
        rivals = max(2, int(min(drawn, _MOST_DRAWN_NUMBERS / self.target.dim) / count))
        near = 2 * int(_NEAR_SHARE * count / 2)
        kinds = self.spread.near_origin(near * rivals), self.spread.draws((count - near) * rivals)
        points = torch.cat(kinds)
        unranked = points[near * rivals :: 2 * rivals]
        unranked.copy_(self.spread.site_draws(len(unranked)))
        points = self._with_rare_values(points).view(count, rivals, -1)
        heights = self.density.remote_heights(points.flatten(0, 1)).view(count, rivals)
        # Height alone would favour narrow modes, so every other start is the first valid point.
        heights[::2] = heights[::2].clamp(max=-1e300)
        height, rival = heights.max(1)
        return torch.cat([points[torch.arange(count), rival][height.isfinite()], self.spread.rare])

    def _sweep(self, points: Tensor) -> Callable[[Tensor], Tensor] | None:
        if self._structure is None or not isinstance(self.target, ModelTarget):
            return None
        move = DiscreteSweep(self.target, colours(self.target, self._structure, points))

        def sweep(positions: Tensor) -> Tensor:
            state = move.start(positions)
            for _ in range(_SWEEPS):
                state = move.step(state)[0]
                self.density.meter.charge(move.cost.seconds(len(positions)))
            return state.position

        return sweep

    def optimise(self, starts: Tensor, sizes: Tensor | None = None) -> Optima:
        starts = self.target.preferred(starts)
        if self.can_optimise:
            sweep = self._sweep(starts)
            optima = maximise(self.density, starts, sizes=sizes, sweep=sweep)
            relabelled = self.target.preferred(optima.point)
            is_same = torch.allclose(relabelled, optima.point, equal_nan=True)
            return optima if is_same else maximise(self.density, relabelled, sweep=sweep)
        starts = starts.double()
        heights, sizes = self.density.heights(starts), _GUESSED_SIZE * (1 + starts.abs())
        return Optima(starts, sizes[:, : self.density.width], heights, heights, heights.isnan())


@dataclass(frozen=True)
class _Found:
    optima: Optima
    lineage: Tensor  # the start from which each optimum descends
    basins: Basins

    def visits(self) -> Tensor:
        rows = range(len(self.basins.leaders))
        return torch.tensor([len(self.lineage[self.basins.labels == i].unique()) for i in rows])

    def peaks_only_after(self, count: int) -> list[int]:
        """The leaders of the modes at which none of the first `count` optima lies."""
        known = set(self.basins.labels[:count].tolist())
        leaders = enumerate(self.basins.leaders)
        return [row for i, row in leaders if i not in known and self.optima.is_peak[row]]

    def has_improved_after(self, count: int) -> bool:
        masses, noise = self.optima.log_mass, mass_noise(self.optima.sizes.shape[1])
        has_risen = bool(masses.max() > masses[:count].max() + 2 * noise)
        return has_risen or bool(self.peaks_only_after(count))


def _joined(density: Density, found: _Found | None, new: Optima, lineage: Tensor) -> _Found:
    if found is not None:
        new = Optima(*map(torch.cat, zip(found.optima, new, strict=True)))
        lineage = torch.cat([found.lineage, lineage])
    return _Found(new, lineage, group(density, new))


def _round(search: _Search, starts: Tensor, effort: float) -> tuple[_Found, bool, int | None]:
    """What the starts lead to, whether the density is rugged, and along what it is too much so."""
    density, lineage = search.density, torch.arange(len(starts), device=starts.device)
    found = _joined(density, None, search.optimise(starts), lineage)
    is_rugged, unresolved, scanned = False, None, list[int]()
    can_scan = density.width and not search.target.noisy
    for _ in range(density.meter.limits.search.hops if can_scan else 0):
        optima, count = found.optima, len(found.lineage)
        # Low peaks are bases too, since each holds the other coordinates at other values.
        ranked = found.basins.leaders + optima.log_mass.argsort(descending=True).tolist()
        is_new = found.basins.labels < 0
        rows = [
            row
            for row in dict.fromkeys(ranked)
            if row not in scanned
            and (
                row == ranked[0]
                or optima.is_peak[row]
                and (is_new[row] or row in found.basins.leaders)
            )
        ][:_SCANNED_MODES]
        if not rows:
            break
        scanned += rows
        bases, sizes = optima.point[rows], optima.sizes[rows]
        peaks = scan(density, search.spread, bases, sizes, effort * _SCAN_SECONDS)
        is_rugged, unresolved = is_rugged or peaks.is_rugged, peaks.unresolved
        if len(peaks.points) == 0:
            break
        followed = max(2, min(2 * MOST_PEAKS, len(starts)))
        points, base = peaks.points[:followed], peaks.base[:followed]
        found = _joined(
            density, found, search.optimise(points, sizes[base]), found.lineage[rows][base]
        )
        if not found.has_improved_after(count):
            break
        is_rugged = True
    return found, is_rugged, unresolved


def _survey(search: _Search, found: _Found, concerns: list[str]) -> Survey:
    density, affordable = search.density, 0  # Hessians
    if search.can_optimise and density.width <= _MOST_HESSIAN_WIDTH:
        affordable = int(_HESSIAN_SECONDS / hessian_seconds(density))
    found = replace(found, basins=reprieved(density, found.optima, found.basins, affordable))
    leaders, visits = found.basins.leaders, found.visits().to(found.lineage.device)
    if not found.optima.is_peak[leaders[0]]:
        # Masses away from a peak are too rough to drop a start by, so the chains judge them.
        masses = found.optima.log_mass
        ranked = masses.argsort(descending=True)[: len(found.lineage.unique()) // 2]
        ranked = ranked[masses[ranked] > masses.max() - _WHOLE_RANGE * (1 + density.width)]
        others = [row for row in ranked.tolist() if found.basins.labels[row] < 0]
        leaders = (leaders + others)[:MOST_MODES]
        visits = torch.cat([visits, visits.new_ones(len(leaders) - len(visits))])
    point, sizes, log_p, log_mass, is_peak = (field[leaders] for field in found.optima)
    roots = None
    if affordable:
        count = min(len(leaders) if is_peak.all() else 1, affordable)
        if count:
            roots = laplace_roots(density, point[:count], sizes[:count], is_peak[:count])
        if roots is not None and count == len(leaders):
            log_mass = log_p + torch.linalg.slogdet(roots)[1]
    return Survey(point, sizes, roots, log_mass, is_peak, visits, search.spread, concerns)


def _first_starts(search: _Search, count: int, effort: float, given: Tensor | None) -> Tensor:
    target, starts = search.target, search.starts(count, effort)
    if len(starts) < count / 2:
        spread, missing = search.spread, min(_PATHS // 2, count - len(starts))
        starts = torch.cat(
            [starts, valid_positions(target, spread, spread.guesses(count), missing)]
        )
    if given is not None:
        starts = torch.cat([given.to(starts), starts])
    if len(starts) == 0:
        starts = target.probes[target.log_p(target.probes).isfinite()]
    if len(starts) == 0:
        raise ModelError(
            "No valid starting point was found: the density was zero or NaN at every point tried "
            f"for {', '.join(map(repr, target.latent))}. Pass starting values with `init`."
        )
    return starts


def search(target: Target, given: Tensor | None, meter: Meter, first_round: int = 0) -> Survey:
    """Each row of `given` is one more start. A later `first_round` makes a larger effort."""
    meter.enter("searching")
    work, deadline = _Search(target, meter), meter.seconds + meter.limits.search.seconds
    found: _Found | None = None
    fewest_rounds = 1
    for number in range(meter.limits.search.rounds):
        effort, began = _GROWTH ** (first_round + number), meter.seconds
        paths = min(_PATHS * effort, _PATH_SECONDS * effort**0.5 / path_seconds(work.density))
        count = max(_FEWEST_PATHS, int(paths))
        starts = work.starts(count, effort) if found else _first_starts(work, count, effort, given)
        if len(starts) == 0:
            break
        new, is_rugged, unresolved = _round(work, starts, effort)
        known = len(found.lineage) if found else 0
        found = _joined(work.density, found, new.optima, new.lineage + known) if found else new
        leaders = found.basins.leaders
        is_peak = found.optima.is_peak[leaders].cpu()
        lonely = [leaders[i] for i in ((found.visits() < 2) & is_peak).nonzero()[:, 0].tolist()]
        has_news = known > 0 and found.has_improved_after(known)
        if is_rugged and is_peak[0]:
            fewest_rounds = _RUGGED_ROUNDS - first_round
        is_crowded = len(leaders) == MOST_MODES and bool(is_peak.all())
        is_finished = not lonely and not has_news and number + 1 >= fewest_rounds
        next_cost = _GROWTH * (meter.seconds - began)
        if is_finished or is_crowded or meter.seconds + next_cost > deadline:
            break
    assert found is not None
    concerns = []
    if is_crowded:
        concerns.append(
            too_many_modes(target, found.optima.point[leaders], found.optima.sizes[leaders[0]])
        )
    elif unresolved is not None:
        concerns.append(unfinished(target.coordinates.owner(unresolved)))
    return _survey(work, found, concerns)
