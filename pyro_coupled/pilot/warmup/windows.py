"""What one window of the warm-up hands to the next, and the two kinds of window."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.targets.model import ModelTarget
from ...model.targets.rescaled import unrescaled
from ...model.targets.target import Target
from ..fisher import Fisher
from ..geometry import Fitted, Geometry
from ..meter import Meter
from ..modes import Modes, fit_modes
from ..search.survey import Survey
from ..structure import find_structure
from .chains import Chains, Snapshots, Window
from .compression import compression_of
from .linkage import SingleLinkage
from .r_hat import SplitRHat
from .runaway import refuse_runaway
from .transform import Transform
from .walls import has_steps_nearby

_FIRST_LENGTH, _GROWTH, _LONGEST = 8, 1.5, 2000  # in transitions
_WALK_STEPS_PER_COORDINATE, _FEWEST_JUMPS = 4, 16
_FIRST_LEAPFROGS, _MOST_LEAPFROGS, _MOST_LEAPFROGS_AMONG_STEPS = 8, 256, 16
_DURATION_PER_SD = 1.5  # about a quarter period of the widest direction
_EASY_LEVELS = 3  # chains that have not settled by then are diffusing, and need longer trajectories
_SUSPECT_STEP, _SUSPECT_WALLS = 0.06, 0.05  # a step size, and a share of trajectories
_MOST_WALKED = 8  # coordinates; among steps and walls, a walk does better than HMC in so few
_CALM = 2.0  # the factor by which a size may change in a window


def _centred(rows: Tensor, groups: Tensor) -> Tensor:
    rows, counts = rows - rows[0], groups.bincount().clamp(min=1)[:, None]
    sums = rows.new_zeros(len(counts), rows.shape[1]).index_add(0, groups, rows)
    return rows - (sums / counts)[groups]


class Draws(NamedTuple):
    """Of the last window, ordered by chain."""

    points: Tensor
    grads: Tensor | None  # unless they would mislead
    labels: Tensor
    visits: list[int]
    leapfrogs: float = 0.0
    divergence_rate: float = 0.0

    def offsets(self, width: int) -> Tensor:
        return _centred(self.points[:, :width], self.labels)


def _by_chain(snapshots: Tensor) -> Tensor:
    return snapshots.transpose(0, 1).flatten(0, 1)


def _structure(target: Target, points: Tensor) -> dict[str, Tensor] | None:
    if not isinstance(target, ModelTarget) or target.num_continuous == target.dim:
        return None
    return find_structure(target, points[torch.randperm(len(points))[:4]])


@dataclass(frozen=True)
class Warmup:
    chains: Chains
    transform: Transform
    linkage: SingleLinkage
    r_hat: SplitRHat
    draws: Draws
    structure: dict[str, Tensor] | None
    modes: Modes | None = None
    level: int = 0  # how often the windows have been lengthened
    is_calm: bool = False  # whether the last window left the scale and the chains much as they were
    is_among_steps: bool = False  # where gradients say nothing of the posterior's width

    @classmethod
    def init(
        cls, target: Target, positions: Tensor, origins: Tensor, root: Tensor, survey: Survey
    ) -> "Warmup":
        by_hmc = target.has_gradient
        return cls(
            Chains.at(target, positions, origins, by_hmc),
            Transform.of(target, Fisher(Fisher.init(root).whole.to(positions)), by_hmc),
            SingleLinkage.init(survey),
            SplitRHat.init(target),
            Draws(positions, None, torch.zeros_like(origins), []),
            _structure(target, positions),
        )

    @property
    def target(self) -> Target:
        return self.transform.target

    @property
    def is_smooth(self) -> bool:
        return self.chains.by_hmc and not self.is_among_steps

    @property
    def geometry(self) -> Geometry:
        draws, transform = self.draws, self.transform
        return Geometry(
            draws.points,
            draws.labels,
            transform.scale,
            self.chains.step.final(),
            self.modes,
            self.structure,
            transform.widest,
            draws.divergence_rate,
            visits=draws.visits,
        )

    def has_settled(self, meter: Meter) -> bool:
        if not self.is_calm:
            return False
        found = self.r_hat.final()
        return found.is_steady and found.between < meter.limits.warmup.mixed

    @property
    def _window(self) -> Window:
        length, width = _FIRST_LENGTH, self.target.num_continuous
        if width and not self.chains.by_hmc:
            length = 2 * length + _WALK_STEPS_PER_COORDINATE * width
        most = _MOST_LEAPFROGS_AMONG_STEPS if self.is_among_steps else _MOST_LEAPFROGS
        return Window(
            min(_LONGEST, math.ceil(length * _GROWTH**self.level)),
            _DURATION_PER_SD * self.transform.widest * _GROWTH ** max(0, self.level - _EASY_LEVELS),
            min(most, _FIRST_LEAPFROGS * 2**self.level),
        )

    def _minding_steps(self, seen: Snapshots, meter: Meter) -> "Warmup":
        """No step size gets a trajectory over a step, so they are kept short, or given up."""
        chains, failures = self.chains, seen.wall_rate + seen.divergence_rate
        is_hindered = chains.step.final() < _SUSPECT_STEP or failures > _SUSPECT_WALLS
        position, scale = chains.state.position, self.transform.scale
        # The far end of a long tail looks like a wall, until a map has compressed it.
        awaits_map = self.level <= _EASY_LEVELS and compression_of(self.target, position, None)
        if not self.is_smooth or not is_hindered or awaits_map:
            return self
        if not has_steps_nearby(self.target, position, scale, meter):
            return self
        if self.target.num_continuous <= _MOST_WALKED:
            chains = Chains.at(self.target, position, chains.origins, by_hmc=False)
        return replace(self, chains=chains, is_among_steps=True)

    def _fitted_to(
        self, seen: Snapshots, is_kept: Tensor, labels: Tensor, visits: list[int]
    ) -> tuple["Warmup", float]:
        """To the kept chains, whose draws have `labels`. And by what factor a size has changed."""
        width, points = self.target.num_continuous, _by_chain(seen.position[:, is_kept])
        grads = None
        if seen.grad is not None and self.is_smooth:
            grads = _by_chain(seen.grad[:, is_kept])
        draws = Draws(points, grads, labels, visits, seen.leapfrogs, seen.divergence_rate)
        transform, change = self.transform, 1.0
        if width < self.target.dim:
            # An integer walk widens more slowly than a fitted scale does, so growth counts more.
            new, old = (1 + rows[:, width:].std(0) for rows in (points, self.draws.points))
            change = float((new / old).max()) ** 3
        if width:
            slopes = None if grads is None else _centred(grads, labels)
            transform = transform.refitted(draws.offsets(width), slopes, self.chains.by_hmc)
            change = max(change, transform.change_from(self.transform))
        return replace(self, draws=draws, transform=transform), change

    def after_local_moves(self, meter: Meter) -> "Warmup":
        """Without jumps each chain keeps to its mode, and so shows which modes there are."""
        scale, sweep = self.transform.scale, Fitted(self.target, self.geometry).sweep
        chains, seen = self.chains.run(self._window, scale, sweep, meter)
        plain, positions, log_volume = unrescaled(self.target, seen.position)
        linkage = self.linkage.update(chains, seen, positions, scale, self.is_calm)
        assert linkage.labels is not None and linkage.is_lost is not None
        unmapped = seen._replace(position=positions, log_p=seen.log_p - log_volume)
        r_hat = self.r_hat.update(unmapped, linkage.labels)
        refuse_runaway(plain, r_hat, positions[-1, ~linkage.is_lost])
        is_lost = linkage.is_lost & bool(self.r_hat.history)  # at first a chain may be on its way
        modes, visits = linkage.final(chains.origins, ~is_lost)
        warm = replace(self, chains=chains, linkage=linkage, r_hat=r_hat)
        labels = modes.repeat_interleave(len(seen.log_p))
        warm, change = warm._minding_steps(seen, meter)._fitted_to(seen, ~is_lost, labels, visits)
        chains = warm.chains.without(is_lost) if is_lost.any() else warm.chains
        if change > _CALM and chains.by_hmc:
            chains = chains.with_first_steps()
        return replace(warm, chains=chains, is_calm=change < _CALM and not is_lost.any())

    def with_jumps(self) -> "Warmup":
        """With a Gaussian for each mode, and the structure of any discrete coordinates anew."""
        draws, width, modes = self.draws, self.target.num_continuous, None
        if width:
            points, scale = draws.points[:, :width], self.transform.scale
            modes = fit_modes(points, draws.grads, draws.labels, scale, self.modes)
        structure = self.structure if self.modes else _structure(self.target, draws.points)
        return replace(self, modes=modes, structure=structure)

    def after_jumps(self, meter: Meter) -> "Warmup":
        """Jumps carry the chains between modes, so that each is visited by its mass."""
        fitted, window = Fitted(self.target, self.geometry), self._window
        window = window._replace(length=max(window.length, _FEWEST_JUMPS))
        others = [*fitted.sweep, *fitted.jump]
        chains, seen = self.chains.run(window, self.transform.scale, others, meter)
        points, visits = _by_chain(seen.position), self.draws.visits
        if fitted.mixture is None:
            labels, visits = torch.zeros_like(points[:, 0], dtype=torch.long), [sum(visits)]
        else:
            labels = fitted.mixture.log_parts(points[:, : self.target.num_continuous]).argmax(0)
        r_hat = self.r_hat.update(seen, torch.zeros_like(chains.origins))
        warm = replace(self, chains=chains, r_hat=r_hat)
        warm, change = warm._fitted_to(seen, chains.origins >= 0, labels, visits)
        return replace(warm, is_calm=change < _CALM).with_jumps()
