"""One population of chains and its geometry, and the kinds of stage that improve them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...base import batches
from ...model.scales import Scale
from ...model.targets.model import ModelTarget
from ...model.targets.reparameterisation import Reparameterisation
from ...model.targets.rescaled import rescaled, unrescaled
from ...model.targets.target import Target
from ..meter import Meter
from ..search.survey import Survey
from ..structure import find_structure
from . import stability
from .clusters import cluster, negligible
from .geometry import Fitted, Geometry
from .hierarchies import choose_centring
from .modes import fit_modes
from .population import Population, Stage, by_chain, population_size
from .preconditioner import cheapest_form, fit_scale, from_root, marginal_sizes, widened
from .smoothness import has_steps_nearby
from .straightening import Straightening
from .tail_points import in_the_tails

_FIRST_LENGTH, _WALK_STEPS_PER_COORDINATE, _GROWTH, _LONGEST = 8, 4, 1.5, 2000
_FIRST_LEAPFROGS, _MOST_LEAPFROGS, _MOST_LEAPFROGS_AMONG_STEPS = 8, 256, 16
_SUSPECT_STEP, _SUSPECT_WALLS, _MOST_WALKED = 0.06, 0.05, 8
_DURATION_PER_SD = 1.5  # about a quarter period of the widest direction
_STEADY_SCALE = 2.0  # the factor by which a size may change in a stage
_REAL_MODE = 0.15  # a share of the chains; no one map suits two such modes
_RIDGE_LENGTH = 2.3  # in whitened sds; one trajectory cannot cross more and still contract
_FEWEST_JUMPS = 16
_SHRINKINGS = (1.0, 0.3, 0.1, 0.0)  # of a start's offset from its mode, until it is not too low
_LOWEST_START = 20.0  # nats below the mode, and two more for each coordinate
_POWER_ITERATIONS = 6
_KICK_SECONDS_PER_COORDINATE = 2e-9  # nominal, beside the gradient
_ONE_SD_BELOW, _ONE_SD_ABOVE = 0.16, 0.84


def _around(target: Target, survey: Survey, origins: Tensor) -> Tensor:
    """Draws from the Gaussian at each chain's origin."""
    width, centres = target.num_continuous, survey.points[origins]
    noise = torch.randn_like(centres[:, :width])
    offsets = noise * survey.sizes[origins]
    for mode, root in enumerate(() if survey.roots is None else survey.roots):
        offsets = batches.select(origins == mode, noise @ root.T, offsets)
    offsets = torch.nn.functional.pad(offsets, (0, target.dim - width))
    trials = (centres + centres.new_tensor(_SHRINKINGS)[:, None, None] * offsets).to(target.probes)
    heights = target.log_p(trials.flatten(0, 1)).view(len(trials), -1)
    is_fit = heights >= heights[-1] - _LOWEST_START - 2 * width
    return trials[is_fit.long().argmax(0), torch.arange(len(origins))]


def _centred(rows: Tensor, groups: Tensor) -> Tensor:
    rows, counts = rows - rows[0], groups.bincount().clamp(min=1)[:, None]
    sums = rows.new_zeros(len(counts), rows.shape[1]).index_add(0, groups, rows)
    return rows - (sums / counts)[groups]


def _widest(rows: Tensor) -> float:
    """The largest sd of whitened rows. One half gives a direction and the other its sd."""
    first, second = rows.double().chunk(2)
    direction = first.square().mean(0)
    for _ in range(_POWER_ITERATIONS):
        direction = torch.nn.functional.normalize(first @ direction @ first, dim=0)
    along = (second @ direction).square().mean().maximum(rows.square().mean(0).max())
    return max(1.0, float(along.sqrt().nan_to_num(1.0, 1.0)))


