"""Where the pilot's chains begin: far apart, and then around the modes that a climb finds."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import batches
from ..errors import ModelError
from ..proposals.scales import Dense, Diagonal, Scale
from ..targets.search import valid_positions
from ..targets.target import Target
from .climbing import Summits, can_climb, climb, climber_count
from .modes import MOST_MODES, Modes, distinct_summits, modes_at
from .preconditioner import DENSE_LIMIT, first_scale

_MORE_CLIMBS = 4
_TOO_MANY_MODES = (
    f"The posterior has {MOST_MODES} or more separate modes, and some may have been missed. Break "
    "its symmetry, for example with an ordering constraint."
)


class Beginning(NamedTuple):
    position: Tensor
    scale: Scale
    modes: Modes | None = None
    concerns: tuple[str, ...] = ()


def _dispersed(target: Target, count: int, given: Tensor | None) -> Tensor:
    guesses = target.guesses(count)
    if given is not None:
        guesses = torch.cat([given[: (count + 1) // 2], guesses])
    found = valid_positions(target, guesses, count)
    if len(found) < count:
        found = torch.cat([found, target.probes[target.log_p(target.probes).isfinite()]])
    if len(found) == 0:
        raise ModelError(
            "No valid starting point was found: the density was zero or NaN at every point tried "
            f"for {', '.join(map(repr, target.latent))}. Pass starting values with `init`."
        )
    return found[torch.arange(count) % len(found)]


def _summits(target: Target, given: Tensor | None) -> Summits:
    count = climber_count(target)
    summits = climb(target, _dispersed(target, count, given))
    for _ in range(_MORE_CLIMBS):  # a mode that one climber alone reached hints at others unseen
        leaders, visits = distinct_summits(summits)
        if len(leaders) == MOST_MODES or min(visits) > 1:
            break
        more = climb(target, _dispersed(target, count, given))
        summits = Summits(*map(torch.cat, zip(summits, more, strict=True)))
        if not summits.converged.any():
            break
    return summits


def _around(target: Target, centres: Tensor, roots: Tensor, chains: int) -> Tensor:
    """Draws from each mode's Gaussian in turn, or its centre where the draw is far too low."""
    own = torch.arange(chains) % len(centres)
    noise = torch.randn(chains, target.dim, dtype=roots.dtype, device=roots.device)
    spread = centres[own] + (noise @ roots.mT)[own, torch.arange(chains)].to(centres)
    deficit = target.log_p(centres)[own] - target.log_p(spread)
    return batches.select(deficit < 20 + 2 * target.dim, spread, centres[own])


def begin(target: Target, chains: int, given: Tensor | None) -> Beginning:
    if not can_climb(target):
        position = _dispersed(target, chains, given)
        return Beginning(position, first_scale(position[:, : target.num_continuous]))
    summits = _summits(target, given)
    leaders = distinct_summits(summits)[0]
    if not summits.score[leaders[0]].isfinite():  # walls all around, so no Gaussian fits
        position = summits.centre[torch.arange(chains) % len(summits.centre)].to(target.probes)
        return Beginning(position, first_scale(position))
    centres, roots = summits.centre[leaders].to(target.probes), summits.root[leaders]
    scale = Dense.of(roots[0]) if target.dim <= DENSE_LIMIT else Diagonal(roots[0].norm(dim=1))
    crowded = len(leaders) == MOST_MODES and summits.converged[leaders].all()
    return Beginning(
        _around(target, centres, roots, chains),
        scale.to(centres),
        modes_at(centres, roots, scale.to(centres)),
        (_TOO_MANY_MODES,) if crowded else (),
    )
