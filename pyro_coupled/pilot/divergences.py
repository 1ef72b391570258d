"""Telling trajectories that diverge at a stiff wall from those that diverge in a neck.

Only a neck hides mass. There the force grows over several leapfrogs. At a steep penalty it goes
from ordinary to huge within a fraction of one, and the density beyond is as good as zero.
"""

import torch
from torch import Tensor

from ..moves.hamiltonian import Hamiltonian
from ..moves.move import Move, parts_of

_TRAJECTORIES, _MOST_NUMBERS = 2048, 2**20
_ORDINARY = 3.0  # times the ninth decile of the force at the draws
_HUGE_KICK = 20.0  # of the momentum, whose sd is 1
_STABLE_STEP = 2.0  # whitened; a longer one diverges on a standard normal, wall or no wall
_PARTS, _ABRUPT_PARTS = 16, 4  # of one leapfrog ...
_ABRUPT = 10.0  # ... within which a wall's force grows to so many times any before it


def _forces(move: Hamiltonian, positions: Tensor) -> Tensor:
    return move.scale.pull(move.block.of(move.target.gradient(positions)))


def _last_ordinary_steps(
    move: Hamiltonian, starts: Tensor, ordinary: float
) -> tuple[Tensor, Tensor]:
    """Of the trajectories that come to a huge force: where that leapfrog began, and ended."""
    size, block, position, force = move.step_size, move.block, starts, _forces(move, starts)
    momentum = torch.randn_like(force) + size * force / 2
    before = after = starts
    is_over = torch.zeros_like(starts[:, :1], dtype=torch.bool)
    for _ in range(move.num_steps):
        new = block.into(position, block.of(position) + size * move.scale.color(momentum))
        is_noted = (force.norm(dim=1, keepdim=True) <= ordinary) & ~is_over
        before, after = position.where(is_noted, before), new.where(is_noted, after)
        position, force = new, _forces(move, new)
        is_over = is_over | (size * force.norm(dim=1, keepdim=True) > _HUGE_KICK)
        momentum = torch.where(is_over, 0.0, momentum + size * force)
    return before[is_over[:, 0]], after[is_over[:, 0]]


def share_at_walls(whole: Move, draws: Tensor) -> float:
    """Of the trajectories of a transition that diverge from the pilot's `draws`."""
    move = next((part for part in parts_of(whole) if isinstance(part, Hamiltonian)), None)
    if move is None or move.step_size > _STABLE_STEP:
        return 0.0
    count = min(_TRAJECTORIES, _MOST_NUMBERS // draws.shape[1])
    starts = draws[torch.randint(len(draws), (count,), device=draws.device)]
    ordinary = _ORDINARY * float(_forces(move, starts).norm(dim=1).quantile(0.9))
    before, after = _last_ordinary_steps(move, starts, ordinary)
    if len(before) == 0:
        return 0.0
    shares = [part / _PARTS for part in range(_PARTS + _ABRUPT_PARTS + 1)]
    sizes = torch.stack([_forces(move, before.lerp(after, s)).norm(dim=1) for s in shares])
    until = 1 + sizes[:-_ABRUPT_PARTS].cummax(0).values
    return float((sizes[_ABRUPT_PARTS:] > _ABRUPT * until).any(0).double().mean())
