"""Maximal couplings of torch distributions and of finite laws."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..proposals.distributions import BatchLaw
from ..randomness import uniform_like
from ..targets.scoring import unvalidated
from .maximal import maximal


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
    if len({getattr(d.support, "is_discrete", False) for d in (p, q)}) > 1:
        raise ValueError("p and q must be both discrete or both continuous")
    try:
        batch = torch.broadcast_shapes(p.batch_shape, q.batch_shape)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes of p and q must broadcast: {[*p.batch_shape]}, {[*q.batch_shape]}"
        ) from None
    shape, example = torch.Size([*sample_shape, *batch]), p.sample()
    if shape.numel() == 0:
        return example.new_empty(shape + p.event_shape), example.new_empty(shape + p.event_shape)
    members = torch.arange(shape.numel(), device=example.device) % batch.numel()
    laws = [BatchLaw(unvalidated(d.expand(batch)), members) for d in (p, q)]
    with torch.no_grad():
        x, y, *_ = maximal(*laws)  # type: ignore[arg-type]
    return x.point.reshape(shape + p.event_shape), y.point.reshape(shape + p.event_shape)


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
