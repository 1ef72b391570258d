"""Free coordinates for the support that a site has in one run of the model.

A chart is built afresh in every run, so a bound may depend on other latents.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch import distributions as td

from .scoring import Term, elementwise_support, is_plain_transformed, pad_right, peel

Shape = tuple[int, ...]
_ANGLES = (td.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_RADIAL_STIFFNESS = 8.0


class Chart(ABC):
    discrete = False
    exact = True  # every coordinate vector lands inside the support
    logarithmic = False  # a coordinate is the log or logit of one element

    def __init__(self, shape: Shape) -> None:
        self.shape = self.free_shape = shape

    @abstractmethod
    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        """The site's value, and the log density that the change of variables adds."""

    @abstractmethod
    def inverse(self, value: Tensor) -> Tensor: ...


class Identity(Chart):
    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        return free, None

    def inverse(self, value: Tensor) -> Tensor:
        return value


class Range(Chart):
    """Elementwise bounds, of which one may be None."""

    logarithmic = True

    def __init__(self, shape: Shape, lower: Any, upper: Any) -> None:
        super().__init__(shape)
        self.lower, self.upper = lower, upper

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        if self.upper is None:
            return self.lower + free.exp(), Term(free, [])
        if self.lower is None:
            return self.upper - free.exp(), Term(free, [])
        # The log of a negative width is NaN, which rejects bounds that have crossed.
        width = torch.as_tensor(self.upper - self.lower, dtype=free.dtype)
        log_slope = width.log() + free - 2 * torch.nn.functional.softplus(free, threshold=37)
        return self.lower + width * free.sigmoid(), Term(log_slope, [])

    def inverse(self, value: Tensor) -> Tensor:
        if self.upper is None:
            return (value - self.lower).log()
        if self.lower is None:
            return (self.upper - value).log()
        return (value - self.lower).log() - (self.upper - value).log()


class Bijection(Chart):
    def __init__(self, shape: Shape, transform: td.Transform) -> None:
        super().__init__(shape)
        self.transform = transform
        self.free_shape = tuple(transform.inverse_shape(torch.Size(shape)))

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        value = self.transform(free)
        return value, Term(self.transform.log_abs_det_jacobian(free, value), [])

    def inverse(self, value: Tensor) -> Tensor:
        return self.transform.inv(value)


class Pushed(Chart):
    """The chart of a base distribution, followed by a `TransformedDistribution`'s transforms."""

    def __init__(self, shape: Shape, base: Chart, transforms: list[td.Transform]) -> None:
        super().__init__(shape)
        self.base, self.transform = base, td.ComposeTransform(transforms)
        self.free_shape, self.exact = base.free_shape, False

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        inner, term = self.base.forward(free)
        value = self.transform(inner)
        log_slope = self.transform.log_abs_det_jacobian(inner, value).flatten()
        parts = [log_slope] if term is None else [log_slope, term.defined().flatten()]
        return value, Term(torch.cat(parts), [])

    def inverse(self, value: Tensor) -> Tensor:
        return self.base.inverse(self.transform.inv(value))


class Sphere(Chart):
    """A direction, as a point of the surrounding space whose radius has a law of its own."""

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        square = (free * free).sum(-1)
        radial = _RADIAL_STIFFNESS / 2 * (square.log() - square)
        return free / square.sqrt()[..., None], Term(radial, [])

    def inverse(self, value: Tensor) -> Tensor:
        return value


