"""The pilot's warm-up: a population of chains, refitted in stages until it settles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import batches
from ..errors import ModelError
from ..moves.hamiltonian import Hamiltonian
from ..moves.jump import JumpOrWalk
from ..moves.move import Block, Move
from ..proposals.scales import Dense, Diagonal, Scale
from ..targets.model_target import ModelTarget
from ..targets.search import valid_positions
from ..targets.target import State, Target
from . import stability
from .climbing import Summits, can_climb, climb, climber_count
from .geometry import Geometry
from .modes import (
    MOST_MODES,
    cluster,
    distinct_summits,
    merged,
    modes_at,
    negligible_gap,
    refined,
    refit,
)
from .preconditioner import DENSE_LIMIT, as_family, first_scale, fit_scale
from .structure import probe_structure

_SECONDS = 40.0  # nominal
_FEWEST_STAGES, _MOST_STAGES = 6, 24
_SNAPSHOTS = 12
_POOL_NUMBERS = 2**21
TRAJECTORY = 1.5  # about a quarter period, after which shared momenta have drawn chains together


def population(target: Target) -> int:
    """As many chains as cost little more than a few."""
    cost = target.cost(target.has_gradient)
    per_chain = cost.per_chain + 2e-8 * target.dim
    return int(min(256, max(16, (cost.per_call + 2e-3) / per_chain)))


class Stage(NamedTuple):
    position: Tensor  # [snapshots, chains, d]
    log_p: Tensor
    grad: Tensor | None
    divergence_rate: float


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


class _Explorer:
    def __init__(self, target: Target, given: Tensor | None) -> None:
        self.target, self.width, self.block = (
            target,
            target.num_continuous,
            Block.continuous(target),
        )
        self.smooth, self.chains = target.has_gradient, population(target)
        self.concerns: list[str] = []
        self.modes, self.structure, self.spent = None, None, 0.0
        position = _dispersed(target, self.chains, given)
        self.scale: Scale = (
            first_scale(position[:, : self.width]) if self.width else Diagonal(position[0, :0])
        )
        if can_climb(target):
            position = self._climb(position, given)
        self.state = target.state(batches.by_column(position), self.smooth)
        self.draws = position
        self._probe(4)
        first = self.width**-0.25 if self.smooth else 2 / max(1, self.width) ** 0.5
        self.log_step = torch.full_like(self.state.log_p, math.log(first))[:, None]

    def _probe(self, count: int) -> None:
        if isinstance(self.target, ModelTarget) and self.width < self.target.dim:
            rows = torch.randperm(len(self.draws))[:count]
            self.structure = probe_structure(self.target, self.draws[rows])

    def _climb(self, starts: Tensor, given: Tensor | None) -> Tensor:
        target, count = self.target, climber_count(self.target)
        summits = climb(target, starts[:count])
        for _ in range(4):  # a mode that one climber alone reached hints at others unseen
            leaders, visits = distinct_summits(summits)
            lonely = [
                i for i, n in zip(leaders, visits, strict=True) if n == 1 and summits.converged[i]
            ]
            if not lonely or len(leaders) == MOST_MODES:
                break
            more = climb(target, _dispersed(target, count, given))
            summits = Summits(*map(torch.cat, zip(summits, more, strict=True)))
        leaders, visits = distinct_summits(summits)
        if not summits.score[leaders[0]].isfinite():
            return summits.centre[torch.arange(self.chains) % len(summits.centre)].to(starts)
        if len(leaders) == MOST_MODES and summits.converged[leaders].all():
            self.concerns.append(
                f"The posterior has {MOST_MODES} or more separate modes, and some may have been "
                "missed. Break its symmetry, for example with an ordering constraint."
            )
        centres, roots = summits.centre[leaders].to(starts), summits.root[leaders]
        dense = target.dim <= DENSE_LIMIT
        self.scale = (
            Dense.of(roots[0]) if dense else as_family(Diagonal(roots[0].norm(dim=1)))
        ).to(starts)
        self.modes = modes_at(centres, roots, self.scale)
        own = torch.arange(self.chains) % len(leaders)
        noise = torch.randn(self.chains, target.dim).to(roots)
        offsets = torch.stack([noise @ root.T for root in roots])[own, torch.arange(self.chains)]
        spread = centres[own] + offsets.to(starts)
        deficit = target.log_p(centres)[own] - target.log_p(spread)
        return batches.select(deficit < 20 + 2 * target.dim, spread, centres[own])

    def geometry(self) -> Geometry:
        step = float(self.log_step.median().exp())
        return Geometry(self.target, self.draws, self.scale, step, self.modes, self.structure)

    def _local_move(self, most_steps: int) -> Move:
        size = self.log_step.exp()
        if not self.smooth:
            return JumpOrWalk(self.target, self.block, self.scale, size)
        steps = min(most_steps, math.ceil(TRAJECTORY / float(size.median())))
        size = size * (0.7 + 0.6 * torch.rand_like(size))
        return Hamiltonian(self.target, self.block, self.scale, size, steps, jitter=False)

    def run_stage(self, length: int, most_steps: int) -> Stage:
        geometry = self.geometry()
        sweep, jump = geometry.sweep(), geometry.jump()
        wanted = 0.8 if self.smooth else 0.3
        largest = math.log(TRAJECTORY if self.smooth else 10.0)
        snapshots, diverged, counted = [], 0.0, 0
        for step in range(length):
            moves = [self._local_move(most_steps)] * bool(self.width) + sweep
            moves += jump * (self.smooth or step % 2 == 0 or not self.width)
            for move in moves:
                self.state, report = move.step(self.state)
                self.spent += move.cost.seconds(self.chains)
                if move is moves[0] and self.width and report.log_acceptance is not None:
                    error = report.log_acceptance.exp() - wanted
                    if self.smooth:  # far too large a step comes down fast
                        error = error - 0.7 * (report.log_acceptance < -50)
                    self.log_step = (self.log_step + 0.7 * error[:, None]).clamp(-40, largest)
                if report.diverged is not None and 2 * step >= length:
                    diverged, counted = (
                        diverged + float(report.diverged.double().mean()),
                        counted + 1,
                    )
            if (length - 1 - step) % max(1, length // _SNAPSHOTS) == 0 and 4 * step >= length - 4:
                snapshots.append(self.state._replace(values=None))
        stacked = batches.map_leaves(lambda *parts: torch.stack(parts), *snapshots)
        return Stage(stacked.position, stacked.log_p, stacked.grad, diverged / max(1, counted))

    def _labels(self, points: Tensor) -> Tensor:
        if self.modes is None or len(self.modes.weights) == 1:
            return torch.zeros(len(points), dtype=torch.long, device=points.device)
        return self.modes.mixture(self.scale).log_parts(points).argmax(0)

    def refit(self, stage: Stage) -> None:
        self.draws = stage.position.transpose(0, 1).flatten(0, 1)
        if not self.width:
            return
        points, snapshots = self.draws[:, : self.width], len(stage.position)
        # Until the modes are known, each chain stands for its own.
        groups = torch.arange(len(points), device=points.device) // snapshots
        if self.modes is not None:
            groups = self._labels(points)
        grads = (
            None
            if stage.grad is None
            else _centred(stage.grad.transpose(0, 1).flatten(0, 1), groups)
        )
        self.scale = fit_scale(self.scale, _centred(points, groups), grads)
        if self.modes is not None:
            self.modes = merged(refit(self.modes, points, groups, self.scale), self.scale)

    def find_modes(self) -> None:
        points = self.state.position[:, : self.width]
        self.modes = cluster(points, self.state.log_p, self.scale)

    def rescue_stranded(self, stage: Stage) -> bool:
        """Move chains that lie hopelessly low to the places of others. Says whether any did."""
        height = stage.log_p[len(stage.log_p) // 2 :].double().nan_to_num(neginf=-1e300).mean(0)
        labels, dim = self._labels(self.state.position[:, : self.width]), self.target.dim
        lost = torch.zeros_like(labels, dtype=torch.bool)
        wobble = float(stage.log_p.double().std(0).nan_to_num(0.0).median())
        if self.modes is not None and self.structure is None:
            roots = self.modes.roots.double()
            volumes = torch.linalg.slogdet(roots)[1] if roots.dim() == 3 else roots.log().sum(1)
            height = height + volumes[labels]
            labels = torch.zeros_like(labels)
        for label in labels.unique():
            own = labels == label
            lost |= own & (
                height < height[own].quantile(0.9) - 2 * negligible_gap(dim) - 10 * wobble
            )
        if lost.any():
            donors = (~lost).nonzero()[:, 0]
            rows = torch.where(
                lost,
                donors[torch.randint_like(labels, len(donors))],
                torch.arange(self.chains).to(labels),
            )
            self.state, self.log_step = batches.take((self.state, self.log_step), rows)
        return bool(lost.any())

    def count_modes(self) -> int:
        return len(self._labels(self.draws[:, : self.width]).unique())


def _centred(rows: Tensor, groups: Tensor) -> Tensor:
    rows = rows - rows[0]
    counts = groups.bincount().clamp(min=1)[:, None]
    return (
        rows
        - (rows.new_zeros(len(counts), rows.shape[1]).index_add(0, groups, rows) / counts)[groups]
    )


def explore(target: Target, given: Tensor | None) -> Geometry:
    explorer = _Explorer(target, given)
    length = 8 if explorer.smooth or not explorer.width else 16 + 4 * explorer.width
    history: list[stability.Summary] = []
    settled, since_modes, most_steps = False, 0, 6
    for number in range(_MOST_STAGES):
        before = explorer.spent
        stage = explorer.run_stage(length, most_steps)
        history.append(stability.summarise(stage.position, stage.log_p, explorer.width))
        stability.refuse_runaway(target, history, explorer.state.position)
        explorer.refit(stage)
        late = explorer.spent > _SECONDS and number + 1 >= _FEWEST_STAGES
        multimodal = explorer.count_modes() > 1
        steady = number > 0 and stability.has_settled(*history[-2:], explorer.chains, multimodal)  # type: ignore[call-arg]
        if explorer.width and explorer.modes is None:
            if steady or number >= 4:
                explorer.find_modes()
                explorer._probe(4)
        else:
            since_modes += 1
            rescued = not late and explorer.rescue_stranded(stage)
            settled = (
                steady and since_modes > 1 and not rescued and stability.has_mixed(history[-1])
            )
        if settled or late:
            break
        if number and not stability.has_mixed(history[-1]):
            affordable = explorer.spent - before < _SECONDS / 8
            most_steps = min(2 * most_steps, 96) if affordable else most_steps
            length += length // 2 * (affordable and length < 2000)
    explorer._probe(8)
    geometry = explorer.geometry()
    geometry.num_modes, geometry.divergence_rate = explorer.count_modes(), stage.divergence_rate
    geometry.concerns = explorer.concerns + ([] if settled else [_unsettled(target, history)])
    if geometry.modes is not None:
        geometry.modes = refined(
            geometry.modes, geometry.draws[:, : explorer.width], geometry.scale
        )
    geometry.draws = geometry.draws[
        :: math.ceil(geometry.draws.numel() / _POOL_NUMBERS)
    ].contiguous()
    return geometry


def _unsettled(target: Target, history: list[stability.Summary]) -> str:
    last = history[-1]
    worst = int(last.stickiness[:-1].argmax()) if target.num_continuous else None
    site = target.coordinates.owner(0 if worst is None else int(last.columns[worst]))
    return (
        f"The pilot's chains did not settle (site {site!r} mixed worst), so part of the posterior "
        "may be unexplored, or it may be improper. Reparameterise the model, or tighten its priors."
    )
