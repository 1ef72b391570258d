"""Finding positions of positive density when few are."""

from collections.abc import Callable

import torch
from torch import Tensor

from .target import Target

_SECONDS = 15.0  # nominal, for each of the two stages


def _variations(target: Target, guesses: Tensor, count: int) -> Tensor:
    """Guesses at many scales, and of the shapes that walls favour: one sign, or in order."""
    points = guesses[torch.randint(len(guesses), (count,), device=guesses.device)]
    width = target.num_continuous
    kind = torch.randint(8, (count, 1), device=points.device)
    scale = 10 ** (1.2 * torch.randn(count, 1).to(points)).clamp(-4, 4)
    free = (2 * torch.rand(count, width).to(points) - 1) * torch.where(kind < 2, 2.0, scale)
    free = torch.where(kind == 3, free.abs(), torch.where(kind == 4, -free.abs(), free))
    free = torch.where(kind == 5, free.sort(1).values, free)
    free = torch.where(kind == 6, free.sort(1, descending=True).values, free)
    free = torch.where(kind == 7, points[:, :width] + free, free)
    counts = points[:, width:]
    raised = counts + (scale * (1 + torch.rand_like(counts))).floor()
    return torch.cat([free, torch.where(torch.rand_like(scale) < 0.3, raised, counts)], 1)


def _repair(target: Target, guesses: Tensor, faults: Callable[[Tensor], Tensor]) -> Tensor:
    """Change a few coordinates at a time, keeping what leaves fewer terms undefined."""
    count = int(min(256, max(16, 4 * target.cost().break_even)))
    best = guesses[faults(guesses).argmin()][None]
    fewest = faults(best)[0]
    for _ in range(int(min(2000, _SECONDS / target.cost().seconds(count)))):
        share = target.dim ** -torch.rand(count, 1).to(best)
        changed = torch.rand(count, target.dim).to(best) < share
        mutants = torch.where(changed, _variations(target, guesses, count), best)
        found = faults(mutants)
        if found.min() <= fewest:
            best, fewest = mutants[found == found.min()][:8], found.min()
            if fewest == 0:
                break
            best = best[:1]
    return best


def valid_positions(
    target: Target, guesses: Tensor, wanted: int, faults: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Up to `wanted` positions of positive density, the valid `guesses` first. May be empty."""
    found = guesses[target.log_p(guesses).isfinite()]
    count, spent = len(guesses), 0.0
    for attempt in range(60):
        # Once a few are known, more are not worth a long search.
        if len(found) >= wanted or spent > _SECONDS or len(found) and (attempt > 5 or spent > 1):
            break
        count = min(2 * count, max(16, 2**21 // target.dim), 8192)
        candidates = _variations(target, guesses, count)
        found = torch.cat([found, candidates[target.log_p(candidates).isfinite()]])
        spent += target.cost().seconds(count)
    if len(found) == 0 and faults is not None:
        candidates = _repair(target, guesses, faults)
        found = candidates[target.log_p(candidates).isfinite()]
    return found[:wanted]
