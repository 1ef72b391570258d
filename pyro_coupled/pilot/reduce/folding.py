"""Finding the relabellings and sign flips of which the search's modes are copies.

A folded target is the same posterior whether or not they are symmetries. So what is seen here at a
few points decides only how fast the run is.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.coordinates.charts import Identity, OpenRange, Range, Simplex
from ...model.targets.model import ModelTarget
from ...model.targets.reduced.target import ReducedTarget
from ...model.targets.reparameterisation import Reduction
from ...model.targets.symmetries import Relabelling, Symmetry
from ...model.targets.target import Target
from ..search.survey import Survey

_SAME_HEIGHT = 0.5  # nats
_MANY_MODES = 4  # with fewer, jumps between them cost less than tracking a relabelling
_MANY_COORDINATES = 48  # with more, no jump is accepted, so even two modes are worth folding
_MOST_LABELS, _MOST_TRACKED_LABELS = 32, 12
_MOST_AXES = 7  # of which each subset is tried
_TOLERANCE = 1e-9  # of a log density, relative to its size
_NEAR_COPY, _NO_COPY = 5.0, 100.0  # nats that a relabelling may cost
_OF_THE_VALLEY = 0.05  # a copy may cost this share of the valley before it, if that is more
_SEPARATION = 4.0  # sds between two labellings; nearer ones are a single mode
_SOFTNESS = 1 / 3  # of a key's sd, so that a copy five sds away keeps a weight of 3e-7
_JITTERS, _MIXED_KEYS = 16, 512


class _Axis(NamedTuple):
    sites: list[str]
    columns: Tensor  # as in `Symmetry.permuted`
    size: int
    is_signed: bool


def _axes(whole: ModelTarget) -> Iterator[_Axis]:
    """What labels may run along: a dimension of a site, or sites whose names differ in a number."""
    places = whole.model.continuous.split(torch.arange(whole.num_continuous))
    for name, columns in places.items():
        latent = whole.model.latents[name]
        if latent.live is not None or not latent.size:
            continue
        free, is_signed = columns.reshape(latent.free_shape), latent.kind is Identity
        for axis, (length, size) in enumerate(zip(free.shape, latent.shape, strict=False)):
            if size > 1 and (length == size or latent.kind is Simplex):
                yield _Axis([name], free.movedim(axis, -1).reshape(-1, length), size, is_signed)
        if latent.kind in (Range, OpenRange) or is_signed and latent.size == 1:
            yield _Axis([name], free.reshape(-1, 1), 2, False)  # the odds of one of two labels
        if is_signed:
            yield _Axis([name], free.reshape(-1, 1), 1, True)
    for names in ([*family.shapes] for family in whole.model.continuous.families()):
        if len(names) > 1 and len(places[names[0]]):
            is_signed = all(whole.model.latents[name].kind is Identity for name in names)
            yield _Axis(names, torch.stack([places[n] for n in names], 1), len(names), is_signed)


def _subsets(axes: list[_Axis]) -> Iterator[tuple[_Axis, ...]]:
    """The smallest first. Among too many, only the smallest and the largest."""
    count = len(axes)
    sizes = [*range(1, count + 1)]
    if count > _MOST_AXES:
        sizes = [1, count - 1, count] if count <= _MOST_AXES**2 else [count]
    return (subset for size in sizes for subset in combinations(axes, size))


def _candidates(whole: ModelTarget) -> list[Symmetry]:
    def sites(subset: tuple[_Axis, ...]) -> list[str]:
        return [name for name in whole.latent if any(name in axis.sites for axis in subset)]

    by_size, found = defaultdict(list), []
    for axis in _axes(whole):
        by_size[axis.size].append(axis)
    for size, axes in by_size.items():
        if size > _MOST_LABELS:
            continue
        # Odds alone tell no two labels apart.
        odds = [axis for axis in axes if axis.columns.shape[1] < size == 2]
        extras = [(), *((axis,) for axis in odds[:_MOST_AXES])]
        if len(odds) > 1:
            extras.append(tuple(odds))
        for subset in _subsets([a for a in axes if size > 2 or a.columns.shape[1] == 2]):
            for both in (subset + extra for extra in extras):
                found.append(Symmetry(size, sites(both), [axis.columns for axis in both]))
        for subset in _subsets([axis for axis in axes if axis.is_signed]):
            columns = torch.cat([axis.columns for axis in subset])
            if len(columns.unique()) == columns.numel():
                found.append(Symmetry(size, sites(subset), [], columns))
    return found


def _changes(symmetry: Symmetry, like: Tensor, reach: int) -> Relabelling:
    """Stacked: the swaps of two labels at most `reach` apart, and the flips of single signs."""
    same, unit = torch.arange(symmetry.size).to(like), torch.eye(symmetry.size).to(like)
    first, second = torch.ones_like(unit).triu(1).tril(reach).nonzero().T
    orders = same + (second - first)[:, None] * (unit[first] - unit[second])
    orders = orders if symmetry.permuted else unit[:0]
    signs = unit[:0] if symmetry.flipped is None else 1 - 2 * unit
    return Relabelling(
        torch.cat([orders, same.expand_as(signs)]), torch.cat([torch.ones_like(orders), signs])
    )


def _images(symmetry: Symmetry, point: Tensor, reach: int = 1) -> Tensor:
    return torch.vmap(partial(symmetry.applied, point))(_changes(symmetry, point, reach))


def _rises(target: Target, images: list[Tensor], point: Tensor) -> list[Tensor]:
    """Of the log density from `point` to each of the `images`, beyond its rounding."""
    heights = target.log_p(torch.cat([point[None], *images]))
    rises = (heights[1:] - heights[0]).nan_to_num(-math.inf, math.inf, -math.inf)
    rises = rises.masked_fill(rises.abs() <= _TOLERANCE * (_NO_COPY + heights[0].abs()), 0.0)
    return [*rises.split([len(rows) for rows in images])] if images else []


def _seemingly_exact(target: Target, symmetries: list[Symmetry], points: Tensor) -> list[Symmetry]:
    for point in points:
        rises = _rises(target, [_images(each, point) for each in symmetries], point)
        symmetries = [each for each, own in zip(symmetries, rises, strict=True) if not own.any()]
    return [replace(each, has_lots=True) for each in symmetries]


def _near(target: Target, symmetries: list[Symmetry], point: Tensor) -> list[Symmetry]:
    """Those under which the mode at `point` has many near copies, the nearest first.

    A copy lies beyond a valley. Two changes that each give one make at least four labellings.
    """
    fewest = 1 if target.dim > _MANY_COORDINATES else 2

    def has_copies(ends: Tensor, middles: Tensor) -> bool:
        depths = ends.clamp(max=0) - middles
        allowed = (_OF_THE_VALLEY * depths).clamp(_NEAR_COPY, _NO_COPY)
        return int(((ends.abs() < allowed) & (depths > 0)).sum()) >= fewest

    small = [each for each in symmetries if fewest <= each.size <= _MOST_TRACKED_LABELS]
    images = [_images(each, point, each.size) for each in small]
    halfway = _rises(target, [rows.lerp(point, 0.5) for rows in images], point)
    ranked = [
        (float(ends.abs().clamp(max=_NO_COPY).log1p().mean()), each)
        for each, ends, middles in zip(small, _rises(target, images, point), halfway, strict=True)
        if has_copies(ends, middles)
    ]
    return [replace(each, is_tracked=True) for _, each in sorted(ranked, key=lambda pair: pair[0])]


def _rows(table: Tensor) -> set[tuple[int, ...]]:
    return {*map(tuple, table.tolist())}


def _independent(found: list[Symmetry]) -> list[Symmetry]:
    """Symmetries of separate sites, with any flips of the same labels joined to a relabelling."""
    chosen: list[Symmetry] = []
    for each in sorted(found, key=lambda symmetry: (symmetry.is_tracked, not symmetry.permuted)):
        shared = [n for n, other in enumerate(chosen) if {*other.sites} & {*each.sites}]
        if not shared:
            chosen.append(each)
        elif len(shared) == 1 and each.flipped is not None:
            other = chosen[shared[0]]
            if other.flipped is None and not each.is_tracked:
                if _rows(each.flipped) <= _rows(_plain_rows(other)):
                    chosen[shared[0]] = replace(other, flipped=each.flipped)
    return chosen


def _plain_rows(symmetry: Symmetry) -> Tensor:
    """Of columns that change places within their row, and in no other way."""
    everything = torch.cat([table.flatten() for table in symmetry.permuted]).bincount()
    tables = [table for table in symmetry.permuted if table.shape[1] == symmetry.size]
    rows = torch.cat([torch.zeros(0, symmetry.size, dtype=torch.long), *tables])
    return rows[(everything[rows] == 1).all(1)]


def _keyed(symmetry: Symmetry, centre: Tensor, sds: Tensor) -> Symmetry | None:
    """With the key that tells the labellings apart best. None if they overlap anyway."""
    columns = _plain_rows(symmetry) if symmetry.flipped is None else symmetry.flipped
    if len(columns) == 0:
        return None
    noise = sds[columns].median(1).values
    means = centre[columns] / noise[:, None]
    # Labels that any one row confuses may lie far apart along a mixture of rows.
    mixtures = torch.randn(_MIXED_KEYS, symmetry.size).to(means)
    if symmetry.flipped is None:
        mixtures = mixtures - mixtures.mean(1, keepdim=True)
    best_rows = means.abs().mean(1) if symmetry.size == 1 else means.std(1, correction=0)
    single = torch.nn.functional.one_hot(best_rows.argsort()[-_MIXED_KEYS:], len(means)).to(means)
    weights = torch.nn.functional.normalize(torch.cat([single, mixtures @ means.T]), dim=1)
    scores = symmetry.scores(weights @ means).sort(1).values
    gaps = [scores.diff(dim=1)] if symmetry.permuted else []
    separations = torch.cat(gaps if symmetry.flipped is None else [*gaps, 2 * scores], 1)
    best = int(separations.nan_to_num(0.0, 0.0).log1p().sum(1).argmax())
    if not separations[best].max() >= _SEPARATION:
        return None
    used = weights[best].nonzero()[:, 0]
    key_weights = (weights[best] / noise / _SOFTNESS)[used].cpu()
    return replace(symmetry, key_columns=columns[used.cpu()], key_weights=key_weights)


def _whole(target: Target) -> ModelTarget | None:
    """The model behind `target`, if it can be folded."""
    if not isinstance(target, ModelTarget) or target.whole_tape is None:
        return None
    if target.num_continuous < target.dim:
        return None
    return target.whole if isinstance(target, ReducedTarget) else target


def better_orders(target: Target, modes: Tensor) -> Tensor:
    """Relabellings of the first mode that sort a site, and are higher than any of the `modes`.

    A penalty on disorder favours one labelling in thousands, which no search would come upon.
    """
    modes, whole = modes.to(target.probes), _whole(target)
    images = [modes[:0]]
    for each in _candidates(whole) if whole else ():
        for row in _plain_rows(each)[:_MOST_AXES] if each.permuted and each.size > 2 else ():
            order = modes[0, row].argsort().to(modes)
            changes = Relabelling(torch.stack([order, order.flip(0)]), order.new_ones(2, each.size))
            images.append(torch.vmap(partial(each.applied, modes[0]))(changes))
    points = torch.cat(images)
    if len(points) == 0:
        return points
    heights = target.log_p(points)
    return points[heights.argmax(), None][
        heights.max()[None] > target.log_p(modes).max() + _NEAR_COPY
    ]


def _are_many(target: Target, modes: Tensor) -> bool:
    return len(modes) >= (2 if target.dim > _MANY_COORDINATES else _MANY_MODES)


def may_have_copies(target: Target, survey: Survey) -> bool:
    heights = target.log_p(survey.points.to(target.probes)).sort().values
    return _are_many(target, survey.points) or bool((heights.diff() < _SAME_HEIGHT).any())


def folded(target: Target, modes: Tensor, sizes: Tensor) -> ReducedTarget | None:
    """With one labelling preferred, if the first of the `modes`, of those `sizes`, has copies."""
    if (whole := _whole(target)) is None:
        return None
    best, sizes = modes[0].to(target.probes), sizes.to(target.probes)
    nearby = best + sizes * torch.randn(_JITTERS, target.dim).to(best)
    nearby = nearby[target.log_p(nearby).isfinite()]
    if len(nearby) < _JITTERS / 2:
        return None
    candidates = _candidates(whole)
    found = _seemingly_exact(target, candidates, torch.cat([nearby[:3], modes[1:].to(best)]))
    if _are_many(target, modes):
        found += [each for each in _near(target, candidates, best) if _keyed(each, best, sizes)]
    symmetries = [keyed for each in _independent(found) if (keyed := _keyed(each, best, sizes))]
    # Chance makes near copies too, which are of no use once true ones are folded.
    symmetries = [each for each in symmetries if not each.is_tracked] or symmetries[:1]
    if not symmetries:
        return None
    nothing = torch.zeros(0, dtype=torch.long)
    how = target.reparameterisation.reduction or Reduction(nothing.double(), nothing)
    summation = target.summation if isinstance(target, ReducedTarget) else None
    smaller = ReducedTarget(whole, replace(how, symmetries=symmetries), summation)
    return smaller if smaller.method == "trace" else None
