"""Seeing through the wrappers that Pyro and torch put round a distribution."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td


class Peeled(NamedTuple):
    """A distribution without its `to_event`, `expand` and `mask` wrappers."""

    base: Any
    shape: torch.Size  # the batch shape that the wrappers give to `base`
    mask: Tensor | bool


def scores_like(fn: Any, kind: Any) -> bool:
    """Whether `fn` has the density of `kind`, which a subclass may have replaced."""
    log_prob = type(fn).log_prob
    return getattr(log_prob, "replaces", log_prob) is kind.log_prob  # see `families`


def pad_right(tensor: Any, dims: int) -> Any:
    return tensor[(..., *[None] * dims)] if isinstance(tensor, Tensor) and dims else tensor


def peel(fn: Any, mask: Tensor | bool | None = None) -> Peeled:
    shape, active = fn.batch_shape, True if mask is None else mask
    while True:
        if scores_like(fn, td.Independent):
            shape += fn.event_shape[: fn.reinterpreted_batch_ndims]
            active = pad_right(active, fn.reinterpreted_batch_ndims)
        elif scores_like(fn, dist.MaskedDistribution):
            active = False if active is False or fn._mask is False else active & fn._mask
        elif not scores_like(fn, ExpandedDistribution):
            return Peeled(fn, shape, active)
        fn = fn.base_dist


def unrejected(fn: Any) -> Any:
    """A `Rejector`'s proposal, which covers its support and never loops to draw; or else `fn`."""
    base = peel(fn).base
    has_proposal = isinstance(base, dist.Rejector) and isinstance(base.propose, td.Distribution)
    return base.propose if has_proposal else fn


def floating_dtype(fn: Any) -> torch.dtype:
    for item in vars(fn).values():
        if isinstance(item, td.Distribution):
            return floating_dtype(item)
        if isinstance(item, Tensor) and item.is_floating_point():
            return item.dtype
    return torch.get_default_dtype()


def is_plain_transformed(fn: Any) -> bool:
    """Whether `fn` declares its last transform's range, which may exceed its true support."""
    return (
        scores_like(fn, td.TransformedDistribution)
        and type(fn).support is td.TransformedDistribution.support
    )


def flat_transforms(transforms: Iterable[td.Transform]) -> list[td.Transform]:
    flat = []
    for transform in transforms:
        if isinstance(transform, td.ComposeTransform):
            flat += flat_transforms(transform.parts)
        elif isinstance(transform, td.IndependentTransform):
            dims = transform.reinterpreted_batch_ndims
            inner = flat_transforms([transform.base_transform])
            elementwise = all(t.domain.event_dim == t.codomain.event_dim == 0 for t in inner)
            flat += inner if elementwise or not dims else [transform]
        else:
            flat.append(transform)
    return flat


def elementwise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def elementwise_support(fn: Any) -> Any:
    return elementwise(fn.support)


def is_real(constraint: Any) -> bool:
    return isinstance(elementwise(constraint), type(constraints.real))
