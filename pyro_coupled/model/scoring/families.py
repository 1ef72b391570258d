"""Densities that torch and Pyro lose to clamped probabilities or to differences of huge terms.

They are worked out in double precision by every method, from the parameters as the model gave them.
"""

import copy
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import logsigmoid

from . import gamma
from .gamma import Share, has_huge_counts, log_rising, over_items, over_last
from .stable import stable
from .wrappers import floating_dtype

_DOUBLE = torch.finfo(torch.float64)
_KEPT_CLASSES = 64  # a model may define a class of its own in every run


class _Odds(NamedTuple):
    logit: Tensor
    log_p: Tensor
    log_q: Tensor


def _was_given_probs(fn: Any) -> bool:
    """Each form is cached once it has been used."""
    forms = [name for name in vars(fn) if name in ("probs", "logits")]
    if len(forms) == 2 and hasattr(fn, "_param"):
        return fn._param is fn.probs
    return forms[:1] == ["probs"]


def _log_of_probs(fn: Any) -> Tensor:
    """Finite, so that a count of zero cancels it."""
    return fn.probs.double().clamp(min=_DOUBLE.tiny).log()


def _odds(fn: Any) -> _Odds:
    if not _was_given_probs(fn):
        logit = fn.logits.double()
        return _Odds(logit, logsigmoid(logit), logsigmoid(-logit))
    p = fn.probs.double().clamp(_DOUBLE.tiny, 1 - _DOUBLE.eps)
    log_p, log_q = p.log(), (-p).log1p()
    return _Odds(log_p - log_q, log_p, log_q)


def _log_multisets(a: Tensor, k: Tensor, has_huge: bool) -> Tensor:
    """lgamma(a + k) - lgamma(a) - lgamma(k + 1). The larger argument is the one to cancel."""
    if not has_huge:
        return log_rising(a, k) - (k + 1).lgamma()
    swap = k > a + 1
    larger, smaller = torch.where(swap, k + 1, a), torch.where(swap, a, k + 1)
    return log_rising(larger, smaller - 1) - smaller.lgamma()


def _poisson(fn: Any, k: Tensor) -> Tensor:
    rate = fn.rate.double()
    if has_huge_counts(k, fn.rate):
        return gamma.log_poisson(k, rate, lambda x: (rate / x).log())
    return k.xlogy(rate) - rate - (k + 1).lgamma()


def _trials(fn: Any, odds: _Odds, k: Tensor, n: Tensor | float) -> Tensor:
    """The log of a chance may be huge, and must not cancel. A given logit is cheaper to use."""
    if _was_given_probs(fn):
        return k * odds.log_p + (n - k) * odds.log_q
    return k * odds.logit + n * odds.log_q


def _bernoulli(fn: Any, k: Tensor) -> Tensor:
    return _trials(fn, _odds(fn), k, 1.0)


