"""Testing that each chain of a user's `couple` has the law of its `step`.

From one state, a coupled transition and a lone one are exchangeable if it has. So whichever gives
the larger value of any statistic is a fair coin, and Hoeffding's inequality bounds a sum of those.
"""

import math

import torch
from torch import Tensor

from ..base import batches
from ..model.targets.target import State
from .custom import UsersMove
from .move import Move, parts_of

_ROUNDS = 4  # of the same pairs, which come closer, as they would in a run
_FEWEST_PAIRS, _MOST_PAIRS = 1024, 16_384
_SHARE = 0.1  # of the transitions of the run itself, which the test may add
_TRANSITIONS = 6  # for a pair in one round: two lone, two coupled, and two to move on
_MOST_COLUMNS = 32
_FALSE_ALARMS = 1e-6  # for each kernel, at most


def pairs_to_test(move: Move, transitions: float) -> int:
    """For a run of so many `transitions`. A longer one would feel a smaller fault."""
    if not any(isinstance(part, UsersMove) for part in parts_of(move)):
        return 0
    return int(min(_MOST_PAIRS, max(_FEWEST_PAIRS, _SHARE * transitions / _ROUNDS / _TRANSITIONS)))


def _statistics(part: UsersMove, old: State, partner: State, new: State) -> Tensor:
    """[n, statistics] of a transition."""
    start, other, end = (part.block.of(state.position) for state in (old, partner, new))
    step, towards = end - start, other - start
    few = step[:, :: math.ceil(step.shape[1] / _MOST_COLUMNS)]
    along, outwards = (step * towards).sum(1), (step * (start - start.mean(0))).sum(1)
    lengths = [step.norm(dim=1), (end - other).norm(dim=1)]
    lengths += [length.sign() for length in lengths]  # a rejection, and a copy of the partner
    whole = torch.stack([*lengths, along, along.abs(), outwards, new.log_p.to(step)], 1)
    return torch.cat([whole, few, few.abs(), few * few.roll(1, 1)], 1)


def _votes(part: UsersMove, x: State, y: State) -> Tensor:
    """[2, n, statistics]: for each chain, whether `couple` or `step` gave the larger."""
    chains = zip((x, y), (y, x), part.couple(x, y)[:2], strict=True)
    differences = [
        _statistics(part, old, partner, new) - _statistics(part, old, partner, part.step(old)[0])
        for old, partner, new in chains
    ]
    return torch.stack(differences).nan_to_num(0.0).sign()


def marginal_concerns(move: Move, x: State, y: State) -> list[str]:
    """Of the users' kernels in `move`, from those pairs."""
    parts = [part for part in parts_of(move) if isinstance(part, UsersMove)]
    votes: list[list[Tensor]] = [[] for _ in parts]
    for _ in range(_ROUNDS):
        for own, part in zip(votes, parts, strict=True):
            own.append(_votes(part, x, y))
        first, second, _report = move.couple(x, y)
        x, y = batches.select(move.equal(first, second), (x, y), (first, second))
    concerns = []
    for own, part in zip(votes, parts, strict=True):
        cast = torch.cat(own, 1).double()
        z = (cast.sum(1).abs() / cast.abs().sum(1).sqrt()).nan_to_num(0.0)
        if z.max() > math.sqrt(2 * math.log(2 * z.numel() / _FALSE_ALARMS)):
            concerns.append(
                f"The {('first', 'second')[int(z.amax(1).argmax())]} chain of {part}.couple does "
                f"not have the law of {part}.step: they differ by {float(z.max()):.0f} standard "
                "errors, so estimates and meeting times are wrong. Make each chain's proposal and "
                "acceptance those of `step`, and draw random numbers separately for each row."
            )
    return concerns
