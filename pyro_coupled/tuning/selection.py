"""Choosing a kernel and its settings by short trials, for the least cost times variance."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import NoMeetingError
from ..moves.hamiltonian import Hamiltonian
from ..moves.jump import JumpOrWalk
from ..moves.metropolis import MetropolisHastings
from ..moves.move import Block, Move, in_turn
from ..proposals.gaussian import GaussianProposal
from ..proposals.scales import Scale
from ..runs.jit import Jit
from ..runs.meeting import meeting_times
from .exploration import TRAJECTORY
from .pilot import Pilot

_SECONDS = 30.0  # nominal, for all trials together
_TRIAL_STEPS = 12
_MOST_LEAPFROGS = 256
_TOLERATED_DIVERGENCES = 0.001
_LARGEST_WEIGHT = 40.0  # a chain stays about this many steps where the proposal is thinnest
_TYPICAL_SAMPLE_SIZE = 10_000


class Trial(NamedTuple):
    seconds: float  # for a typical run
    autocorrelation_time: float
    divergence_rate: float
    spent: float


def _autocorrelation_time(series: Tensor) -> float:
    """From [steps, chains, m], of the slowest coordinates and their distances from the centre."""
    series = series.double()
    offsets = series - series.flatten(0, 1).median(0).values
    unit = offsets.abs().mean((0, 1))
    offsets = (offsets / unit)[..., unit > 0].clamp(-6, 6)
    if offsets.numel() == 0:
        return 1.0
    series = torch.cat([offsets, offsets.abs()], 2)
    between = (series.mean(0).var(0) / series.flatten(0, 1).var(0)).nan_to_num(0.0)
    share = min(0.98, float(between.quantile(1 - 0.5 / len(between) ** 0.7)))
    return max(0.7, len(series) * share / (1 - share) * (1 - 1 / len(series)))


def run_trial(pilot: Pilot, move: Move, beat: float = math.inf) -> Trial:
    chains, cost = pilot.chains, move.cost
    state, series, diverged = pilot.typical(move), [], 0.0
    columns = torch.randperm(move.target.dim)[:256]
    for _ in range(_TRIAL_STEPS):
        state, report = move.step(state)
        series.append(state.position[:, columns])
        diverged += 0 if report.diverged is None else float(report.diverged.double().mean())
    slowness, spent = (
        _autocorrelation_time(torch.stack(series)),
        _TRIAL_STEPS * cost.seconds(chains),
    )

    def seconds(meeting: float) -> float:
        steps = max(1.3 * slowness * _TYPICAL_SAMPLE_SIZE, 500 * meeting)
        return cost.per_chain * steps + cost.per_call * 15 * meeting

    if seconds(slowness) > beat:
        return Trial(math.inf, slowness, diverged / _TRIAL_STEPS, spent)
    pairs = min(chains, 64)
    limit = int(min(400, max(40, _SECONDS / 6 / cost.seconds(pairs))))
    try:
        times = meeting_times(
            Jit(move, False), pilot.typical(move, pairs), pilot.typical(move, pairs), 0, limit
        )
        meeting = float(times.double().quantile(0.95)) + 1
    except NoMeetingError as error:
        times = torch.cat(
            [error.meeting_times, error.meeting_times.new_full((error.num_unmet,), limit)]
        )
        meeting = limit * (1 + 20 * error.num_unmet / pairs)
    spent += 2 * (cost.per_call * float(times.max()) + cost.per_chain * float(times.sum()))
    return Trial(seconds(meeting), slowness, diverged / _TRIAL_STEPS, spent)


def block_scale(pilot: Pilot, block: Block) -> Scale:
    scale = pilot.geometry.scale
    whole = block.size == pilot.target.num_continuous
    return scale if whole or block.columns is None else scale.given_rest(block.columns)


def hamiltonian_moves(pilot: Pilot, block: Block, key: str, settings: dict[str, Any]) -> list[Move]:
    """HMC, and the maximally coupled Langevin step that lets its chains meet."""
    target, scale = pilot.target, block_scale(pilot, block)

    def langevin(size: float) -> Move:
        proposal = GaussianProposal(scale * size, block.size, None, langevin=True)
        return MetropolisHastings(target, block, proposal, name=f"Langevin({size:.3g})")

    size = pilot.step_size(f"{key}/langevin", langevin, min(1.2, pilot.geometry.step_size), 0.7)
    step = target.probes.new_tensor(settings["step_size"])
    hmc = Hamiltonian(target, block, scale, step, settings["num_steps"], settings["contraction"])
    return [hmc, langevin(size)]


def tune_hamiltonian(
    pilot: Pilot, block: Block, key: str, others: list[Move], given: dict[str, Any]
) -> tuple[dict[str, Any], Trial]:
    """Settings for HMC followed by `others`. Those in `given` are kept."""
    target, scale = pilot.target, block_scale(pilot, block)

    def leapfrogs(size: float) -> int:
        return min(_MOST_LEAPFROGS, math.ceil(TRAJECTORY / size - 0.2))

    def make(size: float) -> Move:
        steps = given.get("num_steps") or min(8, max(1, leapfrogs(size)))
        return Hamiltonian(target, block, scale, target.probes.new_tensor(size), steps)

    size = given.get("step_size") or pilot.step_size(
        f"{key}/hmc", make, pilot.geometry.step_size, 0.87
    )
    steps = max(1, leapfrogs(size))
    best = {
        "step_size": min(size, TRAJECTORY / steps),
        "num_steps": steps,
        "contraction": 0.0,
    } | given
    spent = 0.0

    def attempt(settings: dict[str, Any], beat: float = math.inf) -> Trial:
        nonlocal spent
        trial = run_trial(
            pilot, in_turn(hamiltonian_moves(pilot, block, key, settings) + others), beat
        )
        spent += trial.spent
        return trial

    def can_change(*names: str) -> bool:
        return (
            spent < _SECONDS
            and 2 * best["num_steps"] <= _MOST_LEAPFROGS
            and not given.keys() & names
        )

    found = attempt(best)
    for _ in range(2):  # a smaller step costs more, but reaches what a diverging one misses
        if found.divergence_rate > _TOLERATED_DIVERGENCES and can_change("step_size", "num_steps"):
            best |= {
                "step_size": best["step_size"] / 1.6,
                "num_steps": math.ceil(1.6 * best["num_steps"]),
            }
            found = attempt(best)
    while found.autocorrelation_time > 4 and can_change("num_steps"):
        longer = best | {"num_steps": 2 * best["num_steps"]}
        trial = attempt(longer, found.seconds)
        if trial.seconds >= found.seconds:
            break
        best, found = longer, trial
    if found.autocorrelation_time > 4 and can_change("contraction"):
        contractive = best | {"contraction": min(1.0, 1 / (best["step_size"] * best["num_steps"]))}
        if (trial := attempt(contractive)).seconds < 0.8 * found.seconds:
            best, found = contractive, trial
    return best, found


def _jump_quality(pilot: Pilot, jump: Move) -> tuple[float, bool]:
    """The jump's acceptance rate, and whether its proposal covers everywhere the pilot went."""
    count = int(min(2048, max(64, 0.02 / jump.cost.per_chain)))
    state = pilot.typical(jump, count)
    log_a = jump.step(state)[1].log_acceptance
    assert log_a is not None
    mixture, target = pilot.geometry.mixture, pilot.target
    if mixture is None or target.num_continuous < target.dim or target.noisy:
        return float(log_a.exp().mean()), False
    proposals = mixture.sample_like(state.position)
    log_mass = (target.log_p(proposals) - mixture.log_density(proposals)).logsumexp(0) - math.log(
        count
    )
    log_weight = (state.log_p - mixture.log_density(state.position)).max() - log_mass
    return float(log_a.exp().mean()), bool(log_weight < math.log(_LARGEST_WEIGHT))


