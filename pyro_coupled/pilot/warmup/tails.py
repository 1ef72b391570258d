"""How heavy the tails of the independent proposal must be.

Where the posterior is w times as dense as the proposal, a chain stays for about w steps. A few such
stays far out would carry most of a run's variance.
"""

import math
from dataclasses import replace

import torch

from ...couplings.proposals.mixture import HEAVY_SHARE
from ...model.targets.target import Target
from ..geometry import Geometry
from ..meter import Meter

_SHARES = (HEAVY_SHARE, 0.2, 0.35, 0.5)
_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 0.02, 512, 8192  # nominal seconds
_MOST_DIMENSIONS = 128


def with_tails(target: Target, geometry: Geometry, meter: Meter) -> Geometry:
    """With the share of heavy tails that has the least E[w² (1 + distance²)]."""
    modes, draws, cost = geometry.modes, geometry.draws, target.cost()
    count = int(min(_MOST_DRAWS, max(_FEWEST_DRAWS, _SECONDS / cost.per_chain)))
    is_continuous = target.num_continuous == target.dim <= _MOST_DIMENSIONS
    if modes is None or not is_continuous or target.noisy:
        return geometry
    proposals = modes.mixture(geometry.scale, _SHARES[-1]).sample_like(draws[:1].expand(count, -1))
    points = torch.cat([proposals.T, draws[:: math.ceil(len(draws) / count)].T], 1).T
    meter.charge(cost.seconds(len(points)))
    log_q = torch.stack([modes.mixture(geometry.scale, s).log_density(points) for s in _SHARES])
    log_weights = (target.log_p(points) - log_q).nan_to_num(-math.inf)
    total = log_weights[-1, :count].logsumexp(0)
    log_masses = log_weights[-1, :count] - total
    log_weights = log_weights - total + math.log(count)
    distances = ((proposals - draws.mean(0)) / draws.std(0)).square().amax(1).nan_to_num(0.0)
    risks = (log_masses + 2 * log_weights[:, :count] + distances.log1p()).logsumexp(1)
    best = int(risks.nan_to_num(math.inf).argmin())
    largest = float(log_weights[best].max().exp().nan_to_num(math.inf))
    return replace(geometry, heavy_share=_SHARES[best], largest_weight=largest)
