"""The log density of one site, as terms with a flag for where each is defined.

With validation off, a distribution may return a finite number outside its support or for
impossible parameters. The flags say where the density is really zero.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td

_SCALAR_RANGES = (
    constraints.greater_than,
    constraints.greater_than_eq,
    constraints.less_than,
    constraints.interval,
    constraints.half_open_interval,
    constraints.integer_interval,
    type(constraints.nonnegative_integer),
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


class Peeled(NamedTuple):
    """A distribution without its `to_event`, `expand` and `mask` wrappers."""

    base: Any
    shape: torch.Size  # the batch shape that the wrappers give to `base`
    mask: Tensor | bool


def _scores_like(fn: Any, kind: Any) -> bool:
    return type(fn).log_prob is kind.log_prob


def pad_right(tensor: Any, dims: int) -> Any:
    return tensor[(..., *[None] * dims)] if isinstance(tensor, Tensor) and dims else tensor


def peel(fn: Any, mask: Tensor | bool | None = None) -> Peeled:
    shape, active = fn.batch_shape, True if mask is None else mask
    while True:
        if _scores_like(fn, td.Independent):
            shape += fn.event_shape[: fn.reinterpreted_batch_ndims]
            active = pad_right(active, fn.reinterpreted_batch_ndims)
        elif _scores_like(fn, dist.MaskedDistribution):
            active = False if active is False or fn._mask is False else active & fn._mask
        elif not _scores_like(fn, ExpandedDistribution):
            return Peeled(fn, shape, active)
        fn = fn.base_dist


def is_plain_transformed(fn: Any) -> bool:
    """Whether `fn` declares its last transform's range, which may exceed its true support."""
    return (
        _scores_like(fn, td.TransformedDistribution)
        and type(fn).support is td.TransformedDistribution.support
    )


def elementwise_support(fn: Any) -> Any:
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _all_within_event(flag: Tensor, dims: int) -> Tensor:
    return flag.flatten(-dims).all(-1) if dims > 0 and flag.dim() >= dims else flag


def _parameter_flags(fn: Any) -> list[Tensor]:
    flags = []
    for name, constraint in getattr(fn, "arg_constraints", {}).items():
        value = vars(fn).get(name)
        while isinstance(constraint, constraints.independent):
            constraint = constraint.base_constraint
        if isinstance(constraint, type(constraints.simplex)):
            constraint = constraints.nonnegative  # torch has already normalised it
        if isinstance(value, Tensor) and isinstance(constraint, _SCALAR_RANGES):
            flag = constraint.check(value)
            flags.append(_all_within_event(flag, value.dim() - len(fn.batch_shape)))
    return flags


def _support_flags(fn: Any, value: Tensor) -> list[Tensor]:
    if is_plain_transformed(fn):
        inner = value
        for transform in reversed(fn.transforms):
            inner = transform.inv(inner)
        base = peel(fn.base_dist).base
        dims = len(fn.event_shape) - len(base.event_shape)
        return [_all_within_event(flag, dims) for flag in _support_flags(base, inner)]
    try:
        support = fn.support
    except NotImplementedError:
        return []
    if support is None or constraints.is_dependent(support):
        return []
    if isinstance(elementwise_support(fn), type(constraints.real)):
        return []
    return [_all_within_event(support.check(value), len(fn.event_shape) - support.event_dim)]


def log_density(fn: Any, value: Tensor) -> Tensor:
    """What `fn.log_prob(value)` should be: -inf outside the support."""
    peeled = peel(fn)
    log_prob = score(peeled, value).defined()
    dims = len(fn.event_shape) - len(peeled.base.event_shape)
    return log_prob.flatten(-dims).sum(-1) if dims else log_prob


def _term(fn: Any, value: Tensor, inside: bool) -> Term:
    if _scores_like(fn, td.MixtureSameFamily):
        parts = log_density(fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape)))
        weights = fn.mixture_distribution
        return Term((parts + weights.logits).logsumexp(-1), _parameter_flags(weights))
    if _scores_like(fn, dist.MaskedMixture):
        parts = [log_density(component, value) for component in (fn.component1, fn.component0)]  # type: ignore[assignment]
        return Term(torch.where(fn.mask, *parts), [])
    flags = [] if inside else _support_flags(fn, value)
    support = elementwise_support(fn) if flags else None
    if hasattr(support, "lower_bound") and support.is_discrete and not fn.event_shape:
        # An impossible value may be used as an index.
        value = torch.where(flags[0], value, torch.as_tensor(support.lower_bound).to(value))
    if isinstance(fn, td.Categorical):
        value = value.long()
    elif not value.is_floating_point() and not isinstance(fn, dist.Delta):
        value = value.to(_floating_dtype(fn))
    return Term(fn.log_prob(value), flags + _parameter_flags(fn))


def _floating_dtype(fn: Any) -> torch.dtype:
    kinds = [v.dtype for v in vars(fn).values() if isinstance(v, Tensor) and v.is_floating_point()]
    return kinds[0] if kinds else torch.get_default_dtype()


def score(peeled: Peeled, value: Tensor, *, inside: bool = False) -> Term:
    """`inside` promises that `value` lies in the support, which is then not checked."""
    fn, shape, mask = peeled
    if mask is False:
        return Term(torch.zeros((), device=value.device).expand(shape), [])
    if mask is not True and not inside and value.is_floating_point():
        # A masked-out sentinel or NaN would still reach the gradient, as 0 * NaN.
        value = torch.where(pad_right(mask, len(fn.event_shape)), value, _harmless(fn, value))
    log_prob, flags = _term(fn, value, inside)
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
        if fn.support.is_discrete:
            lower = getattr(elementwise_support(fn), "lower_bound", 0)
            return torch.as_tensor(lower).to(value)
        transform = td.biject_to(fn.support)
        origin = value.new_zeros(transform.inverse_shape(fn.event_shape))
        return transform(origin).detach()
    except NotImplementedError:
        return value.nan_to_num()


def always_true(flags: list[Tensor], device: torch.device) -> Tensor:
    verdict = torch.ones((), dtype=torch.bool, device=device)
    for flag in flags:
        verdict = verdict & flag.all().to(device)
    return verdict


def unvalidated(fn: Any) -> Any:
    """A shallow copy of a distribution, and of those inside it, that never raises on a value."""
    fn = copy.copy(fn)
    inner = {k: unvalidated(v) for k, v in vars(fn).items() if isinstance(v, td.Distribution)}
    vars(fn).update(inner, _validate_args=False)
    return fn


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
