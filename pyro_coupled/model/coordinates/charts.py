"""Free coordinates for the support that a site has in one run of the model.

A chart is built afresh in every run, so a bound may depend on other latents.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import pad, softplus

from ..scoring.families import beta_from_logs, dirichlet_from_logs, gamma_from_log
from ..scoring.flags import SCALAR_RANGES
from ..scoring.terms import Term, score
from ..scoring.wrappers import elementwise, peel, scores_like

Shape = tuple[int, ...]
_RADIAL_STIFFNESS = 8.0


def _log_sigmoids(free: Tensor) -> tuple[Tensor, Tensor]:
    """log p and log(1 - p) at p = sigmoid(free), however near p is to either end."""
    log_complement = -softplus(free, threshold=37)
    return free + log_complement, log_complement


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

    @classmethod
    def from_pyro(cls, free: Tensor) -> Tensor:
        """These coordinates, from the unconstrained value that Pyro's own kernels would use."""
        return free

    def log_prob(self, fn: Any, free: Tensor) -> Tensor | None:
        """The density of `fn`, where the coordinates hold digits that the value has lost.

        Beta(0.1, 0.1) has 1% of its mass on values that round to 1 in double precision.
        """
        return None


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
        log_slope = width.log() + torch.add(*_log_sigmoids(free))
        return self.lower + width * free.sigmoid(), Term(log_slope, [])

    def inverse(self, value: Tensor) -> Tensor:
        if self.upper is None:
            return (value - self.lower).log()
        if self.lower is None:
            return (self.upper - value).log()
        return (value - self.lower).log() - (self.upper - value).log()

    def log_prob(self, fn: Any, free: Tensor) -> Tensor | None:
        if scores_like(fn, td.Beta) and fn.support is td.Beta.support:
            return beta_from_logs(fn, *_log_sigmoids(free.double())).to(free.dtype)
        if scores_like(fn, td.Gamma) and fn.support is td.Gamma.support:
            return gamma_from_log(fn, free.double()).to(free.dtype)
        return None


class OpenRange(Range):
    """Bounds given as tensors, some of whose elements may be infinite."""

    def _cases(self, like: Tensor) -> Chart:
        lower = torch.as_tensor(-math.inf if self.lower is None else self.lower).to(like)
        upper = torch.as_tensor(math.inf if self.upper is None else self.upper).to(like)
        no_lower, no_upper, shape = lower == -math.inf, upper == math.inf, self.shape
        lower = torch.where(no_lower, torch.where(no_upper, 0.0, upper - 1), lower)
        upper = torch.where(no_upper, lower + 1, upper)
        above = Either(shape, no_upper, Range(shape, lower, None), Range(shape, lower, upper))
        below = Either(shape, no_upper, Identity(shape), Range(shape, None, upper))
        return Either(shape, no_lower, below, above)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        return self._cases(free).forward(free)

    def inverse(self, value: Tensor) -> Tensor:
        return self._cases(value).inverse(value)


class Simplex(Chart):
    """Torch's stick-breaking coordinates, worked in logs: its own transform clamps them."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.free_shape = (*shape[:-1], shape[-1] - 1)

    def _offset(self, like: Tensor) -> Tensor:
        return torch.arange(self.shape[-1] - 1, 0, -1).to(like).log()

    def logs(self, free: Tensor) -> Tensor:
        broken, left = _log_sigmoids(free - self._offset(free))
        return pad(broken, (0, 1)) + pad(left.cumsum(-1), (1, 0))

    def from_logs(self, logs: Tensor) -> Tensor:
        places = torch.arange(self.shape[-1], device=logs.device)
        after = torch.where(places > places[:-1, None], logs[..., None, :], -1e30).logsumexp(-1)
        return logs[..., :-1] - after + self._offset(logs)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        logs = self.logs(free)
        return logs.exp(), Term(logs.sum(-1), [])

    def inverse(self, value: Tensor) -> Tensor:
        after = value.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        return value[..., :-1].log() - after.log() + self._offset(value)

    def log_prob(self, fn: Any, free: Tensor) -> Tensor | None:
        if not scores_like(fn, td.Dirichlet):
            return None
        return dirichlet_from_logs(fn, self.logs(free.double())).to(free.dtype)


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


class Ascending(Chart):
    """Ordered times, the last of which is before `upper`."""

    exact = False

    def __init__(self, shape: Shape, upper: Tensor) -> None:
        super().__init__(shape)
        self.upper = upper[..., None]

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        return self.upper - free.exp().flip(-1).cumsum(-1).flip(-1), Term(free.sum(-1), [])

    def inverse(self, value: Tensor) -> Tensor:
        return value.diff(append=self.upper.to(value).expand(*self.shape[:-1], 1)).log()


class PositiveOrdered(Chart):
    """Log gaps. Pyro's coordinates, the gaps between logs, bend sharply when the first is small."""

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        return free.exp().cumsum(-1), Term(free.sum(-1), [])

    def inverse(self, value: Tensor) -> Tensor:
        return value.diff(prepend=torch.zeros_like(value[..., :1])).log()

    @classmethod
    def from_pyro(cls, free: Tensor) -> Tensor:
        return cls(()).inverse(td.biject_to(constraints.positive_ordered_vector)(free))


