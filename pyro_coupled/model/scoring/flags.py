"""Where a distribution's density is defined, as boolean tensors that broadcast with it.

With validation off, a distribution may return a finite number outside its support or for
impossible parameters. These flags say where the density is really zero.
"""

from typing import Any

from pyro.distributions import constraints
from torch import Tensor
from torch import distributions as td

from .wrappers import elementwise, flat_transforms, is_plain_transformed, is_real, peel

SCALAR_RANGES = (
    constraints.greater_than,
    constraints.greater_than_eq,
    constraints.less_than,
    constraints.interval,
    constraints.half_open_interval,
    constraints.integer_interval,
    type(constraints.nonnegative_integer),
)
_ONLY_FOR_SAMPLING = ("_binomial", "_chi2", "_dist_chi2")


def _all_within_event(flag: Tensor, dims: int) -> Tensor:
    return flag.flatten(-min(dims, flag.dim())).all(-1) if dims > 0 and flag.dim() else flag


def _declared(fn: Any, name: str) -> Any:
    try:
        return getattr(fn, name, None)
    except NotImplementedError:
        return None


def parameter_flags(fn: Any) -> list[Tensor]:
    flags = []
    for name, declared in (_declared(fn, "arg_constraints") or {}).items():
        value, constraint = vars(fn).get(name), elementwise(declared)
        if isinstance(constraint, type(constraints.simplex)):
            constraint = constraints.nonnegative  # torch has already normalised it
        if isinstance(value, Tensor) and isinstance(constraint, SCALAR_RANGES):
            dims = max(declared.event_dim, value.dim() - len(fn.batch_shape))
            flags.append(_all_within_event(constraint.check(value), dims))
    for name, inner in vars(fn).items():  # a Beta keeps its parameters in a Dirichlet
        if isinstance(inner, td.Distribution) and name not in _ONLY_FOR_SAMPLING:
            base, shape, mask = peel(inner)
            if mask is True and shape[: len(fn.batch_shape)] == fn.batch_shape:
                dims = len(shape) - len(fn.batch_shape)
                flags += [_all_within_event(flag, dims) for flag in parameter_flags(base)]
    return flags


def _constraint_flags(constraint: Any, value: Tensor, event_dim: int) -> list[Tensor]:
    if constraint is None or constraints.is_dependent(constraint) or is_real(constraint):
        return []
    if isinstance(constraint, constraints.multinomial):
        # The density does not use `total_count`, so people leave it out when they only observe.
        constraint = constraints.nonnegative_integer
    return [_all_within_event(constraint.check(value), event_dim - constraint.event_dim)]


def support_flags(fn: Any, value: Tensor) -> list[Tensor]:
    event_dim = len(fn.event_shape)
    if not is_plain_transformed(fn):
        return _constraint_flags(_declared(fn, "support"), value, event_dim)
    flags = []
    for transform in reversed(flat_transforms(fn.transforms)):  # some inverses clamp their input
        flags += _constraint_flags(transform.codomain, value, event_dim)
        value = transform.inv(value)
        event_dim += transform.domain.event_dim - transform.codomain.event_dim
    base = peel(fn.base_dist).base
    dims = event_dim - len(base.event_shape)
    return flags + [_all_within_event(flag, dims) for flag in support_flags(base, value)]