def _walk(pilot: Pilot, jump_share: float) -> Move:
    target, geometry = pilot.target, pilot.geometry
    block = Block.continuous(target)

    def make(size: float, share: float = 0.0) -> Move:
        step = target.probes.new_tensor(size)
        return JumpOrWalk(target, block, geometry.scale, step, geometry.mixture, share)

    size = 2 / block.size**0.5
    if jump_share < 0.9:
        size = pilot.step_size("walk", make, size, 0.35)
    return make(size, jump_share)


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
    rate, covers = _jump_quality(pilot, jump[0]) if jump else (0.0, False)
    jumps = rate > 0.05 or geometry.num_modes > 1
    if not target.num_continuous:
        return {"jump": jumps}
    recipes: list[dict[str, Any]] = []
    if covers and rate > 0.15 and geometry.divergence_rate < 0.02:
        # One density evaluation for most of an independent draw: no gradient move comes near.
        if rate > 0.4:
            return {"walk": 0.95, "jump": False}
        recipes.append({"walk": 0.9, "jump": False})
    if geometry.colours:
        if rate > 0.3 or not target.has_gradient:
            recipes.append({"walk": 0.0, "jump": jumps})
    elif not target.has_gradient or target.method == "loop" and target.dim < 10:
        recipes.append({"walk": 0.5 if rate > 0.05 else 0.1 * jumps, "jump": False})
    if len(recipes) == 1 and (not target.has_gradient or geometry.colours and rate > 0.5):
        return recipes[0]
    scored = [(run_trial(pilot, build(pilot, recipe)).seconds, recipe) for recipe in recipes]
    if target.has_gradient:
        others = geometry.sweep() + jump * jumps
        settings, trial = tune_hamiltonian(pilot, Block.continuous(target), "auto", others, {})
        scored.append((trial.seconds, {"hmc": settings, "jump": jumps}))
    return min(scored, key=lambda entry: entry[0])[1]