class Pushed(Chart):
    """The chart of a base distribution, followed by a `TransformedDistribution`'s transforms."""

    def __init__(
        self, shape: Shape, base: Chart, transforms: list[td.Transform], event_dim: int
    ) -> None:
        super().__init__(shape)
        self.base, self.transforms, self.rank = base, transforms, len(shape) - event_dim
        self.free_shape = base.free_shape

    def _by_event(self, terms: Tensor) -> Tensor:
        return terms.flatten(self.rank).sum(-1) if terms.dim() > self.rank else terms

    def _push(self, value: Tensor) -> tuple[Tensor, Tensor]:
        total = value.new_zeros(self.shape[: self.rank])
        for transform in self.transforms:
            inner, value = value, transform(value)
            log_slope = transform.log_abs_det_jacobian(inner, value)
            if isinstance(domain := elementwise(transform.domain), SCALAR_RANGES):
                total = total + self._by_event(torch.where(domain.check(inner), 0.0, math.nan))
            total = total + self._by_event(log_slope)
        return value, total

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        inner, term = self.base.forward(free)
        value, total = self._push(inner)
        return value, Term(total if term is None else total + self._by_event(term.defined()), [])

    def inverse(self, value: Tensor) -> Tensor:
        for transform in reversed(self.transforms):
            value = transform.inv(value)
        return self.base.inverse(value)

    def log_prob(self, fn: Any, free: Tensor) -> Tensor | None:
        if not scores_like(fn, td.TransformedDistribution):
            return None
        inner, peeled = self.base.forward(free)[0], peel(fn.base_dist)
        known = self.base.log_prob(peeled.base, free)
        term = score(peeled, inner, inside=self.base.exact, known=known)
        return self._by_event(term.defined()) - self._push(inner)[1]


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
        return self.from_pyro(value)

    @classmethod
    def from_pyro(cls, free: Tensor) -> Tensor:
        return torch.stack([free.cos(), free.sin()], -1)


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
            return factor, Term(log_diagonal.sum(-1), [])
        powers = torch.arange(order + 1, 1, -1).to(free)
        return factor @ factor.mT, Term((powers * log_diagonal).sum(-1), [])

    def inverse(self, value: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(value) if self.squared else value
        below = factor[..., self.rows, self.columns]
        return below if self.unit else torch.cat([below, factor.diagonal(0, -2, -1).log()], -1)


class Atom(Chart):
    """A point mass inside a mixture. The idle coordinate gets a standard normal law."""

    def __init__(self, shape: Shape, point: Tensor) -> None:
        super().__init__(shape)
        self.point = point

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        return self.point.expand(self.shape), Term(-(free * free + math.log(math.tau)) / 2, [])

    def inverse(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)


class Either(Chart):
    """The chart of one of two distributions, by a mask."""

    exact = False

    def __init__(self, shape: Shape, mask: Tensor, chosen: Chart, otherwise: Chart) -> None:
        super().__init__(shape)
        self.mask, self.charts = mask, (chosen, otherwise)
        self.has_atom: bool = any(
            isinstance(c, Atom) or getattr(c, "has_atom", 0) for c in self.charts
        )

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        (first, one), (second, other) = (chart.forward(free) for chart in self.charts)
        chosen, otherwise = (free.new_zeros(()) if t is None else t.defined() for t in (one, other))
        log_slope = torch.where(self.mask, chosen, otherwise)
        return torch.where(self.mask, first, second), Term(log_slope, [])

    def inverse(self, value: Tensor) -> Tensor:
        chosen, otherwise = (chart.inverse(value) for chart in self.charts)
        return torch.where(self.mask, chosen, otherwise)
