"""Laplace's approximation of a marginal density far out along a coordinate with a vague prior.

When a scale shrinks, what it governs must shrink with it. So a plateau there lies on no line
through a draw, and shows only when the other coordinates are fitted afresh.
"""

import math

import torch
from torch import Tensor

from ...model.targets.spread import Spread
from ..fisher import nonlinearity
from ..geometry import Geometry
from ..search.curvature import hessian_seconds, laplace_roots
from ..search.density import Density
from ..search.optimiser import Optima, maximise, path_seconds
from ..search.scans import site_sizes
from .doubts import Doubt, missed_mass, plateau

_VAGUE = 15.0  # the prior reaches this far beyond the draws; no ordinary prior on a log scale does
_NONLINEAR, _SMALL_SITE = 0.2, 16
_MOST_COORDINATES, _MOST_DRAWS, _SECONDS = 4, 256, 0.6
_DISTANCES = (0.0, 3.0, 6.0, 9.0)  # beyond the draws' median; any further, differences are rounding
_MARGIN = 0.25  # of the draws' range; chains may just not have got that far yet
_LEVEL = 0.2  # nats lost between the last two distances, where even a Cauchy tail loses 0.8
_ATYPICAL = 6.0  # sds
_TAIL_SHARE, _NEWTON_STEPS = 0.1, 2
_DEEPEST = 200.0  # nats; under a flat prior any plateau is improper, but a deeper one is not traced
_QUARTILES, _ONE_SD = [0.25, 0.75], [0.16, 0.84]  # as levels of quantiles


def _suspects(
    density: Density, geometry: Geometry, spread: Spread
) -> list[tuple[int, float, float]]:
    """Coordinates with vague priors, each with a direction and how far the prior reaches in it."""
    draws = geometry.draws[:: math.ceil(len(geometry.draws) / _MOST_DRAWS)]
    middle = draws[:, : density.width].median(0).values
    place = int(_TAIL_SHARE * len(spread.knots))
    reaches = torch.stack([middle - spread.knots[place], spread.knots[-1 - place] - middle])
    low, high = geometry.draws[:, : density.width].aminmax(dim=0)
    # Chains that range over much of the prior have seen any plateau for themselves.
    is_vague = (reaches > _VAGUE) & (torch.stack([middle - low, high - middle]) < reaches / 2)
    site_size = site_sizes(density).to(middle.device)
    quartiles = draws[:, : density.width].quantile(draws.new_tensor(_QUARTILES), 0)
    is_narrow = quartiles[1] - quartiles[0] < _DISTANCES[1]  # or looking there shows nothing new
    is_vague = is_vague & is_narrow
    is_vague = is_vague & (site_size <= max(_SMALL_SITE, float(site_size.min())))
    if not is_vague.any():
        return []
    sizes = torch.ones_like(draws[:, : density.width])
    grads = density.slopes(draws, sizes)[1].to(draws)
    scores = nonlinearity(draws[:, : density.width], grads, geometry.scale)
    scores = scores.masked_fill(~is_vague.any(0), 0.0)
    columns = scores.argsort(descending=True)[:_MOST_COORDINATES].tolist()
    extremes = torch.stack([middle - spread.knots[0], spread.knots[-1] - middle])
    return [
        (column, sign, float(extremes[side, column]))
        for column in columns
        for side, sign in enumerate((-1.0, 1.0))
        if scores[column] > _NONLINEAR
    ]


def _polished(density: Density, optima: Optima, roots: Tensor) -> Tensor:
    """Heights after Newton's steps, since L-BFGS stalls in so narrow a neck."""
    point, best = optima.point, optima.log_p
    for _ in range(_NEWTON_STEPS + 1):
        heights, slopes = density.slopes(point, optima.sizes)
        best = best.maximum(heights)
        point = density.shifted(point, (roots @ (roots.mT @ slopes[..., None]))[..., 0])
    return best


def _pull_of_the_unseen(seen: Tensor, places: Tensor, profile: Tensor, sd: float) -> float:
    """The log of how many sds the mean moves by the mass at those `places` that no draw is near.

    A vague prior on a scale leaves a long shelf in the neck, of little mass but far away.
    """
    low, high = seen.aminmax()
    is_unseen = (places < low.lerp(high, -_MARGIN)) | (places > high.lerp(low, -_MARGIN))
    masses = profile - profile[0] + math.log(_DISTANCES[1] / math.sqrt(math.tau) / sd)
    pulls = masses + ((places - places[0]).abs() / sd).log()
    return float(pulls[is_unseen].nan_to_num(-math.inf, -math.inf).logsumexp(0))


def along_profiles(density: Density, geometry: Geometry, spread: Spread) -> list[Doubt]:
    if not density.target.has_gradient or density.width < 2:
        return []
    each = len(_DISTANCES) * (path_seconds(density) + hessian_seconds(density))
    suspects = (
        _suspects(density, geometry, spread)[: int(_SECONDS / each)] if each < _SECONDS else []
    )
    if not suspects:
        return []
    draws, count = geometry.draws.double(), len(suspects) * len(_DISTANCES)
    columns = torch.tensor([column for column, _, _ in suspects], device=draws.device)
    signs = draws.new_tensor([sign for _, sign, _ in suspects])
    values = draws[:, columns].median(0).values[:, None] + signs[:, None] * draws.new_tensor(
        _DISTANCES
    )
    places = columns.repeat_interleave(len(_DISTANCES))[:, None]
    starts = draws[:1].repeat(count, 1).scatter(1, places, values.reshape(count, 1))
    held = torch.arange(density.width, device=draws.device) == places
    optima = maximise(density, starts, held=held)
    roots = laplace_roots(density, optima.point, optima.sizes.where(~held, 1.0), held.any(1), held)
    heights = _polished(density, optima, roots.masked_fill(held[..., None], 0.0))
    profiles = (heights + torch.linalg.slogdet(roots)[1]).view(len(suspects), -1)
    doubts = []
    paths = optima.point.unflatten(0, (len(suspects), -1))
    for (column, _, reach), places, profile, path in zip(
        suspects, values, profiles, paths, strict=True
    ):
        if ((path[0] - draws.mean(0)).abs() > _ATYPICAL * draws.std(0)).any():
            continue  # the fit has run into another funnel, so Laplace's masses mean nothing
        depth, loss = float(profile[0] - profile[-1]), float(profile[-2] - profile[-1])
        sd = float(draws[:, column].quantile(draws.new_tensor(_ONE_SD)).diff()) / 2
        site = density.target.coordinates.owner(column)
        if abs(loss) < _LEVEL and depth < _DEEPEST and sd > 0 and reach > _VAGUE:
            share = 0.0 if spread.is_flat[column] else math.log(reach / sd) - depth
            # The little mass of so distant a plateau moves the mean by much.
            share += math.log(reach / sd) / 2
            doubts.append(Doubt(plateau(site), share, place=path[-1]))
        elif sd > 0:
            share = _pull_of_the_unseen(draws[:, column], places, profile, sd)
            doubts.append(Doubt(missed_mass(site), share, place=path[-1]))
    return doubts