class Circle(Sphere):
    """An angle in (-pi, pi]. On the line its periodic density would be improper."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.free_shape = (*shape, 2)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        return torch.atan2(free[..., 1], free[..., 0]), super().forward(free)[1]

    def inverse(self, value: Tensor) -> Tensor:
        return torch.stack([value.cos(), value.sin()], -1)


class Triangle(Chart):
    """A Cholesky factor, one with a unit diagonal, or (`squared`) the matrix that it factors."""

    def __init__(self, shape: Shape, *, unit: bool = False, squared: bool = False) -> None:
        super().__init__(shape)
        self.unit, self.squared, self.order = unit, squared, shape[-1]
        self.rows, self.columns = torch.tril_indices(self.order, self.order, -1)
        self.free_shape = (*shape[:-2], len(self.rows) + (0 if unit else self.order))

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        below, order = len(self.rows), self.order
        log_diagonal = free.new_zeros(self.shape[:-1]) if self.unit else free[..., below:]
        zero = free.new_zeros(*self.shape[:-2], 1)
        places = torch.full((order, order), below + order)
        places[self.rows, self.columns] = torch.arange(below)
        places.diagonal().copy_(below + torch.arange(order))
        factor = torch.cat([free[..., :below], log_diagonal.exp(), zero], -1)[..., places]
        if not self.squared:
            return factor, Term(log_diagonal, [])
        powers = torch.arange(order + 1, 1, -1).to(free)
        return factor @ factor.mT, Term(powers * log_diagonal, [])

    def inverse(self, value: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(value) if self.squared else value
        below = factor[..., self.rows, self.columns]
        return below if self.unit else torch.cat([below, factor.diagonal(0, -2, -1).log()], -1)


class Either(Chart):
    """The chart of one of two distributions, by a mask."""

    exact = False

    def __init__(self, shape: Shape, mask: Tensor, chosen: Chart, otherwise: Chart) -> None:
        super().__init__(shape)
        self.mask, self.charts = mask, (chosen, otherwise)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        values, terms = zip(*(chart.forward(free) for chart in self.charts), strict=True)
        slopes = [free.new_zeros(()) if term is None else term.defined() for term in terms]
        return torch.where(self.mask, *values), Term(torch.where(self.mask, *slopes), [])

    def inverse(self, value: Tensor) -> Tensor:
        return torch.where(self.mask, *(chart.inverse(value) for chart in self.charts))


class Integers(Chart):
    """Whole numbers. One out of bounds is flagged, and the model sees the nearest bound."""

    discrete = True

    def __init__(self, shape: Shape, lower: Any = None, upper: Any = None) -> None:
        super().__init__(shape)
        self.lower = torch.as_tensor(-math.inf if lower is None else lower, dtype=torch.float64)
        self.upper = torch.as_tensor(math.inf if upper is None else upper, dtype=torch.float64)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        value = free.minimum(self.upper.to(free)).maximum(self.lower.to(free))
        return value, Term(free.new_zeros(()), [value == free])

    def inverse(self, value: Tensor) -> Tensor:
        return value


class OneHot(Integers):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, 0, shape[-1] - 1)
        self.free_shape = shape[:-1]

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        index, term = super().forward(free)
        return (index[..., None] == torch.arange(self.shape[-1]).to(index)).to(free), term

    def inverse(self, value: Tensor) -> Tensor:
        return value.argmax(-1).to(value)


class Counts(Integers):
    """Counts with a fixed total, as running sums: a step moves a count between neighbours."""

    def __init__(self, shape: Shape, total: Any) -> None:
        super().__init__(shape, 0, pad_right(total, 1))
        self.free_shape = (*shape[:-1], shape[-1] - 1)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        end = self.upper.to(free).expand(*self.shape[:-1], 1)
        counts = torch.cat([free, end], -1) - torch.cat([torch.zeros_like(end), free], -1)
        return counts.clamp(min=0), Term(free.new_zeros(()), [counts >= 0])

    def inverse(self, value: Tensor) -> Tensor:
        return value.cumsum(-1)[..., :-1]


def _finite_bound(bound: Any) -> Any:
    return None if isinstance(bound, float) and math.isinf(bound) else bound


def _chart_of_support(support: Any, shape: Shape) -> Chart:
    lower, upper = (_finite_bound(getattr(support, f"{s}_bound", None)) for s in ("lower", "upper"))
    if isinstance(support, type(constraints.boolean)):
        return Integers(shape, 0, 1)
    if isinstance(support, type(constraints.one_hot)):
        return OneHot(shape)
    if isinstance(support, constraints.multinomial):
        return Counts(shape, upper)
    if support.event_dim == 0 and (support.is_discrete or support is constraints.integer):
        return Integers(shape, lower, upper)
    if support.event_dim == 0 and (lower is not None or upper is not None):
        return Range(shape, lower, upper)
    if isinstance(support, type(constraints.real) | constraints.interval):
        return Identity(shape)
    if isinstance(support, type(constraints.sphere)):
        return Sphere(shape)
    if isinstance(support, type(constraints.lower_cholesky)):
        return Triangle(shape)
    if isinstance(support, type(constraints.unit_lower_cholesky)):
        return Triangle(shape, unit=True)
    if isinstance(
        support, type(constraints.positive_definite) | type(constraints.positive_semidefinite)
    ):
        return Triangle(shape, squared=True)
    if hasattr(support, "leaf_times"):  # coalescent times: ordered, and checked against the leaves
        chart = Bijection(shape, td.biject_to(constraints.ordered_vector))
        chart.exact = False
        return chart
    return Bijection(shape, td.biject_to(support))


def _chart_of_mixture(fn: Any, shape: Shape) -> Chart:
    """The chart of the smallest range that holds every component."""
    chart = chart_of(fn.component_distribution, shape)
    if isinstance(chart, Pushed | Either):
        chart = Identity(shape)
    axis = -1 - len(fn.event_shape)
    for side, extreme in (("lower", torch.amin), ("upper", torch.amax)):
        bound = getattr(chart, side, None)
        if isinstance(bound, Tensor) and bound.dim() >= -axis:
            setattr(chart, side, extreme(bound, axis))
    chart.exact = False
    return chart


def chart_of(fn: Any, shape: Shape) -> Chart:
    """Raises `NotImplementedError` for a support with no known coordinates."""
    base = peel(fn).base
    if isinstance(base, _ANGLES):
        return Circle(shape)
    if isinstance(base, td.MixtureSameFamily):
        return _chart_of_mixture(base, shape)
    if isinstance(base, dist.MaskedMixture):
        chosen, otherwise = (chart_of(part, shape) for part in (base.component1, base.component0))
        mask = pad_right(base.mask, len(base.event_shape))
        if isinstance(chosen, Integers) and isinstance(otherwise, Integers):
            lower = torch.where(mask, chosen.lower, otherwise.lower)
            return Integers(shape, lower, torch.where(mask, chosen.upper, otherwise.upper))
        if all(isinstance(chart, Identity | Range) for chart in (chosen, otherwise)):
            return Either(shape, mask, chosen, otherwise)
        return _chart_of_support(elementwise_support(base.component0), shape)
    if is_plain_transformed(base) and all(transform.bijective for transform in base.transforms):
        inner_shape = td.ComposeTransform(base.transforms).inverse_shape(torch.Size(shape))
        inner = chart_of(base.base_dist, tuple(inner_shape))
        if inner.discrete:
            raise NotImplementedError("a transformed discrete distribution")
        if not isinstance(inner, Identity) or not _lands_on_known_range(base):
            return Pushed(shape, inner, base.transforms)
    if base.support is None or constraints.is_dependent(base.support):
        raise NotImplementedError("no declared support")
    return _chart_of_support(elementwise_support(base), shape)


def _lands_on_known_range(fn: Any) -> bool:
    """Whether the transforms map the whole real line onto the support that `fn` declares."""
    unbounded = all(_is_real(transform.codomain) for transform in fn.transforms[:-1])
    return unbounded and all(_is_real(transform.domain) for transform in fn.transforms)


def _is_real(constraint: Any) -> bool:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return isinstance(constraint, type(constraints.real))