class Adaptation:
    def __init__(self, target: Target, survey: Survey, meter: Meter) -> None:
        self._survey, self._meter = survey, meter
        count = max(population_size(target), len(survey.points))
        origins = torch.arange(count, device=target.device) % len(survey.points)
        root = survey.sizes[0] if survey.roots is None else survey.roots[0]
        self.begin(target, _around(target, survey, origins), origins, root)

    def begin(self, target: Target, positions: Tensor, origins: Tensor, root: Tensor) -> None:
        self.target, self.width = target, target.num_continuous
        self.chains = Population(target, positions, origins, self._meter)
        self.history: list[stability.Summary] = []
        self._columns = stability.watched_columns(target)
        self._whole = from_root(root).to(positions)
        labels = torch.zeros_like(origins)
        self.geometry = Geometry(positions, labels, self._cheapest(self._whole), 1.0)
        self.find_structure()
        self.length, self.most_leapfrogs = _FIRST_LENGTH, _FIRST_LEAPFROGS
        self._has_steps = False
        self._last_labels: Tensor | None = None
        if self.width and not self.chains.is_smooth:
            self._lengthen_for_a_walk()

    def _lengthen_for_a_walk(self) -> None:
        self.length = max(self.length, 2 * _FIRST_LENGTH + _WALK_STEPS_PER_COORDINATE * self.width)

    def _look_for_steps(self) -> None:
        """No step size gets a trajectory over a step, and gradients say nothing of its width."""
        chains = self.chains
        is_suspect = chains.step_size < _SUSPECT_STEP or chains.wall_rate > _SUSPECT_WALLS
        if chains.is_smooth and is_suspect and not self._has_steps:
            position, scale = chains.state.position, self.geometry.scale
            self._has_steps = has_steps_nearby(self.target, position, scale, self._meter)
            if self._has_steps and self.width <= _MOST_WALKED:
                chains.give_up_gradients()
                self._lengthen_for_a_walk()

    def find_structure(self) -> None:
        if isinstance(self.target, ModelTarget) and self.width < self.target.dim:
            draws = self.geometry.draws
            structure = find_structure(self.target, draws[torch.randperm(len(draws))[:4]])
            self.geometry = replace(self.geometry, structure=structure)

    @property
    def _kick_seconds(self) -> float:
        if not self.chains.is_smooth:
            return 1.0  # a walk gains far more from a full matrix than it costs
        return (
            self.target.gradient_cost(rough=True).per_chain
            + _KICK_SECONDS_PER_COORDINATE * self.width
        )

    def _cheapest(self, scale: Scale) -> Scale:
        return cheapest_form(scale, self._kick_seconds)

    def _run(self, with_jumps: bool) -> Stage:
        fitted, geometry = Fitted(self.target, self.geometry), self.geometry
        others = [*fitted.sweep, *fitted.jump] if with_jumps else fitted.sweep
        duration = _DURATION_PER_SD * geometry.widest
        return self.chains.run_stage(
            self.length, geometry.scale, duration, self.most_leapfrogs, others
        )

    def _refit(self, stage: Stage, is_kept: Tensor, labels: Tensor) -> float:
        """Fit the kept chains, whose draws have `labels`. Returns how much the sizes changed."""
        width, old = self.width, self.geometry
        draws = by_chain(stage.position[:, is_kept])
        change = 1.0
        if width < self.target.dim:
            # An integer walk widens more slowly than a fitted scale does, so growth counts more.
            change = (
                float(((1 + draws[:, width:].std(0)) / (1 + old.draws[:, width:].std(0))).max())
                ** 3
            )
        self.geometry = replace(
            old,
            draws=draws,
            labels=labels,
            step_size=self.chains.step_size,
            divergence_rate=stage.divergence_rate,
        )
        if not width:
            return change
        offsets = _centred(draws[:, :width], labels)
        self._grads = slopes = None
        if stage.grad is not None and not self._has_steps:
            self._grads = by_chain(stage.grad[:, is_kept])
            slopes = _centred(self._grads, labels)
        before = marginal_sizes(self._whole)
        self._whole = fit_scale(self._whole, offsets, slopes, self._kick_seconds)
        scale = self._cheapest(self._whole)
        self.geometry = replace(self.geometry, scale=scale, widest=_widest(scale.whiten(offsets)))
        return max(change, float((marginal_sizes(self._whole) / before).log().abs().max().exp()))

    def local_stage(self) -> tuple[bool, bool]:
        """Whether the chains are steady, and whether they have mixed within their modes."""
        chains, scale, width = self.chains, self.geometry.scale, self.width
        stage = self._run(with_jumps=False)
        plain, snapshots, log_volume = unrescaled(self.target, stage.position)
        labels = cluster(stage, snapshots, scale, width, self._last_labels)
        seen = stage._replace(position=snapshots, log_p=stage.log_p - log_volume)
        self.history.append(stability.summarise(seen, labels, self._columns))
        is_lost = torch.zeros_like(labels, dtype=torch.bool)
        if labels.any():
            at_peak = self._survey.is_peak[chains.origins]
            is_lost = negligible(stage, scale, chains.log_step, labels, at_peak, width)
        stability.refuse_runaway(plain, self.history, snapshots[-1, ~is_lost])
        is_lost = is_lost & (len(self.history) > 1)  # at first a chain may still be on its way
        self._look_for_steps()
        kept = labels[~is_lost].unique(return_inverse=True)[1]
        change = self._refit(stage, ~is_lost, kept.repeat_interleave(len(stage.log_p)))
        reached = torch.stack([kept, chains.origins[~is_lost]]).unique(dim=1)
        visits = torch.zeros(int(kept.max()) + 1).to(kept)
        visits.index_add_(0, reached[0], self._survey.visits[reached[1]])
        # A start that stopped short of a peak, and whose chains were lost, found no other mode.
        is_spent = ~self._survey.is_peak.index_fill(0, reached[1], True)
        visits[kept.mode().values] += self._survey.visits[is_spent].sum()
        self.geometry = replace(self.geometry, visits=visits.tolist())
        self._last_labels = labels if change < _STEADY_SCALE and not is_lost.any() else None
        if is_lost.any():
            chains.replace(is_lost)
        if change > _STEADY_SCALE and chains.is_smooth:
            chains.restart_step_sizes()
        is_steady = stability.is_steady(self.history, len(chains), bool(kept.any()))
        is_steady = is_steady and change < _STEADY_SCALE and not is_lost.any()
        return is_steady, stability.has_mixed(self.history[-1])

    def lengthen(self) -> None:
        self.length = min(_LONGEST, math.ceil(_GROWTH * self.length))
        most = _MOST_LEAPFROGS_AMONG_STEPS if self._has_steps else _MOST_LEAPFROGS
        self.most_leapfrogs = min(most, 2 * self.most_leapfrogs)

    def widen(self) -> None:
        now = self.geometry
        if self.chains.is_smooth and not self._has_steps and now.widest > _RIDGE_LENGTH:
            offsets = _centred(now.draws[:, : self.width], now.labels)
            scale = self._cheapest(widened(self._whole, offsets))
            self.geometry = replace(now, scale=scale, widest=_widest(scale.whiten(offsets)))

    def fit_modes(self, is_first: bool) -> None:
        if self.width:
            now = self.geometry
            points, old = now.draws[:, : self.width], None if is_first else now.modes
            if self._grads is None and self.is_rescaled:
                self._grads = self.target.state(now.draws, grad=True).grad
            modes = fit_modes(points, self._grads, now.labels, now.scale, old)
            self.geometry = replace(now, modes=modes)

    def weighing_stage(self) -> None:
        """Jumps carry the chains between modes, so that each is visited by its mass."""
        self.length = max(self.length, _FEWEST_JUMPS)
        mixture = Fitted(self.target, self.geometry).mixture
        stage = self._run(with_jumps=True)
        draws = by_chain(stage.position)
        labels = torch.zeros(len(draws), dtype=torch.long, device=draws.device)
        if mixture is not None:
            labels = mixture.log_parts(draws[:, : self.width]).argmax(0)
        else:
            self.geometry = replace(self.geometry, visits=[sum(self.geometry.visits)])
        self._refit(stage, torch.ones_like(stage.log_p[0], dtype=torch.bool), labels)
        self.fit_modes(is_first=False)

    @property
    def is_rescaled(self) -> bool:
        return self.target.reparameterisation.rescaling is not None

    @property
    def is_stuck(self) -> bool:
        return stability.is_stuck(self.history[-1])

    @property
    def may_rescale(self) -> bool:
        is_plain = self.chains.is_smooth and not self._has_steps and self.width == self.target.dim
        heavy = int((self.geometry.shares > _REAL_MODE).sum())
        has_modes = int(self._survey.is_peak.sum()) > 1 or heavy > 1 and not self.is_stuck
        return is_plain and self.width > 1 and not has_modes

    def rescale(self) -> bool:
        """Fit a map to the last stage's draws, and go on in its coordinates if it helps."""
        old, geometry, chains = self.target, self.geometry, self.chains
        plain, draws, _ = unrescaled(old, geometry.draws)
        last = old.reparameterisation.rescaling
        outer = draws[:0]
        if last is not None:
            outer = unrescaled(old, in_the_tails(old, geometry, last.columns, self._meter)).position
        has_mixed = stability.has_mixed(self.history[-1])
        work = Straightening(plain, last, self._whole, has_mixed, self._kick_seconds, self._meter)
        found = work.better_map(draws, outer)
        if found is None:
            return False
        target, draws = rescaled(plain, found.rescaling), found.rescaling.preimage(draws)
        positions = found.rescaling.preimage(unrescaled(old, chains.state.position).position)
        if not (draws.isfinite().all() and target.log_p(positions).isfinite().all()):
            return False
        self.target, self._whole = target, found.scale
        chains.move_to(target, positions)
        scale, self._grads = self._cheapest(found.scale), None
        widest = _widest(scale.whiten(found.points - found.points.mean(0)))
        self.geometry = replace(geometry, draws=draws, scale=scale, widest=widest)
        return True

    def recentre(self, names: list[str]) -> bool:
        """Change to the coordinates that suit the present draws. Says whether they differ."""
        target, geometry = self.target, self.geometry
        assert isinstance(target, ModelTarget)
        other = target.reparameterised(
            Reparameterisation(choose_centring(target, names, geometry.draws))
        )
        if other is target:
            return False
        positions = other.converted(target, self.chains.state.position)
        is_valid = positions.isfinite().all(1) & other.log_p(positions).isfinite()
        positions = batches.select(is_valid, positions, other.probes[:1])
        spread = positions.quantile(_ONE_SD_ABOVE, 0) - positions.quantile(_ONE_SD_BELOW, 0)
        self.begin(other, positions, self.chains.origins, (spread / 2).where(spread > 0, 1.0))
        return True
