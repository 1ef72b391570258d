"""Whether the chosen moves lead from where chains start to every mode that the pilot found."""

import math

import torch
from torch import Tensor

from ...base import batches
from ...estimator.runs.failure import sites_apart
from ...estimator.runs.starts import Starts
from ...moves.move import Move
from ..choose.trials import run_pairs
from ..geometry import Fitted
from ..meter import Meter

_PAIRS, _MOST_MODES, _LEAST_SHARE = 16, 8, 0.002
_FIRST_STEPS = 8
_PATIENCE = 20  # times as long as pairs take within one mode


def _not_joined(sites: list[str], is_from_init: bool) -> str:
    start = "from the given starting values" if is_from_init else "in one mode"
    return (
        f"Chains {start} did not join those in another part of the posterior that the pilot found "
        f"(they differ in {', '.join(map(repr, sites))}). This kernel cannot cross between them, "
        "so its draws and estimates leave out or misweigh some of the mass."
    )


def _draws_of(fitted: Fitted, mode: int, count: int) -> Tensor:
    own = fitted.geometry.draws[fitted.geometry.labels == mode]
    return own[torch.randint(len(own), (count,), device=own.device)]


def joining(fitted: Fitted, move: Move, starts: Starts, meter: Meter) -> tuple[int, list[str]]:
    """The steps until half of the pairs across any gap have met, or else a concern."""
    shares, target = fitted.geometry.shares, move.target
    modes = [
        m
        for m in shares.argsort(descending=True)[:_MOST_MODES].tolist()
        if shares[m] > _LEAST_SHARE
    ]
    heaviest = _draws_of(fitted, modes[0], _PAIRS * len(modes))
    if starts.init is None and len(modes) == 1:
        return 0, []
    # The first group, within one mode, shows how long meeting takes when nothing is in the way.
    ends = modes if starts.init else modes[1:]
    origins = starts.positions(target, _PAIRS * len(ends)) if starts.init else heaviest[_PAIRS:]
    x = move.start(torch.cat([heaviest[:_PAIRS], origins]))
    y = move.start(torch.cat([_draws_of(fitted, mode, _PAIRS) for mode in [modes[0], *ends]]))
    groups = torch.arange(len(x.log_p), device=target.device) // _PAIRS
    times = torch.full_like(x.log_p, math.inf)
    rows, taken, typical = torch.arange(len(times), device=target.device), 0, y
    budget = meter.limits.trials.joining_seconds
    deadline = meter.seconds + budget
    while True:
        limit = max(_FIRST_STEPS, taken // 2)
        steps, apart = run_pairs(move, x, y, limit, meter, share=1.0)
        times[rows] = (taken + steps).to(times).index_fill(0, apart.number, math.inf)
        medians, taken = times.view(-1, _PAIRS).median(1).values, taken + limit
        if medians[1:].isfinite().all():
            return int(medians[1:].max()), []
        is_open = ~medians.isfinite()[groups[rows[apart.number]]]
        x, y, rows = batches.take((apart.x, apart.y, rows[apart.number]), is_open.nonzero()[:, 0])
        has_waited = taken > _PATIENCE * medians[0]
        if meter.seconds > deadline and (has_waited or meter.seconds > deadline + 2 * budget):
            break
    if not has_waited and len(modes) == 1:  # so slow a kernel shows nothing either way
        return 0, []
    return 0, [_not_joined(sites_apart(target, x, y, typical), starts.init is not None)]
