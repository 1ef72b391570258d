"""What a job's user-written parts answer at fixed positions, to tell whether two jobs are one.

Unlike a hash of code, the answers see closures, globals and parameters. None depends on the order
in which the built-in moves draw random numbers, which a later release may change.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...base.randomness import seeded
from ...couplings.proposals.distributions import DistributionProposal
from ...model.targets.target import Target
from ...moves.custom import UsersMove
from ...moves.metropolis import MetropolisHastings
from ...moves.move import Move, parts_of
from .job import Job

Answers = dict[str, Tensor]
_PAIRS, _STEPS = 8, 3
_SINGLE, _DOUBLE, _RANDOM = 4e-6, 1e-10, 1e-4  # room for another processor's rounding


def _walk(job: Job) -> Tensor:
    with seeded(0):
        x, y = job.starts.states(job.move, _PAIRS), job.starts.states(job.move, _PAIRS)
        visited = [x.position, y.position]
        x = job.move.step(x)[0]
        for _ in range(_STEPS):
            x, y, _report = job.move.couple(x, y)
            visited += [x.position, y.position]
    return torch.cat(visited)


def probe_positions(job: Job) -> Tensor:
    """Where a few short chains go. They must go there again from the same seed."""
    positions = _walk(job)
    if not _close(_walk(job), positions, _RANDOM):
        raise ValueError(
            "init or the kernel draws from a generator of its own. Every worker, and every resumed "
            "run, would repeat its numbers, and the pairs would not be independent. Draw from "
            "torch's global generator, or use workers=1 and no checkpoint."
        )
    return positions


def density_answers(target: Target, positions: Tensor) -> Answers:
    with seeded(0):  # the density may be an estimate
        return {"model or data": target.log_p(positions)}


def _kernel_answers(move: Move, positions: Tensor) -> Iterator[Tensor]:
    x, y = move.start(positions), move.start(positions.roll(_PAIRS, 0))
    for part in parts_of(move):
        if isinstance(part, UsersMove):
            yield from (state.position for state in (part.step(x)[0], *part.couple(x, y)[:2]))
        if isinstance(part, MetropolisHastings) and isinstance(part.proposal, DistributionProposal):
            yield part.law(x).at(part.block.of(y.position)).log_density[:, None]


def answers(job: Job, positions: Tensor) -> Answers:
    target = job.move.target
    found = density_answers(target, positions)
    with seeded(0):
        found["sites or functions"] = job.quantities(target.state(positions)).draw
    if job.starts.init is not None:
        with seeded(0):
            found["init"] = job.starts.positions(target, len(positions))
    with seeded(0):
        found["kernel"] = torch.cat([positions[:, :0], *_kernel_answers(job.move, positions)], 1)
    return found


def _close(found: Tensor, known: Tensor, tolerance: float) -> bool:
    if (found.shape, found.dtype) != (known.shape, known.dtype):
        return False
    found, known = found.cpu(), known.cpu()
    size = known.nan_to_num(0.0, 0.0, 0.0).abs()
    # A value that cancelled to nearly zero still carries the rounding of a typical one.
    near = (found - known).abs() <= tolerance * (size + size.median(0).values)
    return bool((near | (found == known) | (found.isnan() & known.isnan())).all())


def first_difference(found: Answers, known: Answers) -> str | None:
    """The name of a part that answers otherwise than it did."""
    for name in (name for name in found if name in known):
        double = known[name].dtype == torch.get_default_dtype() == torch.float64
        tolerance = _RANDOM if name in ("init", "kernel") else _DOUBLE if double else _SINGLE
        mine, stored = found[name], known[name]
        if name == "model or data" and mine.shape == stored.shape:
            # A later release may work out a normalising constant more exactly.
            shift = (stored.cpu() - mine.cpu()).nanmedian().nan_to_num(0.0, 0.0, 0.0)
            mine = mine + shift.to(mine.device)
        if not _close(mine, stored, tolerance):
            return name
    return None
