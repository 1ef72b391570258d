"""Looking along each coordinate, far beyond the draws, for mass that they lack."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.targets.spread import Spread
from ..fisher import conditional_sizes
from ..geometry import Geometry
from ..rounding import refuse_noise
from ..search.density import Density
from ..search.scans import choose_lines, dips, heights_along, line_grid, site_sizes
from ..warmup.runaway import improper
from .doubts import Doubt, missed_mass, plateau

_SECONDS, _MOST_SECONDS = 0.004, 0.25  # nominal: to scan finely, and to scan every coordinate
_FEWEST_POINTS, _MOST_POINTS = 4, 256
_MOST_BASES = 4
_DISTANCE_RATIO, _DISTANCES = 8.0, 7
_LOOP_DISTANCES = 3  # Python code may hang at values beyond all reason
_MARGIN = 0.5  # of the draws' range; chains may just not have got that far yet
_VALLEY = 2.0  # nats
_TAIL_ALLOWANCE = 2.5  # nats off a share with no valley before it, which chains would find alone
_LEVEL, _DEEPEST_PLATEAU = 1e-9, 1e3
_RELEVANT_HEIGHT = 10.0  # nats below the base
# exp(x), exp(2x) or exp(x / 2) leaves the range of a float here, in double or single precision.
_OVERFLOWS = ((700.0, 746.0), (350.0, 373.0), (1400.0, 1492.0), (87.0, 104.0))
_BISECTIONS, _BISECTION_POINTS = 2, 32


def _bases(geometry: Geometry) -> Tensor:
    """A draw from each of the heaviest modes, and one more."""
    heaviest = geometry.shares.argsort(descending=True)[: min(geometry.num_modes, _MOST_BASES - 1)]
    rows = [(geometry.labels == mode).nonzero()[0, 0] for mode in heaviest]
    return geometry.draws[[*map(int, rows), len(geometry.draws) // 2]].double()


def _ends_at_overflow(density: Density, point: Tensor, column: int, beyond: float) -> bool:
    """Whether the density, which is positive at `point`, drops to zero where a float runs out."""
    inside, first = float(point[column]), torch.zeros(1, dtype=torch.long, device=point.device)
    for _ in range(_BISECTIONS):
        grid = torch.linspace(inside, beyond, _BISECTION_POINTS).to(point)
        heights = heights_along(density, point[None], first, first + column, grid[None])[0]
        last = min(int(heights.isfinite().cumprod(0).sum()), len(grid) - 1)
        inside, beyond = float(grid[last - 1]), float(grid[last])
    near, far = sorted((abs(inside), abs(beyond)))
    is_single = density.target.method != "trace"
    return any(near < high and far > low for low, high in _OVERFLOWS[: 4 if is_single else 3])


def _plateaus(
    density: Density, points: Tensor, column: Tensor, grid: Tensor, heights: Tensor, level: Tensor
) -> list[Doubt]:
    """On the right of each line: a density that stays level for ever, or until it overflows."""
    count, (low, high) = grid.shape[1], _OVERFLOWS[0]
    is_denormal = (grid.abs() > low) & (grid.abs() < high) & ~heights[:, -1:].isfinite()
    heights = heights.masked_fill(is_denormal, -math.inf)  # exp has lost its digits there
    last = count - 1 - heights.isfinite().flip(1).long().argmax(1, keepdim=True)
    outer, inner = (heights.gather(1, (last - back).clamp(min=0))[:, 0] for back in (0, 1))
    is_level = ((outer - inner).abs() <= _LEVEL * (1 + outer.abs())) & (
        outer > level - _DEEPEST_PLATEAU
    )
    is_endless = last[:, 0] == count - 1
    beyond = grid.gather(1, (last + 1).clamp(max=count - 1))[:, 0]
    is_cliff = ~is_endless & (beyond.abs() > _OVERFLOWS[-1][0])
    is_cliff = is_cliff & (is_level | (outer > level - _RELEVANT_HEIGHT))
    for line in (is_level & is_endless | is_cliff).nonzero()[:_MOST_BASES, 0].tolist():
        place, point = int(column[line]), points[line].clone()
        point[place] = grid[line, last[line, 0]]
        if is_endless[line] or _ends_at_overflow(density, point, place, float(beyond[line])):
            if is_level[line] and outer[line] > level[line] - _RELEVANT_HEIGHT:
                refuse_noise(density.target, point[None])
                raise improper(density.target, place)
            share = 0.0 if is_level[line] else float(outer[line] - level[line])
            return [Doubt(plateau(density.target.coordinates.owner(place)), share, place=point)]
    return []


def along_lines(density: Density, geometry: Geometry, spread: Spread) -> list[Doubt]:
    width, bases = density.width, _bases(geometry)
    draws, price = geometry.draws[:, :width].double(), density.height_cost.per_chain
    distances = _LOOP_DISTANCES if density.target.method == "loop" else _DISTANCES
    fewest = _FEWEST_POINTS + 2 * distances
    most = max(min(width, int(_MOST_SECONDS / price / fewest)), int(_SECONDS / price / fewest), 2)
    base, column = choose_lines(bases, width, most, site_sizes(density))
    count = min(
        _MOST_POINTS, max(_FEWEST_POINTS, int(_SECONDS / price / len(base)) - 2 * distances)
    )
    centre, size = bases[base, column], conditional_sizes(geometry.scale).double()[column]
    low, high = (bound[column, None] for bound in draws.aminmax(dim=0))
    low, high = low.lerp(high, -_MARGIN), high.lerp(low, -_MARGIN)
    steps = _DISTANCE_RATIO ** torch.arange(distances).to(draws)
    reach = ((high - low) / _DISTANCE_RATIO).maximum(size[:, None])
    reach = (
        reach
        * steps
        * reach.reciprocal().clamp(min=1) ** (torch.arange(distances).to(draws) / distances)
    )
    grid = torch.cat([low - reach, line_grid(spread, column, centre, size, count), high + reach], 1)
    grid = grid.sort(1).values
    heights, level = heights_along(density, bases, base, column, grid), density.heights(bases)[base]
    doubts = _plateaus(density, bases[base], column, grid, heights, level)
    doubts = doubts or _plateaus(density, bases[base], column, grid.flip(1), heights.flip(1), level)

    is_outside = (grid < low) | (grid > high)
    gaps = grid.diff()
    cells = pad(gaps, (1, 0), value=math.inf).minimum(pad(gaps, (0, 1), value=math.inf))
    masses = heights + (cells / (math.sqrt(2 * math.pi) * size[:, None])).log()
    masses = torch.where(dips(grid, heights, centre) > _VALLEY, masses, masses - _TAIL_ALLOWANCE)
    masses = masses.masked_fill(~is_outside, -math.inf)
    top = heights.masked_fill(is_outside, -math.inf).amax(1).maximum(level)
    share, line = (masses.logsumexp(1) - top).nan_to_num(-math.inf, 0.0).max(0)
    lead = bases[base[line]].clone()
    lead[column[line]] = grid[line, masses[line].argmax()]
    site = density.target.coordinates.owner(int(column[line]))
    return [*doubts, Doubt(missed_mass(site), float(share), lead, lead)]
