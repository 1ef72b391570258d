"""A density of a flat vector, evaluated for a batch of chains."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base.layout import Layout
from ...base.randomness import seeded
from ...trace.batching.cost import Cost
from ...trace.recording.untraceable import Untraceable
from ..evaluation.audited import Audited
from ..evaluation.evaluators import Evaluator
from ..evaluation.native import ROUGH, native_form
from ..evaluation.one_chain import Names
from .reparameterisation import Reparameterisation
from .spread import Spread

_DIFFERENCE_STEPS = (1e-5, 1e-2, 1e-3, 1e-7)  # the likeliest to suit a coordinate's scale first
_SLOPE_RTOL, _SLOPE_ATOL = 0.02, 1e-3
_AGREEING_SHARE = 0.75  # of the differences, since some may straddle a kink
_GOLDEN_ANGLE = 2.4  # its multiples follow no short pattern


class State(NamedTuple):
    """A batch of chains, with what is known at their positions."""

    position: Tensor  # [n, d]
    log_p: Tensor  # [n]; -inf where the density is zero or undefined
    grad: Tensor | None = None  # [n, continuous coordinates]
    values: Tensor | None = None  # [n, sites]; None when they are the position itself

    @property
    def sites(self) -> Tensor:
        return self.position if self.values is None else self.values


class Reading(NamedTuple):
    """[n, p] values for a batch of chains. Some may be drawn afresh, given the chains' states."""

    draw: Tensor
    mean: Tensor | None = None  # given the state where that is known, and elsewhere the draw
    variance: Tensor | None = None  # about that mean

    @property
    def best(self) -> Tensor:
        return self.draw if self.mean is None else self.mean


