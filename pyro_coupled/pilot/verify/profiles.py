"""Laplace's approximation of a marginal density far out along a coordinate with a vague prior.

When a scale shrinks, what it governs must shrink with it. So a plateau there lies on no line
through a draw, and shows only when the other coordinates are fitted afresh.
"""

import math
from typing import NamedTuple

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


class Profiles(NamedTuple):
    """By ray and by place along it."""

    log_density: Tensor  # marginal, up to a constant
    points: Tensor  # at which the density peaks, given that place
    roots: Tensor  # of the other coordinates' covariance there

    def are_sound(self, draws: Tensor) -> Tensor:
        """Where the first place is not among the draws, the fit has run into a funnel."""
        return ((self.points[:, 0] - draws.mean(0)).abs() <= _ATYPICAL * draws.std(0)).all(1)


def rays_within(seconds: float, density: Density) -> int:
    """How many can be afforded."""
    if not density.target.has_gradient or density.width < 2:
        return 0
    each = len(_DISTANCES) * (path_seconds(density) + hessian_seconds(density))
    return int(min(seconds, _SECONDS) / each)


def nonlinear_columns(
    density: Density, geometry: Geometry, among: Tensor | None = None
) -> list[int]:
    """The few of small sites on which the gradient is the least linear."""
    draws = geometry.draws[:: math.ceil(len(geometry.draws) / _MOST_DRAWS)]
    site_size = site_sizes(density).to(draws.device)
    is_eligible = site_size <= max(_SMALL_SITE, float(site_size.min()))
    if not (is_eligible := is_eligible if among is None else is_eligible & among).any():
        return []
    grads = density.slopes(draws, torch.ones_like(draws[:, : density.width]))[1].to(draws)
    scores = nonlinearity(draws[:, : density.width], grads, geometry.scale) * is_eligible
    columns = scores.argsort(descending=True)[:_MOST_COORDINATES]
    return columns[scores[columns] > _NONLINEAR].tolist()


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
    quartiles = draws[:, : density.width].quantile(draws.new_tensor(_QUARTILES), 0)
    is_narrow = quartiles[1] - quartiles[0] < _DISTANCES[1]  # or looking there shows nothing new
    extremes = torch.stack([middle - spread.knots[0], spread.knots[-1] - middle])
    return [
        (column, sign, float(extremes[side, column]))
        for column in nonlinear_columns(density, geometry, is_vague.any(0) & is_narrow)
        for side, sign in enumerate((-1.0, 1.0))
    ]


def _polished(density: Density, optima: Optima, roots: Tensor) -> Tensor:
    """Heights after Newton's steps, since L-BFGS stalls in so narrow a neck."""
    point, best = optima.point, optima.log_p
    for _ in range(_NEWTON_STEPS + 1):
        heights, slopes = density.slopes(point, optima.sizes)
        best = best.maximum(heights)
        point = density.shifted(point, (roots @ (roots.mT @ slopes[..., None]))[..., 0])
    return best


def profiles_along(density: Density, start: Tensor, columns: Tensor, values: Tensor) -> Profiles:
    """Each of those `columns` is held at each of its row of `values`."""
    places = columns.repeat_interleave(values.shape[1])[:, None]
    starts = start.repeat(len(places), 1).scatter(1, places, values.reshape(-1, 1))
    held = torch.arange(density.width, device=start.device) == places
    optima = maximise(density, starts, held=held)
    roots = laplace_roots(density, optima.point, optima.sizes.where(~held, 1.0), held.any(1), held)
    free = roots.masked_fill(held[..., None], 0.0)
    log_density = _polished(density, optima, free) + torch.linalg.slogdet(roots)[1]
    return Profiles(
        *(part.unflatten(0, values.shape) for part in (log_density, optima.point, free))
    )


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
    count = rays_within(_SECONDS, density)
    if not count or not (suspects := _suspects(density, geometry, spread)[:count]):
        return []
    draws, doubts = geometry.draws.double(), []
    columns = torch.tensor([column for column, _, _ in suspects], device=draws.device)
    offsets = draws.new_tensor([[sign * far for far in _DISTANCES] for _, sign, _ in suspects])
    values = draws[:, columns].median(0).values[:, None] + offsets
    found = profiles_along(density, draws[:1], columns, values)
    for (column, _, reach), places, profile, path, is_sound in zip(
        suspects, values, found.log_density, found.points, found.are_sound(draws), strict=True
    ):
        if not is_sound:
            continue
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
