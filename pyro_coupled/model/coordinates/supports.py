"""Which chart a distribution gets. A declared support is not always the true one."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch import distributions as td

from ..scoring.wrappers import (
    elementwise_support,
    flat_transforms,
    is_plain_transformed,
    is_real,
    pad_right,
    peel,
    scores_like,
    unrejected,
)
from .charts import (
    Ascending,
    Atom,
    Bijection,
    Chart,
    Circle,
    Either,
    Identity,
    OpenRange,
    PositiveOrdered,
    Pushed,
    Range,
    Shape,
    Simplex,
    Sphere,
    Triangle,
)
from .lattices import Counts, Integers, OneHot

_ANGLES = (td.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
# Their inverses lose the tails to rounding or clamping.
_SATURATING = (td.SigmoidTransform, td.TanhTransform, td.StickBreakingTransform)


def _finite_bound(bound: Any) -> Any:
    return None if isinstance(bound, float) and math.isinf(bound) else bound


def _is(support: Any, *examples: Any) -> bool:
    return isinstance(support, tuple(map(type, examples)))


def _chart_of_support(fn: Any, shape: Shape) -> Chart:
    support = elementwise_support(fn)
    lower, upper = (_finite_bound(getattr(support, f"{s}_bound", None)) for s in ("lower", "upper"))
    if _is(support, constraints.boolean):
        return Integers(shape, 0, 1)
    if _is(support, constraints.one_hot):
        return OneHot(shape)
    if isinstance(support, constraints.multinomial):
        return Counts(shape, upper)
    if isinstance(fn, dist.DirichletMultinomial):
        return Counts(shape, fn.total_count)
    if support.event_dim == 0 and support.is_discrete:
        return Integers(shape, lower, upper)
    if support.event_dim == 0 and (lower is not None or upper is not None):
        numbers = not isinstance(lower, Tensor) and not isinstance(upper, Tensor)
        finite = numbers or isinstance(fn, td.Uniform | td.Pareto | dist.AffineBeta)
        return (Range if finite else OpenRange)(shape, lower, upper)
    if is_real(support) or isinstance(support, constraints.interval):
        return Identity(shape)
    if _is(support, constraints.simplex):
        return Simplex(shape)
    if _is(support, constraints.positive_ordered_vector):
        return PositiveOrdered(shape)
    if _is(support, constraints.sphere):
        return Sphere(shape)
    if _is(support, constraints.lower_cholesky):
        return Triangle(shape)
    if _is(support, constraints.unit_lower_cholesky):
        return Triangle(shape, unit=True)
    if _is(support, constraints.positive_definite, constraints.positive_semidefinite):
        return Triangle(shape, squared=True)
    if hasattr(support, "leaf_times"):  # two lineages must exist before any can coalesce
        return Ascending(shape, support.leaf_times.sort(-1).values[..., -2])
    return Bijection(shape, td.biject_to(support))


def _chart_of_mixture(fn: Any, shape: Shape) -> Chart:
    """The chart of the smallest range that holds every component."""
    parts = fn.component_distribution
    chart = chart_of(parts, (*parts.batch_shape, *parts.event_shape))
    if isinstance(chart, Atom) or isinstance(chart, Either) and chart.has_atom:
        raise NotImplementedError("a mixture of point masses")
    if not isinstance(chart, Pushed | Either):
        chart = chart_of(parts, shape)
    elif chart.free_shape == chart.shape:
        chart = Identity(shape)
    else:
        raise NotImplementedError("a mixture of transformed distributions")
    axis = -1 - len(fn.event_shape)
    for side, extreme in (("lower", torch.amin), ("upper", torch.amax)):
        bound = getattr(chart, side, None)
        if isinstance(bound, Tensor) and bound.dim() >= -axis:
            setattr(chart, side, extreme(bound, axis))
    chart.exact = False
    return chart


def _chart_of_masked_mixture(fn: Any, shape: Shape) -> Chart:
    charts = chosen, otherwise = [chart_of(part, shape) for part in (fn.component1, fn.component0)]
    mask = pad_right(fn.mask, len(fn.event_shape))
    if type(chosen) is Integers and type(otherwise) is Integers:
        lower = torch.where(mask, chosen.lower, otherwise.lower)
        return Integers(shape, lower, torch.where(mask, chosen.upper, otherwise.upper))
    elementwise = (Identity, Range, Atom, Either) + (() if fn.event_shape else (Pushed,))
    if all(isinstance(chart, elementwise) and chart.free_shape == shape for chart in charts):
        return Either(shape, mask, chosen, otherwise)
    supports = [elementwise_support(part) for part in (fn.component1, fn.component0)]
    if type(chosen) is type(otherwise) and supports[0] is supports[1]:
        if not isinstance(chosen, Pushed | Counts):
            return chosen
    raise NotImplementedError("its two components lie in spaces of different kinds")


def _chart_of_transformed(fn: Any, shape: Shape) -> Chart | None:
    """The base's chart pushed forward, or None where the declared support serves as well."""
    transforms = flat_transforms(fn.transforms)
    saturates = any(isinstance(transform, _SATURATING) for transform in transforms)
    if not all(transform.bijective for transform in transforms):
        return None
    if not saturates and not is_plain_transformed(fn):
        return None
    inner_shape = td.ComposeTransform(transforms).inverse_shape(torch.Size(shape))
    inner = chart_of(fn.base_dist, tuple(inner_shape))
    if inner.discrete or isinstance(inner, Atom) or isinstance(inner, Either) and inner.has_atom:
        raise NotImplementedError("a transformed discrete distribution")
    unbounded = all(is_real(transform.codomain) for transform in transforms[:-1])
    unbounded &= all(is_real(transform.domain) for transform in transforms)
    if isinstance(inner, Identity) and inner.exact and unbounded and not saturates:
        return None
    return Pushed(shape, inner, transforms, len(fn.event_shape))


def chart_of(fn: Any, shape: Shape) -> Chart:
    """Raises `NotImplementedError` for a support with no known coordinates."""
    base = peel(fn).base
    if isinstance(base, _ANGLES):
        return Circle(shape)
    if isinstance(base, dist.Delta):
        return Atom(shape, base.v)
    if isinstance(base, dist.GaussianScaleMixture):
        return Identity(shape)
    if isinstance(base, td.MixtureSameFamily):
        return _chart_of_mixture(base, shape)
    if isinstance(base, dist.MaskedMixture):
        return _chart_of_masked_mixture(base, shape)
    if isinstance(base, dist.Empirical | dist.SpanningTree):
        raise NotImplementedError("its values are only some of those that it declares")
    if scores_like(base, td.TransformedDistribution):
        if chart := _chart_of_transformed(base, shape):
            return chart
    if unrejected(base) is not base and type(base).support is dist.Rejector.support:
        return _chart_of_support(peel(unrejected(base)).base, shape)
    if base.support is None or constraints.is_dependent(base.support):
        raise NotImplementedError("no declared support")
    if isinstance(base, dist.ZeroInflatedDistribution) and not base.support.is_discrete:
        raise NotImplementedError("it mixes a point mass with a density")
    return _chart_of_support(base, shape)
