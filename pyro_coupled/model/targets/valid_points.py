"""Finding positions of positive density when few are."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from ...trace.analyses.violation import violation
from .spread import Spread, box
from .target import Target

_SECONDS, _SECONDS_FOR_MORE = 3.0, 0.3  # nominal: to find one at random, and then to find others
_MOST_BATCHES, _LARGEST_BATCH, _BATCH_NUMBERS = 60, 8192, 2**21
_SCALE_DECADES, _MOST_DECADES = 1.2, 4.0
_RAISED_SHARE = 0.3  # of the guesses, in which the counts are raised, as a number of trials needs
_ROOMS = (1e-1, 1e-2, 1e-4, 1e-7)  # to spare in each constraint; a narrow corridor has little
_ITERATIONS = 300
_MUTATION_SECONDS, _MOST_GENERATIONS, _FEWEST_MUTANTS, _MOST_MUTANTS = 6.0, 2000, 16, 256
_SECONDS_PER_NUMBER, _GENERATION_SECONDS = 1e-7, 2e-3  # nominal, beside the density


def _variations(spread: Spread, count: int) -> Tensor:
    """Guesses at many scales, and of the shapes that walls favour: one sign, or in order."""
    points, width = spread.draws(count), spread.knots.shape[1]
    decades = (_SCALE_DECADES * torch.randn_like(points[:, :1])).clamp(
        -_MOST_DECADES, _MOST_DECADES
    )
    near, prior, scale = box(count, width, points), points[:, :width], 10**decades
    free = near * scale / 2
    ordered = free.sort(1).values
    kinds = (
        near,
        prior,
        prior,
        free,
        free.abs(),
        -free.abs(),
        ordered,
        ordered.flip(1),
        prior + free,
    )
    kind = torch.randint(len(kinds), (1, count, 1), device=points.device)
    counts = points[:, width:]
    raised = counts + (scale * (1 + torch.rand_like(counts))).floor()
    counts = torch.where(torch.rand_like(scale) < _RAISED_SHARE, raised, counts)
    return torch.cat([torch.stack(kinds).gather(0, kind.expand(1, -1, width))[0], counts], 1)


def _at_random(
    target: Target, spread: Spread, found: Tensor, wanted: int, seconds: float
) -> Tensor:
    count, spent = max(wanted, _FEWEST_MUTANTS), 0.0
    for _ in range(_MOST_BATCHES):
        if len(found) >= wanted or spent > (_SECONDS_FOR_MORE if len(found) else seconds):
            break
        count = min(4 * count, max(_FEWEST_MUTANTS, _BATCH_NUMBERS // target.dim), _LARGEST_BATCH)
        candidates = _variations(spread, count)
        found = torch.cat([found, candidates[target.log_p(candidates).isfinite()]])
        spent += target.cost().seconds(count) + _SECONDS_PER_NUMBER * candidates.numel()
    return found


def _violations(target: Target) -> Callable[[Tensor, float], Tensor] | None:
    traced = target.evaluator.in_use.traced()
    function = None if traced is None else violation(traced.straight_tape(("log_p",)))
    if traced is None or function is None:
        return None
    width, dtype = target.num_continuous, traced.straight_tape(("log_p",)).inputs[0].dtype

    def measure(points: Tensor, room: float) -> Tensor:
        return torch.vmap(lambda row: function(row[:width], row[width:], room))(points.to(dtype))

    return measure


def _descended(
    target: Target, points: Tensor, measure: Callable[[Tensor, float], Tensor]
) -> Tensor:
    """Those of `points` that L-BFGS can bring within every constraint."""
    width, found = target.num_continuous, []
    for room in _ROOMS:
        free = points[:, :width].clone(memory_format=torch.contiguous_format).requires_grad_()
        optimiser = torch.optim.LBFGS(
            [free], 1, _ITERATIONS, None, 0.0, 0.0, line_search_fn="strong_wolfe"
        )

        def loss(
            free: Tensor = free, rest: Tensor = points[:, width:], room: float = room
        ) -> Tensor:
            total = measure(torch.cat([free, rest], 1), room).sum()
            slope = torch.autograd.grad(total, free)[0] if total.requires_grad else 0 * free
            free.grad = slope.detach().nan_to_num(0.0, 0.0, 0.0).contiguous()
            return total.detach()

        optimiser.step(loss)
        points = torch.cat([free.detach(), points[:, width:]], 1)
        is_valid = target.log_p(points).isfinite()
        found.append(points[is_valid])
        if len(points := points[~is_valid]) == 0:
            break
    return torch.cat(found)


def _mutated(target: Target, spread: Spread, faults: Callable[[Tensor], Tensor]) -> Tensor:
    """Change a few coordinates at a time, keeping what leaves no more faults."""
    count = int(min(_MOST_MUTANTS, max(_FEWEST_MUTANTS, 4 * target.cost().break_even)))
    guesses = spread.guesses(count)
    fewest, row = faults(guesses).min(0)
    best, seconds = guesses[row][None], 2 * target.cost().seconds(count) + _GENERATION_SECONDS
    for _ in range(int(min(_MOST_GENERATIONS, _MUTATION_SECONDS / seconds))):
        share = target.dim ** -torch.rand(count, 1).to(best)
        is_changed = torch.rand(count, target.dim).to(best) < share
        mutants = torch.where(is_changed, _variations(spread, count), best)
        if (is_valid := target.log_p(mutants).isfinite()).any():
            return mutants[is_valid]
        if (found := faults(mutants)).min() <= fewest:
            best, fewest = mutants[found.argmin()][None], found.min()
    return best[:0]


def valid_positions(
    target: Target,
    spread: Spread,
    guesses: Tensor,
    wanted: int,
    faults: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Up to `wanted` positions of positive density, the valid `guesses` first. May be empty.

    `faults` counts what is wrong at each position, for a last resort.
    """
    found = guesses[target.log_p(guesses).isfinite()]
    found = _at_random(target, spread, found, wanted, _SECONDS_FOR_MORE)
    if len(found) >= wanted / 2:
        return found[:wanted]
    measure = _violations(target)
    if measure is not None and target.num_continuous:
        starts = torch.cat([spread.near_origin(wanted), spread.draws(wanted)])
        with suppress(RuntimeError):  # such as an operation with no derivative
            found = torch.cat([found, _descended(target, starts, measure)])
    if len(found) == 0:
        found = _at_random(target, spread, found, wanted, _SECONDS)
    if len(found) == 0 and faults is not None:

        def weighed(points: Tensor) -> Tensor:
            return faults(points) + (0.0 if measure is None else measure(points, 0.0).log1p())

        found = _mutated(target, spread, weighed)
    return found[:wanted]
