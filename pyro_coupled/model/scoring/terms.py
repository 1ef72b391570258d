"""The log density of one site, as terms with a flag for where each is defined."""

import copy
import functools
import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td

from .flags import parameter_flags, support_flags
from .wrappers import (
    Peeled,
    elementwise_support,
    flat_transforms,
    floating_dtype,
    is_plain_transformed,
    pad_right,
    peel,
    scores_like,
)

_FEW_FLAGS = 24
_OF_INDICES = (
    td.Categorical,
    dist.Delta,
    dist.OneOneMatching,
    dist.OneTwoMatching,
    dist.SpanningTree,
)


class Term(NamedTuple):
    log_prob: Tensor
    flags: list[Tensor]  # each broadcasts with `log_prob`

    def defined(self) -> Tensor:
        """`log_prob`, with -inf wherever a flag is down."""
        log_prob = self.log_prob
        for flag in self.flags:
            log_prob = torch.where(flag, log_prob, -math.inf)
        return log_prob


def log_density(fn: Any, value: Tensor, *, shielded: bool = False) -> Tensor:
    """What `fn.log_prob(value)` should be: -inf outside the support.

    `shielded` keeps the gradient free of NaN there, for a mixture's other components.
    """
    peeled = peel(fn)
    base, outside = peeled.base, []
    if shielded and value.is_floating_point() and not _is_mixture(base):
        outside = support_flags(base, value)
        for flag in outside:
            value = torch.where(
                pad_right(flag, len(base.event_shape)), value, _harmless(base, value)
            )
    log_prob, flags = score(peeled, value)
    log_prob = Term(log_prob, flags + outside if peeled.mask is True else flags).defined()
    dims = len(fn.event_shape) - len(base.event_shape)
    return log_prob.flatten(-dims).sum(-1) if dims else log_prob


def _is_mixture(fn: Any) -> bool:
    return scores_like(fn, td.MixtureSameFamily) or scores_like(fn, dist.MaskedMixture)


def _mixture_term(fn: Any, value: Tensor) -> Term:
    if scores_like(fn, dist.MaskedMixture):
        chosen = log_density(fn.component1, value, shielded=True)
        otherwise = log_density(fn.component0, value, shielded=True)
        return Term(torch.where(fn.mask, chosen, otherwise), [])
    value, weights = value.unsqueeze(-1 - len(fn.event_shape)), fn.mixture_distribution
    parts = log_density(fn.component_distribution, value, shielded=True)
    return Term((parts + weights.logits).logsumexp(-1), parameter_flags(weights))


def _term(fn: Any, value: Tensor, inside: bool) -> Term:
    if _is_mixture(fn):
        return _mixture_term(fn, value)
    if not value.is_floating_point() and not isinstance(fn, _OF_INDICES):
        value = value.to(floating_dtype(fn))
    flags = [] if inside else support_flags(fn, value)
    support: Any = elementwise_support(fn) if flags else None
    if hasattr(support, "lower_bound") and support.is_discrete and not fn.event_shape:
        # An impossible value may be used as an index.
        value = torch.where(flags[0], value, torch.as_tensor(support.lower_bound).to(value))
    flags += parameter_flags(fn)  # first, since `log_prob` caches parameters in other forms
    return Term(fn.log_prob(value.long() if isinstance(fn, td.Categorical) else value), flags)


def score(
    peeled: Peeled, value: Tensor, *, inside: bool = False, known: Tensor | None = None
) -> Term:
    """`inside` promises that `value` lies in the support. `known` stands in for `log_prob`."""
    fn, shape, mask = peeled
    if mask is False:
        return Term(torch.zeros((), device=value.device).expand(shape), [])
    if mask is not True and not inside and value.is_floating_point():
        # A masked-out sentinel or NaN would still reach the gradient, as 0 * NaN.
        value = torch.where(pad_right(mask, len(fn.event_shape)), value, _harmless(fn, value))
    log_prob, flags = _term(fn, value, inside) if known is None else (known, parameter_flags(fn))
    if log_prob.shape != shape:
        log_prob = log_prob.expand(
            torch.broadcast_tensors(log_prob, torch.empty(()).expand(shape))[0].shape
        )
    if mask is True:
        return Term(log_prob, flags)
    return Term(torch.where(mask, log_prob, 0.0), [flag | ~mask for flag in flags])


def _harmless(fn: Any, value: Tensor) -> Tensor:
    """A value at which `fn` has a finite density."""
    try:
        if is_plain_transformed(fn):
            shape = fn.base_dist.batch_shape + fn.base_dist.event_shape
            inner = _harmless(peel(fn.base_dist).base, value.new_zeros(shape)).expand(shape)
            return td.ComposeTransform(flat_transforms(fn.transforms))(inner).detach()
        if isinstance(fn, td.MixtureSameFamily):
            parts = fn.component_distribution
            shape = parts.batch_shape + parts.event_shape
            inner = _harmless(peel(parts).base, value.new_zeros(shape)).expand(shape)
            return inner.select(-1 - len(fn.event_shape), 0)
        if fn.support.is_discrete:
            lower = getattr(elementwise_support(fn), "lower_bound", 0)
            return torch.as_tensor(lower).to(value)
        transform = td.biject_to(fn.support)
        origin = value.new_zeros(transform.inverse_shape(fn.event_shape))
        return transform(origin).detach().nan_to_num()
    except NotImplementedError:
        return value.detach().nan_to_num()


def always_true(flags: list[Tensor], device: torch.device) -> Tensor:
    verdicts = [flag.all().to(device) for flag in flags]
    if len(verdicts) > _FEW_FLAGS:
        return torch.stack(verdicts).all()
    # One by one, so that a trace can drop those that are constant.
    return functools.reduce(
        operator.and_, verdicts, torch.ones((), dtype=torch.bool, device=device)
    )


def unvalidated(fn: Any) -> Any:
    """A shallow copy of a distribution, and of those inside it, that never raises on a value."""
    fn = copy.copy(fn)
    inner = {k: unvalidated(v) for k, v in vars(fn).items() if isinstance(v, td.Distribution)}
    vars(fn).update(inner, _validate_args=False)
    return fn


@contextmanager
def trace_warnings_off() -> Iterator[None]:
    """Pyro's traces look for NaN in Python, which cannot be batched. NaN rejects anyway."""
    enabled = pyro.poutine.is_validation_enabled()
    pyro.poutine.enable_validation(False)
    try:
        yield
    finally:
        pyro.poutine.enable_validation(enabled)


@contextmanager
def validation_off() -> Iterator[None]:
    torch_default = td.Distribution._validate_args
    infer, poutine = pyro.infer.is_validation_enabled(), pyro.poutine.is_validation_enabled()
    distributions = dist.is_validation_enabled()
    pyro.enable_validation(False)
    try:
        yield
    finally:
        pyro.infer.enable_validation(infer)
        pyro.poutine.enable_validation(poutine)
        dist.enable_validation(distributions)
        td.Distribution.set_default_validate_args(torch_default)
