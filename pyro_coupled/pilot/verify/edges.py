"""Whether the pilot's draws end where the mass does, or only where chains can go no further.

A ridge may curve and narrow until no trajectory follows it. Chains then turn back without
diverging, and pairs meet as soon as ever. So where Laplace's approximation finds mass beyond the
draws, chains are put there. One that is slow to come back is as slow to arrive.
"""

import math

import torch
from torch import Tensor

from ...base import batches
from ...model.targets.rescaled import Rescaled
from ...moves.move import Move
from ..choose.trials import run_pairs
from ..geometry import Fitted
from ..meter import Meter
from ..search.density import Density
from .doubts import WORTH_A_WARNING, missed_mass
from .profiles import nonlinear_columns, profiles_along, rays_within

_SHARE = 0.1  # of the pilot's time so far
_WIDTH = 0.3  # of each stretch beyond the furthest draw, as a share of that draw's distance
_PLACES = (0.0, 1.25, 1.55, 1.85)  # the median, and the middles of those stretches
_PAIRS, _TRIES = 16, 64
_MISFIT = 4.0  # nats; a fit whose own draws give it another mass than it claims has failed
_PATIENCE, _LONGEST_MEETING = 20, 50  # times as long as pairs take in the bulk; and steps there


def _outposts(density: Density, plain: Fitted) -> tuple[str, Tensor] | None:
    """The site beyond whose draws lies the mass that would move a mean most, and points there."""
    count, draws = rays_within(_SHARE * density.meter.seconds, density), plain.geometry.draws
    if not count or not (chosen := nonlinear_columns(density, plain.geometry)):
        return None
    columns = torch.tensor(chosen, device=draws.device).repeat_interleave(2)[:count]
    middles, sds = draws[:, columns].median(0).values, draws.std(0)
    edges = torch.stack(draws[:, chosen].aminmax(dim=0), 1).flatten()[:count]
    values = middles[:, None].lerp(edges[:, None], draws.new_tensor(_PLACES))
    found = profiles_along(density, draws[:1].double(), columns, values.double())
    widths = _WIDTH * (edges - middles).abs() / (math.sqrt(math.tau) * sds[columns])
    masses = found.log_density - found.log_density[:, :1] + widths.log()[:, None]
    distances = ((found.points - found.points[:, :1]).abs() / sds).amax(2)
    pulls = (masses + distances.log()).nan_to_num(-math.inf, -math.inf).logsumexp(1)
    pull, ray = pulls.where(found.are_sound(draws), -math.inf).max(0)
    if pull < WORTH_A_WARNING:
        return None
    peak, noise = found.points[ray, 1], torch.randn(_TRIES, density.width).to(found.roots)
    points = peak + noise @ found.roots[ray, 1].T
    log_weights = density.heights(points) - density.heights(peak) + noise.square().sum(1) / 2
    if not (log_weights.logsumexp(0) - math.log(_TRIES)).abs() < _MISFIT:
        return None
    rows = log_weights.softmax(0).multinomial(_PAIRS, replacement=True)
    return density.target.coordinates.owner(int(columns[ray])), points[rows].to(draws)


def beyond_the_edge(fitted: Fitted, move: Move, meter: Meter) -> list[str]:
    target, plain = fitted.target, fitted.unrescaled()
    if fitted.geometry.num_modes > 1 or target.num_continuous < target.dim or target.noisy:
        return []
    if (found := _outposts(Density(plain.target, meter), plain)) is None:
        return []
    site, points = found
    points = target.rescaling.preimage(points) if isinstance(target, Rescaled) else points
    x, y = (fitted.typical(move, _PAIRS) for _ in range(2))
    usual = run_pairs(move, x, y, _LONGEST_MEETING, meter, share=0.5)[0].median().clamp(min=1)
    far = move.start(batches.by_column(points))
    apart = run_pairs(move, x, far, _PATIENCE * int(usual), meter, share=0.5)[1]
    return [missed_mass(site)] if 2 * len(apart.number) > _PAIRS else []