def _binomial(fn: Any, k: Tensor) -> Tensor:
    n, odds = fn.total_count.double(), _odds(fn)
    if has_huge_counts(n, k):
        return gamma.log_multinomial([Share(k, odds.log_p), Share(n - k, odds.log_q)], over_items)
    ways = (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()
    return _trials(fn, odds, k, n) + ways


def _multinomial(fn: Any, counts: Tensor) -> Tensor:
    log_p = _log_of_probs(fn) if _was_given_probs(fn._categorical) else fn.logits.double()
    total = counts.sum(-1)
    if has_huge_counts(total) or fn.total_count > gamma.HUGE:
        return gamma.log_multinomial([Share(counts, log_p.log_softmax(-1))], over_last)[..., 0]
    ways = (total + 1).lgamma() - (counts + 1).lgamma().sum(-1)
    return (counts * torch.where(counts == 0, 0.0, log_p)).sum(-1) + ways


def _waiting(size: Tensor, log_p: Tensor, log_q: Tensor, k: Tensor) -> Tensor:
    """The negative binomial law. With a size of zero, a count of zero is certain."""
    total = size + k
    if has_huge_counts(k):
        trials = gamma.log_multinomial([Share(k, log_p), Share(size, log_q)], over_items)
        return (trials + (size / total).log()).masked_fill(total == 0, 0.0)
    ways = _log_multisets(size, k, has_huge=False).masked_fill(total == 0, 0.0)
    return size * log_q + k * log_p + ways


def _negative_binomial(fn: Any, k: Tensor) -> Tensor:
    odds = _odds(fn)
    return _waiting(fn.total_count.double(), odds.log_p, odds.log_q, k)


def _gamma_poisson(fn: Any, k: Tensor) -> Tensor:
    rate = fn.rate.double()
    return _waiting(fn.concentration.double(), -rate.log1p(), -rate.reciprocal().log1p(), k)


def _beta_binomial(fn: Any, k: Tensor) -> Tensor:
    a, b, n = fn.concentration1.double(), fn.concentration0.double(), fn.total_count.double()
    ways = partial(_log_multisets, has_huge=has_huge_counts(n, k))
    return ways(a, k) + ways(b, n - k) - ways(a + b, n)


def _extended(formula: Callable[[Any, Tensor], Tensor], fn: Any, k: Tensor) -> Tensor:
    impossible = (k < 0) | (k > fn.total_count)
    return formula(fn, k).masked_fill(impossible, -math.inf)


def _dirichlet_multinomial(fn: Any, counts: Tensor) -> Tensor:
    a, total = fn.concentration.double(), counts.sum(-1)
    ways = partial(_log_multisets, has_huge=has_huge_counts(total, fn.total_count))
    return ways(a, counts).sum(-1) - ways(a.sum(-1), total)


def _gamma(fn: Any, x: Tensor) -> Tensor:
    a = fn.concentration.double()
    return gamma.log_gamma_density(a, fn.rate.double(), x, x.log(), (a - 1).xlogy(x))


def gamma_from_log(fn: Any, log_x: Tensor) -> Tensor:
    a = fn.concentration.double()
    return gamma.log_gamma_density(a, fn.rate.double(), log_x.exp(), log_x, (a - 1) * log_x)


def _beta(fn: Any, x: Tensor) -> Tensor:
    a, b = fn.concentration1.double(), fn.concentration0.double()
    power = (a - 1).xlogy(x) + torch.special.xlog1py(b - 1, -x)
    shares = [Share(a, x.log()), Share(b, (-x).log1p())]
    return gamma.log_dirichlet_density(shares, power, over_items)


def _beta_of(a: Tensor, b: Tensor, log_p: Tensor, log_q: Tensor) -> Tensor:
    power = (a - 1) * log_p + (b - 1) * log_q
    return gamma.log_dirichlet_density([Share(a, log_p), Share(b, log_q)], power, over_items)


def beta_from_logs(fn: Any, log_p: Tensor, log_q: Tensor) -> Tensor:
    return _beta_of(fn.concentration1.double(), fn.concentration0.double(), log_p, log_q)


def _dirichlet(fn: Any, x: Tensor) -> Tensor:
    # Rounded proportions do not add up to one, and a huge concentration would magnify that.
    a, x = fn.concentration.double(), x / over_last([x])
    power = over_last([(a - 1).xlogy(x)])
    return gamma.log_dirichlet_density([Share(a, x.log())], power, over_last).squeeze(-1)


def dirichlet_from_logs(fn: Any, logs: Tensor) -> Tensor:
    a = fn.concentration.double()
    power = over_last([(a - 1) * logs])
    return gamma.log_dirichlet_density([Share(a, logs)], power, over_last).squeeze(-1)


def _fisher(fn: Any, x: Tensor) -> Tensor:
    a, b = fn.df1.double() / 2, fn.df2.double() / 2
    odds = x * (a / b)
    log_p, log_q = -odds.reciprocal().log1p(), -odds.log1p()
    return _beta_of(a, b, log_p, log_q) + log_p + log_q - x.log()


def _student(df: Tensor, dim: int, square: Tensor, log_scale: Tensor) -> Tensor:
    df = df.double().clamp(max=gamma.BOUNDLESS)
    constant = log_rising(df / 2, dim / 2) - dim / 2 * (math.pi * df).log() - log_scale
    return -(df + dim) / 2 * (square / df).log1p() + constant


def _student_t(fn: Any, x: Tensor) -> Tensor:
    scale = fn.scale.double()
    return _student(fn.df, 1, ((x - fn.loc.double()) / scale) ** 2, scale.log())


def _multivariate_student_t(fn: Any, x: Tensor) -> Tensor:
    factor, offsets = fn.scale_tril.double(), (x - fn.loc.double())[..., None]
    white = torch.linalg.solve_triangular(factor, offsets, upper=False).squeeze(-1)
    log_scale = factor.diagonal(0, -2, -1).log().sum(-1)
    return _student(fn.df, fn.event_shape[0], (white**2).sum(-1), log_scale)


# By the `log_prob` that each replaces, so that a subclass with one of its own keeps it.
_FORMULAS: dict[Any, Callable[[Any, Tensor], Tensor]] = {
    td.Bernoulli.log_prob: _bernoulli,
    td.Poisson.log_prob: _poisson,
    dist.Poisson.log_prob: _poisson,
    td.Binomial.log_prob: _binomial,
    dist.Binomial.log_prob: _binomial,
    dist.ExtendedBinomial.log_prob: partial(_extended, _binomial),
    td.Multinomial.log_prob: _multinomial,
    td.NegativeBinomial.log_prob: _negative_binomial,
    dist.GammaPoisson.log_prob: _gamma_poisson,
    dist.BetaBinomial.log_prob: _beta_binomial,
    dist.ExtendedBetaBinomial.log_prob: partial(_extended, _beta_binomial),
    dist.DirichletMultinomial.log_prob: _dirichlet_multinomial,
    td.Gamma.log_prob: _gamma,
    td.Beta.log_prob: _beta,
    td.Dirichlet.log_prob: _dirichlet,
    td.FisherSnedecor.log_prob: _fisher,
    dist.Stable.log_prob: stable,
    td.StudentT.log_prob: _student_t,
    dist.MultivariateStudentT.log_prob: _multivariate_student_t,
}
# These need only their logits mended.
_BINARY = (td.Bernoulli, td.Geometric, td.relaxed_bernoulli.LogitRelaxedBernoulli)


@lru_cache(maxsize=_KEPT_CLASSES)
def _with_formula(kind: Any) -> type:
    """A subclass, so that a copy or a change of parameters is scored as what it has become."""
    formula = _FORMULAS[kind.log_prob]

    def log_prob(fn: Any, value: Tensor) -> Tensor:
        dtype = torch.promote_types(floating_dtype(fn), value.dtype)
        return formula(fn, value.double()).to(dtype)

    vars(log_prob)["replaces"] = kind.log_prob
    return type(kind)(kind.__name__, (kind,), {"log_prob": log_prob})


def _is_customised(fn: Any) -> bool:
    users = (k for k in type(fn).__mro__ if not k.__module__.startswith(("torch.", "pyro.")))
    return "log_prob" in vars(fn) or any({"probs", "logits"} & vars(k).keys() for k in users)


def _changes(fn: Any) -> dict[str, Any]:
    if _is_customised(fn):
        return {}
    kind: Any = type(fn)
    has_sound_formula = kind.log_prob is td.Bernoulli.log_prob and not _was_given_probs(fn)
    if kind.log_prob in _FORMULAS and not has_sound_formula:
        return {"__class__": _with_formula(kind)}
    if isinstance(fn, (*_BINARY, td.Categorical)) and _was_given_probs(fn):
        logits = _odds(fn).logit if isinstance(fn, _BINARY) else _log_of_probs(fn)
        return {"logits": logits.to(fn.probs.dtype)}
    inner = {name: item for name, item in vars(fn).items() if isinstance(item, td.Distribution)}
    return {name: new for name, old in inner.items() if (new := accurate(old)) is not old}


def accurate(fn: Any) -> Any:
    """`fn`, or a shallow copy in which it and the distributions inside it use these formulas."""
    if not (changes := _changes(fn)):
        return fn
    fn = copy.copy(fn)
    for name, item in changes.items():
        object.__setattr__(fn, name, item)
    return fn
