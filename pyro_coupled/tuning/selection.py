"""Choosing a kernel and its settings by short trials, for the least cost times variance."""

import math
from typing import Any

from ..moves.jump import JumpOrWalk
from ..moves.move import Block, Move, in_turn
from .pilot import Pilot
from .trajectories import hamiltonian_moves, tune_hamiltonian
from .trials import run_seconds, try_meeting, try_mixing

_LARGEST_WEIGHT = 8.0  # a chain stays about this many steps where the proposal is thinnest
_WORTH_A_TRIAL = 2.0  # nominal seconds


def _jump_quality(pilot: Pilot, jump: Move) -> tuple[float, float]:
    """The jump's acceptance rate, and the largest importance weight to be found."""
    count = int(min(1024, max(64, 0.02 / jump.cost.per_chain)))
    log_a = jump.step(pilot.typical(jump, count))[1].log_acceptance
    assert log_a is not None
    rate, geometry, target = float(log_a.exp().mean()), pilot.geometry, pilot.target
    if rate < 0.15 or geometry.mixture is None or geometry.colours or target.noisy:
        return rate, math.inf
    count = int(min(8192, max(512, 0.1 / jump.cost.per_chain)))
    proposals = geometry.mixture.sample_like(geometry.draws[:1].expand(count, -1))
    proposed, visited = (geometry.log_weights(points) for points in (proposals, geometry.draws))
    log_mass = proposed.logsumexp(0) - math.log(count)
    return rate, float((proposed.max().maximum(visited.max()) - log_mass).exp())


def _walk(pilot: Pilot, jump_share: float) -> Move:
    target, geometry = pilot.target, pilot.geometry
    block = Block.continuous(target)

    def make(size: float, share: float = 0.0) -> Move:
        step = target.probes.new_tensor(size)
        return JumpOrWalk(target, block, geometry.scale, step, geometry.mixture, share)

    return make(pilot.step_size("walk", make, 2 / block.size**0.5, 0.35), jump_share)


def build(pilot: Pilot, recipe: dict[str, Any]) -> Move:
    geometry, moves = pilot.geometry, []
    if "hmc" in recipe:
        moves += hamiltonian_moves(pilot, Block.continuous(pilot.target), "auto", recipe["hmc"])
    if "walk" in recipe:
        moves.append(_walk(pilot, recipe["walk"]))
    return in_turn(moves + geometry.sweep() + geometry.jump() * recipe["jump"])


def choose(pilot: Pilot) -> dict[str, Any]:
    """A recipe for `build`."""
    target, geometry = pilot.target, pilot.geometry
    jump = geometry.jump()
    rate, weight = _jump_quality(pilot, jump[0]) if jump else (0.0, math.inf)
    jumps = rate > 0.05 or geometry.num_modes > 1
    if not target.num_continuous:
        return {"jump": jumps}
    if weight < _LARGEST_WEIGHT and geometry.divergence_rate < 0.02:
        # One density evaluation for most of an independent draw: no gradient move comes near.
        return {"walk": 0.85, "jump": False}
    walk = {"walk": 0.5 if rate > 0.05 else 0.1 * jumps, "jump": False}
    if geometry.colours:
        walk = {"walk": 0.0, "jump": jumps}
    few = target.num_continuous < (5 if target.method == "loop" else 10 * (rate > 0.6))
    if not target.has_gradient or geometry.colours and few:
        return walk
    others = geometry.sweep() + jump * jumps
    settings, seconds = tune_hamiltonian(pilot, Block.continuous(target), "auto", others, {})
    # A walk gets out of a tail more slowly than trials can show, so it has to win clearly.
    if seconds > _WORTH_A_TRIAL and (target.num_continuous < 12 or geometry.colours and rate > 0.3):
        move = build(pilot, walk)
        mixing = try_mixing(pilot, move)
        if 2 * run_seconds(pilot, move, mixing) < seconds:
            if 2 * run_seconds(pilot, move, mixing, try_meeting(pilot, move)[0]) < seconds:
                return walk
    return {"hmc": settings, "jump": jumps}
