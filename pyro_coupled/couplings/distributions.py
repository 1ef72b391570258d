"""Maximal couplings of torch distributions and of finite laws."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..base.arguments import check_count
from ..base.randomness import uniform_like
from ..model.scoring.terms import unvalidated
from .maximal import maximal
from .proposals.members import Members, parameter_names
from .proposals.torch_laws import base_measure, recast


def maximal_coupling(
    p: Distribution, q: Distribution, sample_shape: Sequence[int] = ()
) -> tuple[Tensor, Tensor]:
    """Draw X ~ ``p`` and Y ~ ``q``, equal with the highest possible probability, 1 - TV(p, q).

    Each member of the broadcast batch is coupled on its own, with independent residuals.

    >>> from torch.distributions import Normal
    >>> x, y = maximal_coupling(Normal(0.0, 1.0), Normal(0.0, 1.0), [5])
    >>> bool((x == y).all())
    True
    """
    for name, distribution in (("p", p), ("q", q)):
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"{name} must be a torch distribution, got {type(distribution).__name__}"
            )
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"p and q must share an event shape: {[*p.event_shape]}, {[*q.event_shape]}"
        )
    if base_measure(p) != base_measure(q):
        raise ValueError(
            f"p is {base_measure(p)} and q is {base_measure(q)}, so their densities do not compare"
        )
    if not isinstance(sample_shape, Sequence):
        raise TypeError(f"sample_shape must be a list of sizes, got {sample_shape!r}")
    for size in sample_shape:
        check_count("each size in sample_shape", size, 0)
    try:
        batch = torch.broadcast_shapes(p.batch_shape, q.batch_shape)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes of p and q must broadcast: {[*p.batch_shape]}, {[*q.batch_shape]}"
        ) from None
    shape, names = torch.Size([*sample_shape, *batch]), [parameter_names(d) for d in (p, q)]
    first, second = _example(p), _example(q)
    like = first.new_empty(0, dtype=torch.promote_types(first.dtype, second.dtype))
    if shape.numel() == 0:
        return like.new_empty(shape + p.event_shape), like.new_empty(shape + p.event_shape)
    working, laws = like, []
    if like.is_floating_point():  # half precision is too coarse to compare densities
        working = like.to(torch.promote_types(like.dtype, torch.float32))
    for whole, parameters in zip((recast(p, working), recast(q, working)), names, strict=True):
        members = torch.arange(whole.batch_shape.numel(), device=like.device)
        members = members.reshape(whole.batch_shape).expand(shape).flatten()
        laws.append(Members(whole, parameters, members, working))
    with torch.no_grad():
        x, y, *_ = maximal(laws[0], laws[1])
    shape += p.event_shape
    return x.point.reshape(shape).to(like), y.point.reshape(shape).to(like)


def _example(distribution: Distribution) -> Tensor:
    """A draw from a copy, so that the user's object caches nothing."""
    return unvalidated(distribution).sample()


def categorical(weights: Tensor) -> Tensor:
    """An index into the first dimension of `weights`, which need not be normalised."""
    edges = weights.cumsum(0)
    return (edges[:-1] <= uniform_like(edges[0]) * edges[-1]).sum(0, keepdim=True)


def maximal_categoricals(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """Maximally coupled indices into the first dimension of two tables of probabilities."""
    x, residual = categorical(p), (q - p).clamp(min=0)
    own = p.gather(0, x)
    equal = (uniform_like(own) * own < q.gather(0, x)) | (residual.sum(0) == 0)
    return x, torch.where(equal, x, categorical(residual))