class Target(ABC):
    """Continuous coordinates come first in the flat vector, and whole numbers after them."""

    evaluator: Evaluator
    coordinates: Layout  # of a position
    sites: Layout  # of `State.sites`: latent sites first, then deterministic ones
    latent: list[str]
    num_continuous: int
    probes: Tensor  # a few positions of positive density, where known
    noisy = False  # whether `log_p` is a random estimate, and so part of the state
    separate_values = False
    discrete_sites: tuple[str, ...] = ()
    is_summed_out = False  # whether sums have left no latent for the chains to move
    reparameterisation = Reparameterisation()
    plates: dict[str, list[str | None]] = {}  # by site, the plate along each dimension
    concerns: tuple[str, ...] = ()  # reasons to doubt that this is the density the user meant

    @property
    def dim(self) -> int:
        return self.coordinates.size

    @property
    def device(self) -> torch.device:
        return self.probes.device

    @property
    def method(self) -> str:
        return self.evaluator.method

    def _names(self, grad: bool) -> Names:
        names = ("log_p", "grad") if grad else ("log_p",)
        return (*names, "values") if self.separate_values else names

    def state(self, position: Tensor, grad: bool = False) -> State:
        log_p, *rest = self.evaluator(position, self._names(grad))
        return State(
            position,
            zero_if_undefined(log_p),
            rest[0].nan_to_num(0.0, 0.0, 0.0) if grad else None,
            rest[-1] if self.separate_values else None,
        )

    @property
    def path_examples(self) -> Tensor | None:
        """Of the user's own function."""
        return self.evaluator.path_examples

    @property
    def reader(self) -> Evaluator | None:
        """What `read` evaluates, if anything."""
        return None

    @property
    def averaged_columns(self) -> Tensor:
        """Of the sites, those whose conditional means `read` knows."""
        return torch.zeros(0, dtype=torch.long)

    def read(self, rows: Tensor) -> Reading:
        """The sites, from the `sites` of a state."""
        return Reading(rows)

    def log_p(self, position: Tensor) -> Tensor:
        return zero_if_undefined(self.evaluator(position, ("log_p",))[0])

    def gradient(self, position: Tensor) -> Tensor:
        """Zero where undefined. Any fixed function of the position keeps a move exact."""
        return self.evaluator(position, ("grad",))[0].nan_to_num(0.0, 0.0, 0.0)

    @property
    def has_native_form(self) -> bool:
        return native_form(self.evaluator.in_use, self._names(False)) is not None

    @property
    def has_rough_gradient(self) -> bool:
        return native_form(self.evaluator.in_use, ROUGH) is not None

    def rough_gradient(self, position: Tensor) -> Tensor:
        """In single precision, and by approximations where the engine runs."""
        if not self.has_rough_gradient:
            return self.gradient(position).float()
        return self.evaluator(position.float(), ROUGH)[0].nan_to_num(0.0, 0.0, 0.0)

    def gradient_cost(self, rough: bool) -> Cost:
        return self.evaluator.cost(ROUGH if rough and self.has_rough_gradient else ("grad",))

    def is_one_kernel(self, grad: bool = False) -> bool:
        """Whether `state` is native code throughout, and so can be part of a fused transition."""
        return not self.noisy and self.evaluator.is_one_kernel(self._names(grad))

    def cost(self, grad: bool = False) -> Cost:
        return self.evaluator.cost(self._names(grad))

    @cached_property
    def has_gradient(self) -> bool:
        """Whether autograd sees the whole density, judged by finite differences."""
        width = self.num_continuous
        if self.noisy or width == 0:
            return False
        try:
            log_p, grad, *_ = self.evaluator(self.probes[:8], self._names(True))
            if grad[log_p.isfinite()].isnan().any() and isinstance(self.evaluator, Audited):
                self.evaluator.drop_undefined_slopes()
                log_p, grad, *_ = self.evaluator(self.probes[:8], self._names(True))
        except (Exception, Untraceable):  # no derivative; any fault of the user's shows without it
            return False
        # At a draw from a vague prior, values have rounded and differences are noise.
        best = zero_if_undefined(log_p).argsort(descending=True)[:3]
        points, grad = self.probes[best], grad[best]
        # One direction along the gradient's largest parts, one along its smallest.
        wave = torch.arange(width).to(grad).mul(_GOLDEN_ANGLE).cos()
        signs = wave.sign() + wave  # irregular, and near zero for no coordinate
        spread = (grad.abs() + 1).reciprocal()
        directions = torch.cat(
            [signs.expand_as(grad), spread * signs, spread * signs.flip(0).abs()]
        )
        directions = directions / directions.norm(dim=1, keepdim=True)
        slopes = (grad.repeat(3, 1) * directions).sum(1)
        moves = torch.nn.functional.pad(directions, (0, self.dim - width))
        agreed = judged = torch.zeros_like(slopes, dtype=torch.bool)
        for step in _DIFFERENCE_STEPS:
            ends = self.log_p(points.repeat(6, 1) + step * torch.cat([moves, -moves]))
            measured = (ends[: len(moves)] - ends[len(moves) :]) / (2 * step)
            judged = judged | measured.isfinite()
            agreed = agreed | (
                (measured - slopes).abs() <= _SLOPE_RTOL * slopes.abs() + _SLOPE_ATOL
            )
            if agreed.all():
                break
        return bool(judged.any() and agreed.sum() >= _AGREEING_SHARE * judged.sum())

    def unconstrain(self, sites: Mapping[str, Any], count: int, argument: str) -> Tensor:
        """Positions from `count` values of each latent site."""
        flat = checked_join(self.sites.only(self.latent), sites, count, argument, self.probes)
        return self.positions_of(flat)

    def positions_of(self, latent_values: Tensor) -> Tensor:
        return latent_values

    @abstractmethod
    def spread(self) -> Spread:
        """From fresh random numbers."""

    def reparameterised(self, how: Reparameterisation) -> "Target":
        """The same posterior with that centring, which only a model has. See also `rescaled`."""
        return self

    def preferred(self, positions: Tensor) -> Tensor:
        """The same points under the labelling that the chains keep to, if there is one."""
        return positions

    def placeholders(self) -> dict[str, Tensor]:
        """For each site with padding, which of its elements mean nothing."""
        return {}

    def fingerprint(self) -> bytes:
        """Changes when the data or closures behind the density do."""
        with seeded(0):
            return self.evaluator.fingerprint(self.probes[0])

    @property
    def is_guarded(self) -> bool:
        """Whether the density is lowered wherever it is rounding noise."""
        return isinstance(self.evaluator, Audited) and self.evaluator.is_guarded

    def guard(self) -> None:
        if isinstance(self.evaluator, Audited):
            self.evaluator.guard()

    def noise(self, points: Tensor) -> Tensor:
        """By point, a bound on what rounding adds to the log density, in nats."""
        if isinstance(self.evaluator, Audited) and not self.noisy:
            return self.evaluator.noise(points)
        return torch.zeros_like(points[:, 0])

    def noisiest_site(self, point: Tensor) -> str | None:
        return None

    def audit(self, points: Tensor) -> None:  # noqa: B027
        """Check a fast evaluator against the plain function at `points`."""


def zero_if_undefined(log_p: Tensor) -> Tensor:
    """The one rule by which NaN, or an infinite density, rejects a proposal."""
    return log_p.nan_to_num(-math.inf, -math.inf, -math.inf)


def checked_join(layout: Layout, sites: Any, count: int, argument: str, like: Tensor) -> Tensor:
    if not isinstance(sites, Mapping) or set(sites) != set(layout.shapes):
        found = sorted(sites) if isinstance(sites, Mapping) else type(sites).__name__
        raise ValueError(
            f"{argument} must give a dict of the sites {[*layout.shapes]}, got {found}"
        )
    tensors = {name: torch.as_tensor(value).detach() for name, value in sites.items()}
    for name, shape in layout.shapes.items():
        if tensors[name].shape != (count, *shape):
            raise ValueError(
                f"{argument} gave shape {[*tensors[name].shape]} for site {name!r}; "
                f"expected {[count, *shape]}, the site's shape after one entry per chain"
            )
    return layout.join(tensors, like, (count,))
