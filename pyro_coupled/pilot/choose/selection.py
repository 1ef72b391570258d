"""Choosing a kernel and its settings by short trials, for the shortest predicted run."""

from dataclasses import replace
from functools import partial

from ...model.targets.target import Target
from ...moves.jump import JumpOrWalk
from ...moves.move import Block, Move, in_turn
from ..geometry import Fitted
from .choice import Choice
from .trajectories import Given, hamiltonian_moves, tune_hamiltonian
from .trials import Meeting, Trials

_RATE_SECONDS, _FEWEST_JUMPS, _MOST_JUMPS = 0.002, 64, 1024
_USEFUL_RATE, _HIGH_RATE = 0.05, 0.6  # of accepted jumps
# A chain may stay about this many steps where the proposal is thinnest. Among many coordinates a
# stay matters less, since most of them are at ordinary values.
_LONGEST_STAY, _STAY_PER_COORDINATE = 5.0, 0.25
_MOST_DIVERGENCES = 0.02
# Shares of jumps among a walk's steps. Some walking always remains, to get out of a thin place.
_MOSTLY_JUMPS, _HALF_JUMPS, _FEW_JUMPS = 0.9, 0.5, 0.1
_WALK_ACCEPTANCE = 0.35
_FEW_IN_A_LOOP, _FEW_COORDINATES, _MANY_COORDINATES = 5, 12, 48
_WORTH_A_TRIAL = 2.0  # nominal seconds of a run
_CLEAR_WIN = 2.0  # a walk gets out of a tail more slowly than trials can show
_TRIAL_SHARE = 0.125  # of the predicted run, for seeing whether a walk meets


def _jump_rate(trials: Trials, jump: Move) -> float:
    count = int(min(_MOST_JUMPS, max(_FEWEST_JUMPS, _RATE_SECONDS / jump.cost.per_chain)))
    target = jump.target
    # In the form that it will have beside HMC, so that no other is compiled.
    with_grad = target.has_gradient and target.num_continuous >= _MANY_COORDINATES
    log_a = trials.step(jump, trials.fitted.typical(jump, count, with_grad))[1].log_acceptance
    assert log_a is not None
    return float(log_a.exp().mean())


def _walk(fitted: Fitted, block: Block, size: float, jump_share: float = 0.0) -> Move:
    target = fitted.target
    step, mixture = target.probes.new_tensor(size), fitted.mixture if jump_share else None
    return JumpOrWalk(target, block, fitted.geometry.scale, step, mixture, jump_share)


def _tuned_walk(trials: Trials, block: Block, rate: float, has_jump: bool) -> Choice:
    walk = partial(_walk, trials.fitted, block)
    size = trials.step_size(walk, 2 / block.size**0.5, _WALK_ACCEPTANCE)
    if trials.fitted.colours or not has_jump:
        return Choice(size, has_jump=has_jump)
    return Choice(size, _HALF_JUMPS if rate > _USEFUL_RATE else _FEW_JUMPS)


def _is_useful(trials: Trials, block: Block, rate: float) -> bool:
    """Whether jumps that are accepted at that `rate` repay their place in a transition."""
    fitted, good = trials.fitted, trials.meter.limits.trials.good_jump_rate
    useful = _USEFUL_RATE if block.size < _MANY_COORDINATES else good
    if fitted.jump and fitted.sweep:  # it may take many sweeps' time
        useful *= max(1.0, fitted.jump[0].cost.per_chain / fitted.sweep[0].cost.per_chain)
    return rate > useful


def _is_covered(trials: Trials, block: Block, rate: float) -> bool:
    """If so, one density gives much of an independent draw, and no trajectory comes near that."""
    geometry, stay = trials.fitted.geometry, _LONGEST_STAY + _STAY_PER_COORDINATE * block.size
    is_good = rate > trials.meter.limits.trials.good_jump_rate
    return (
        is_good and geometry.divergence_rate < _MOST_DIVERGENCES and geometry.largest_weight < stay
    )


def _meeting_if_quicker(trials: Trials, walk: Move, seconds: float) -> Meeting | None:
    """Than a run that takes so many `seconds`."""
    mixing = trials.mixing(walk)
    if _CLEAR_WIN * trials.averaging_seconds(walk, mixing) > seconds:
        return None
    meeting = trials.meeting(walk, min(_WORTH_A_TRIAL, _TRIAL_SHARE * seconds))
    return meeting if _CLEAR_WIN * trials.run_seconds(walk, mixing, meeting) < seconds else None


class BestMoves:
    """The recipe of the automatic kernel."""

    needs_geometry = True

    def moves(
        self, target: Target, block: Block, fitted: Fitted | None, choice: Choice
    ) -> list[Move]:
        assert fitted is not None
        moves = []
        if choice.trajectories is not None:
            moves += hamiltonian_moves(fitted, block, choice.trajectories)
        if choice.step_size is not None:
            moves.append(_walk(fitted, block, choice.step_size, choice.jump_share))
        return [*moves, *fitted.sweep, *(fitted.jump if choice.has_jump else [])]

    def choose(self, trials: Trials, block: Block) -> Choice:
        fitted, target = trials.fitted, trials.fitted.target
        rate = _jump_rate(trials, fitted.jump[0]) if fitted.jump else 0.0
        has_jump = _is_useful(trials, block, rate) or fitted.geometry.num_modes > 1
        if not block.size:
            return Choice(has_jump=has_jump)
        is_covered = _is_covered(trials, block, rate)
        if is_covered and block.size < _MANY_COORDINATES:  # so few that a walk can free a chain
            return Choice(2 / block.size**0.5, _MOSTLY_JUMPS)
        is_small = block.size < _FEW_COORDINATES and rate > _HIGH_RATE
        if target.method == "loop":
            is_small = block.size < _FEW_IN_A_LOOP
        if not target.has_gradient or fitted.colours and is_small:
            return _tuned_walk(trials, block, rate, has_jump)
        others = [*fitted.sweep, *(fitted.jump if has_jump else [])]
        given = Given(num_steps=1 if is_covered else None)
        choice, seconds = tune_hamiltonian(trials, block, others, given)
        is_good = rate > trials.meter.limits.trials.good_jump_rate
        may_walk = block.size < _FEW_COORDINATES or fitted.colours and is_good
        if may_walk and seconds > _WORTH_A_TRIAL:
            walk = _tuned_walk(trials, block, rate, has_jump)
            move = in_turn(self.moves(target, block, fitted, walk))
            if meeting := _meeting_if_quicker(trials, move, seconds):
                return replace(walk, meeting=meeting)
        return replace(choice, has_jump=has_jump)
