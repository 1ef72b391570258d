"""Trying the other values of discrete coordinates that never move.

A Metropolis test keeps a move invariant, but not irreducible, and a coordinate that is stuck has a
standard error of zero.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.targets.reduced.target import ReducedTarget
from ..geometry import Fitted
from ..meter import Meter
from ..reduce.summing import switches
from ..search.density import Density
from ..search.optimiser import mass_noise, maximise, path_seconds
from .doubts import WORTH_A_SEARCH, Doubt

_CHAINS, _SWEEPS = 48, 2
_SWITCH_SECONDS, _MOST_SWITCHES, _MOST_SCREENED = 0.3, 48, 512
_JOINT_SECONDS, _MOST_JOINT_CHANGES, _CHUNK_NUMBERS = 0.3, 2**18, 2**20
_LARGEST_GROUP = 6
_MOST_BASES, _MOST_LEADS = 64, 8
_BARRIER = 3.0  # nats
_STEP_SHARE = 0.75  # of the changes are to a neighbouring value, and the rest to any


def _stuck(site: str) -> str:
    return (
        f"Site {site!r} has values with posterior mass that its moves cannot reach, since they "
        "change one element at a time. The estimates may leave them out. Write the constraint into "
        "the model (draw the free elements, and work out the rest), or soften it."
    )


def frozen_columns(fitted: Fitted, density: Density) -> Tensor:
    """Among the discrete coordinates, those that no sweep changed in any of some chains."""
    move, structure = fitted.sweep[0], fitted.geometry.structure
    assert structure is not None
    state = fitted.typical(move, _CHAINS)
    first, has_moved = state.position[:, density.width :], structure["lower"] == structure["upper"]
    for _ in range(_SWEEPS):
        state = move.step(state)[0]
        density.meter.charge(move.cost.seconds(_CHAINS))
        has_moved = has_moved | (state.position[:, density.width :] != first).any(0)
    return (~has_moved).nonzero()[:, 0]


def _other_values(values: Tensor, lower: Tensor, upper: Tensor, is_step: Tensor) -> Tensor:
    """Random ones: a step up or down, or else any other in a finite range."""
    size = upper - lower + 1
    anywhere = lower + (values - lower + 1 + (torch.rand_like(values) * (size - 1)).floor()) % size
    stepped = values + torch.randn_like(values).sign()
    stepped = torch.where((stepped < lower) | (stepped > upper), 2 * values - stepped, stepped)
    return torch.where(is_step | ~size.isfinite(), stepped, anywhere)


def _is_new(values: Tensor, known: Tensor) -> Tensor:
    """Which rows of `values` are no row of `known`."""
    groups = torch.cat([known, values]).unique(dim=0, return_inverse=True)[1]
    return ~torch.isin(groups[len(known) :], groups[: len(known)])


def _doubts(density: Density, points: Tensor, bases: Tensor, shares: Tensor) -> list[Doubt]:
    doubts = []
    for row in shares.topk(min(_MOST_LEADS, len(shares))).indices.tolist():
        changed = (points[row] != bases[row])[density.width :].nonzero()[0]
        site = density.target.coordinates.owner(density.width + int(changed))
        doubts.append(Doubt(_stuck(site), float(shares[row]), points[row]))
    return doubts


def _switched(density: Density, draws: Tensor, bounds: Tensor, ranked: Tensor) -> list[Doubt]:
    """Change one of the `ranked` discrete coordinates, and fit the continuous ones to it."""
    count = min(_MOST_SWITCHES, int(_SWITCH_SECONDS / path_seconds(density)))
    if not density.width or count == 0:
        return []
    chosen = ranked[torch.arange(_MOST_SCREENED, device=ranked.device) % min(len(ranked), count)]
    base, rows = draws[len(draws) // 2], torch.arange(len(chosen), device=chosen.device)
    points, places = base.repeat(len(chosen), 1), density.width + chosen
    never = torch.zeros_like(rows, dtype=torch.bool)
    lower, upper = bounds[:, chosen]
    points[rows, places] = _other_values(base[places], lower, upper, never)
    points, columns = points.unique(dim=0), density.width + ranked[:count]
    is_new = _is_new(points[:, columns], draws[:, columns])
    drops = density.heights(base[None]) - density.remote_heights(points)
    points = points[is_new & drops.isfinite() & (drops > -WORTH_A_SEARCH)]  # or it is in easy reach
    if len(points) == 0:
        return []
    points = torch.cat([base[None], points[torch.randperm(len(points))[:count]]])
    heights, optima = density.heights(points), maximise(density, points)
    shares = (optima.log_mass[1:] - optima.log_mass[0]).nan_to_num(-math.inf)
    # A value that is no likelier for the fit is only rare, and a sweep reaches it in due course.
    is_blocked = shares > heights[1:] - heights[0] + mass_noise(density.width)
    leads = optima.point[1:][is_blocked]
    return _doubts(density, leads, base.expand_as(leads), shares[is_blocked])


def by_switching(fitted: Fitted, density: Density, frozen: Tensor) -> list[Doubt]:
    """A switch may turn on many continuous latents. Those that enter the most terms come first."""
    structure = fitted.geometry.structure
    assert structure is not None
    bounds = torch.stack([structure["lower"], structure["upper"]])
    degrees = structure["edges"][:, 0].bincount(minlength=bounds.shape[1])[frozen]
    ranked = frozen[(degrees + torch.rand_like(degrees.double())).argsort(descending=True)]
    return _switched(density, fitted.geometry.draws.double(), bounds, ranked)


def by_summed_switches(fitted: Fitted, meter: Meter) -> list[Doubt]:
    """The same in the whole model, since no slope leads to a term that is negligible in a sum."""
    target, draws = fitted.target, fitted.geometry.draws
    if not isinstance(target, ReducedTarget) or not target.whole.num_continuous:
        return []
    whole, own = target.whole, switches(target.whole)
    if not len(own := own[target.reduction.sizes.cpu()[own] > 0].to(draws.device)):
        return []
    draws = target.whole_draws(draws[:: math.ceil(len(draws) / _CHAINS)])
    values = draws[:, whole.num_continuous + own]
    if not len(frozen := own[(values == values[0]).all(0)]):
        return []
    bounds = torch.stack(whole.discrete_range(draws[:1]))
    doubts = _switched(Density(whole, meter), draws, bounds, frozen[torch.randperm(len(frozen))])
    return [
        doubt._replace(lead=target.reduced(doubt.lead[None])[0])
        for doubt in doubts
        if doubt.lead is not None
    ]


def _groups(edges: Tensor, frozen: Tensor, size: int, count: int) -> Tensor:
    """[count, size] masks of a few frozen coordinates that share a term, or at times of all."""
    unknown = frozen[~torch.isin(frozen, edges[:, 0])]  # these may share any term
    edges = torch.cat([pad(unknown[:, None], (0, 1)), edges + edges.new_tensor([0, 1])])
    edges = edges[torch.isin(edges[:, 0], frozen)]
    edges = edges[edges[:, 1].bincount()[edges[:, 1]] > 1]
    masks = torch.zeros(count, size, dtype=torch.bool, device=frozen.device)
    if len(edges) == 0:
        return masks[:0]
    owners, terms = edges[edges[:, 1].argsort(stable=True)].T.contiguous()
    term = terms[torch.randint(len(terms), (count, 1), device=frozen.device)]
    first, end = (torch.searchsorted(terms, term, right=side) for side in (False, True))
    picks = first + (torch.rand(count, _LARGEST_GROUP, device=frozen.device) * (end - first)).long()
    sizes = torch.randint(2, _LARGEST_GROUP + 1, (count, 1), device=frozen.device)
    picks = picks.where(torch.arange(_LARGEST_GROUP, device=frozen.device) < sizes, picks[:, :1])
    masks.scatter_(1, owners[picks.minimum(end - 1)], True)
    masks[:_MOST_BASES, owners] = True
    return masks


def by_joint_changes(fitted: Fitted, density: Density, frozen: Tensor) -> list[Doubt]:
    """Change a few coordinates together, as a constraint that ties them demands."""
    structure, width, draws = (
        fitted.geometry.structure,
        density.width,
        fitted.geometry.draws.double(),
    )
    assert structure is not None
    # Jumps reach the values of their references, so those count as known.
    known = (fitted.references.flatten(0, 1) if fitted.jump else draws[:1, width:]).double()[
        :, frozen
    ]
    bases = draws[torch.randint(len(draws), (_MOST_BASES,), device=draws.device)]
    level, doubts = density.heights(bases), []
    total = min(_MOST_JOINT_CHANGES, int(_JOINT_SECONDS / density.height_cost.per_chain))
    # There are only so many changes of a few coordinates.
    total = max(_MOST_BASES, min(total, _MOST_BASES * 4 ** min(len(frozen), _LARGEST_GROUP)))
    chunk = min(total, max(_MOST_BASES, _CHUNK_NUMBERS // draws.shape[1]))
    for _ in range(math.ceil(total / chunk)):
        masks = _groups(structure["edges"], frozen, draws.shape[1] - width, chunk)
        if len(masks) == 0:
            break
        rows = torch.arange(chunk, device=draws.device) % len(bases)
        points, is_step = bases[rows], torch.rand(chunk, 1, device=draws.device) < _STEP_SHARE
        others = _other_values(points[:, width:], structure["lower"], structure["upper"], is_step)
        points[:, width:] = others.where(masks, points[:, width:])
        shares = density.remote_heights(points) - level[rows]
        best = shares.topk(min(chunk, _MOST_SCREENED)).indices
        best = best[shares[best].isfinite() & _is_new(points[best][:, width + frozen], known)]
        # What one change at a time could reach in reason is rare, and not out of reach.
        best = best[_has_no_path(density, points[best], bases[rows[best]], level[rows[best]])]
        doubts += _doubts(density, points[best], bases[rows[best]], shares[best])
    return doubts


def _has_no_path(density: Density, points: Tensor, bases: Tensor, level: Tensor) -> Tensor:
    """Whether a first step from each base toward its point always falls below the point itself."""
    if len(points) == 0:
        return level.new_zeros(0, dtype=torch.bool)
    row, column = (points != bases).nonzero().T
    kept = torch.randperm(len(row))[: _LARGEST_GROUP * _MOST_SCREENED]
    row, column = row[kept], column[kept]
    steps = bases[row].scatter(1, column[:, None], points[row, column, None])
    first = torch.full_like(level, -math.inf).scatter_reduce(
        0, row, density.remote_heights(steps), "amax"
    )
    return first < density.heights(points).minimum(level) - _BARRIER
