"""Elementwise operations, as formulas of primitives."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ...trace.tape import Node, op_name
from ..graph import Graph
from ..values import Array
from . import Rule, for_each

_SOFTPLUS_IS_LINEAR = 37.0  # above this, it equals its argument in double precision
_LARGEST_PRODUCT_POWER = 4
_ERFINV_SERIES_LIMIT = 0.1


def _operator(op: str, swapped: bool = False) -> Any:
    return lambda a, b: a.apply(op, b, a) if swapped else a.apply(op, a, b)


class Term:
    """An array with operators. `x.exp()` and the like apply the primitive of that name."""

    def __init__(self, graph: Graph, array: Array) -> None:
        self.graph, self.array = graph, array

    def apply(self, op: str, *operands: Any) -> "Term":
        arrays = (x.array if isinstance(x, Term) else x for x in operands)
        return Term(self.graph, self.graph.map(op, *arrays))

    def __getattr__(self, op: str) -> Callable[..., "Term"]:
        return lambda *others: self.apply(op, self, *others)

    def like(self, number: Any) -> "Term":
        return Term(self.graph, self.graph.number(number, self.array.dtype))

    def reduce(self, op: str, dims: Any) -> "Term":
        return Term(self.graph, self.graph.reduce(op, self.array, dims))

    def to(self, dtype: torch.dtype) -> "Term":
        return Term(self.graph, self.graph.cast(self.array, dtype))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    __and__, __or__ = _operator("and"), _operator("or")

    def __neg__(self) -> "Term":
        return self.apply("neg", self)

    def __invert__(self) -> "Term":
        return self.apply("not", self)


def _power(x: Term, y: Term) -> Term | None:
    exponent = y.array.number
    if exponent in range(1, _LARGEST_PRODUCT_POWER + 1):
        return {1: x, 2: x * x, 3: x * x * x, 4: (x * x) * (x * x)}[exponent]
    if not x.array.dtype.is_floating_point:
        return None
    if exponent in (-0.5, -1, -2):
        return 1 / (x.sqrt() if exponent == -0.5 else x if exponent == -1 else x * x)
    return x.like(1) if exponent == 0 else x.sqrt() if exponent == 0.5 else x.pow(y)


def _clamp(x: Term, min: Term | None = None, max: Term | None = None) -> Term:
    x = x if min is None else x.maximum(min)
    return x if max is None else x.minimum(max)


def _unless_linear(x: Term, threshold: Term | None, linear: Term, curved: Term) -> Term:
    if x.graph.fast or threshold is not None and threshold.array.number >= _SOFTPLUS_IS_LINEAR:
        return curved
    return (x > (20.0 if threshold is None else threshold)).where(linear, curved)


def _decay(x: Term) -> Term:
    return (-x.abs()).exp()


def _softplus_slope(x: Term) -> Term:
    """The sigmoid. Where the softplus is wanted too, they share their exponential."""
    return x.sigmoid() if x.graph.fast else (x > 0).where(1.0, _decay(x)) / (1 + _decay(x))


def _softplus(x: Term, beta: Any = 1.0, threshold: Term | None = None) -> Term:
    scaled = x * beta
    curved = (scaled > 0).where(scaled, 0.0) + _decay(scaled).log1p_of_fraction()
    return _unless_linear(scaled, threshold, x, curved / beta)


def _softplus_backward(grad: Term, x: Term, beta: Term, threshold: Term) -> Term:
    return _unless_linear(x * beta, threshold, grad, grad * _softplus_slope(x * beta))


def _times_log(x: Term, y: Term, log: Term) -> Term:
    return (x.eq(0) & y.eq(y)).where(0.0, x * log)


def _nan_to_num(x: Term, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Term:
    if not x.array.dtype.is_floating_point:
        return x
    largest = torch.finfo(x.array.dtype).max
    nan, posinf = x.like(0) if nan is None else nan, x.like(largest) if posinf is None else posinf
    neginf = x.like(-largest) if neginf is None else neginf
    if nan.array == posinf.array == neginf.array:
        return (x.abs() < math.inf).where(x, nan)
    return x.ne(x).where(nan, x.eq(math.inf).where(posinf, x.eq(-math.inf).where(neginf, x)))


def _sign(x: Term) -> Term:
    return (x > 0).where(x.like(1), (x < 0).where(x.like(-1), x.like(0)))


def _is_safe_divisor(y: Term) -> bool:
    """The processor would trap on an integer division by 0, and on one by -1 that overflows."""
    return y.array.dtype.is_floating_point or y.array.number not in (None, 0, -1)


def _truncated_remainder(x: Term, y: Term) -> Term | None:
    if not _is_safe_divisor(y):
        return None
    return x.fmod(y) if x.array.dtype.is_floating_point else x - x / y * y


def _remainder(x: Term, y: Term) -> Term | None:
    rest = _truncated_remainder(x, y)
    return None if rest is None else (rest.ne(0) & (rest < 0).ne(y < 0)).where(rest + y, rest)


def _divide(x: Term, y: Term, rounding_mode: str | None = None) -> Term | None:
    if rounding_mode is None:
        return x / y
    if x.array.dtype.is_floating_point:
        return (x / y).trunc() if rounding_mode == "trunc" else None
    rest = (_remainder if rounding_mode == "floor" else _truncated_remainder)(x, y)
    return None if rest is None else (x - rest) / y


def _rounding(op: str) -> Callable[..., Term | None]:
    def formula(x: Term, decimals: Any = None) -> Term | None:
        if decimals is not None:
            return None
        return x.apply(op, x) if x.array.dtype.is_floating_point else x

    return formula


def _log_normal_cdf(x: Term) -> Term:
    t = x * math.sqrt(0.5)
    return (x < -1).where((t.abs().erfcx() / 2).log() - t * t, (-t.erfc() / 2).log1p())


def _logit(x: Term, eps: Term | None = None) -> Term:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return (x / (1 - x)).log()


def _log_sigmoid_backward(grad: Term, x: Term, _: Term) -> Term:
    return grad * _softplus_slope(-x)


def _logit_backward(grad: Term, x: Term, eps: Term | None = None) -> Term:
    edge = 0.0 if eps is None else eps
    is_outside = (x < edge) | (x > 1 - edge)
    return is_outside.where(math.nan if eps is None else 0.0, grad / (x * (1 - x)))


def _lower_quantile(p: Term) -> Term:
    """Of the normal law, up to a half: Hastings's approximation, and two steps of Halley's."""
    t = (-2 * p.log()).sqrt()
    above, below = 2.515517 + t * (0.802853 + t * 0.010328), 0.189269 + t * 0.001308
    x = above / (1 + t * (1.432788 + t * below)) - t
    for _ in range(2):
        mass = (x * math.sqrt(0.5)).abs().erfcx() / 2
        mass = (x > 0).where((x * x / 2).exp() - mass, mass)  # both times exp(x² / 2)
        step = math.sqrt(math.tau) * (mass - (x * x / 2 + p.log()).exp())
        x = x - step / (1 + x * step / 2)
    return p.eq(0).where(-math.inf, p.eq(0.5).where(0.0, x))


def _normal_quantile(p: Term) -> Term:
    x = _lower_quantile(p.minimum(1 - p))
    return (p > 0.5).where(-x, x)


def _erfinv(y: Term) -> Term:
    z = math.pi * y * y  # near zero the quantile has only absolute accuracy, and a series does
    near = math.sqrt(math.pi) / 2 * y * (1 + z * (1 / 12 + z * (7 / 480 + z * 127 / 40320)))
    near = near - (near.erf() - y) * (near * near).exp() * (math.sqrt(math.pi) / 2)
    far = (_lower_quantile((1 - y.abs()) / 2) * math.sqrt(0.5)).copysign(y)
    return (y.abs() < _ERFINV_SERIES_LIMIT).where(near, far)


def _multivariate_lgamma(x: Term, order: Term) -> Term:
    p = int(order.array.number)
    return sum(
        ((x - j / 2).lgamma() for j in range(p)), x.like(p * (p - 1) / 4 * math.log(math.pi))
    )


def _elu(x: Term, alpha: Any = 1.0, scale: Any = 1.0, inner: Any = 1.0) -> Term:
    return (x > 0).where(x, (x * inner).expm1() * alpha) * scale


def _elu_backward(grad: Term, alpha: Term, scale: Term, inner: Term, is_out: Term, x: Term) -> Term:
    curved = x + alpha * scale if is_out.array.number else (x * inner).exp() * alpha * scale
    return grad * (x > 0).where(scale, curved * inner)


def _normal_cdf(x: Term) -> Term:
    return (x * -math.sqrt(0.5)).erfc() / 2


def _gelu_backward(grad: Term, x: Term, approximate: str = "none") -> Term | None:
    slope = _normal_cdf(x) + x * (-x * x / 2).exp() / math.sqrt(math.tau)
    return grad * slope if approximate == "none" else None


def _primitive(op: str) -> Callable[..., Term]:
    return lambda x, *others: x.apply(op, x, *others)


_PRIMITIVES = (
    "mul neg abs exp expm1 log log1p log2 log10 sqrt sigmoid tanh sin cos asin acos atan atan2 "
    "sinh cosh asinh acosh atanh lgamma digamma erf erfc maximum minimum logaddexp copysign"
).split()

# Every argument has the dtype of the result.
_ARITHMETIC: dict[str, Callable[..., Term | None]] = {
    **{name: _primitive(name) for name in _PRIMITIVES},
    **{name: _rounding(name) for name in ("floor", "ceil", "trunc", "round")},
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, limit: x.minimum(limit),
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "remainder": _remainder,
    "fmod": _truncated_remainder,
    "pow": _power,
    "exp2": lambda x: x.like(2).pow(x),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "frac": lambda x: x - x.trunc(),
    "tan": lambda x: x.sin() / x.cos(),
    "addcmul": lambda x, a, b, value=1: x + a * value * b,
    "addcdiv": lambda x, a, b, value=1: x + a * value / b,
    "lerp": lambda x, y, w: (w.abs() < 0.5).where(x + w * (y - x), y - (y - x) * (1 - w)),
    "xlogy": lambda x, y: _times_log(x, y, y.log()),
    "special_xlog1py": lambda x, y: _times_log(x, y, y.log1p()),
    "special_log_ndtr": _log_normal_cdf,
    "logit": _logit,
    "logit_backward": _logit_backward,
    "special_ndtri": _normal_quantile,
    "erfinv": _erfinv,
    "mvlgamma": _multivariate_lgamma,
    "elu": _elu,
    "elu_backward": _elu_backward,
    "gelu": lambda x, approximate="none": x * _normal_cdf(x) if approximate == "none" else None,
    "gelu_backward": _gelu_backward,
    "nan_to_num": _nan_to_num,
    "relu": lambda x: x.maximum(0),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "silu": lambda x: x * x.sigmoid(),
    "softplus": _softplus,
    "threshold_backward": lambda grad, x, threshold: (x <= threshold).where(0.0, grad),
    "leaky_relu_backward": lambda grad, x, slope, _: (x > 0).where(grad, grad * slope),
    "hardtanh_backward": lambda grad, x, low, high: ((x <= low) | (x >= high)).where(0.0, grad),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus_backward": _softplus_backward,
    "log_sigmoid_backward": _log_sigmoid_backward,
}
# The arguments have their common dtype, and the result is boolean.
_TESTS: dict[str, Callable[..., Term]] = {
    **{name: _primitive(name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "isnan": lambda x: x.ne(x),
    "isinf": lambda x: x.abs().eq(math.inf),
    "isposinf": lambda x: x.eq(math.inf),
    "isneginf": lambda x: x.eq(-math.inf),
}
_LOGIC = ("and", "or", "xor", "not")
_ON_BOOLEANS = {"mul": "and", "maximum": "or", "minimum": "and", "add": "or"}


def _as_term(graph: Graph, item: Any, dtype: torch.dtype) -> Any:
    if isinstance(item, Array):
        return Term(graph, graph.cast(item, dtype))
    return Term(graph, graph.number(item, dtype)) if isinstance(item, int | float) else item


def _arithmetic(graph: Graph, node: Node, *args: Any, **kwargs: Any) -> Array | None:
    name, dtype = op_name(node.op), node.dtype
    assert dtype is not None
    terms = [_as_term(graph, item, dtype) for item in args]
    if dtype == torch.bool:  # in one bit, LLVM's arithmetic is not torch's
        usable = name in _ON_BOOLEANS and len(args) == 2 and not kwargs
        return terms[0].apply(_ON_BOOLEANS[name], *terms).array if usable else None
    options = {key: _as_term(graph, item, dtype) for key, item in kwargs.items()}
    result = _ARITHMETIC[name](*terms, **options)
    return None if result is None else result.array


def _common_dtype(args: tuple[Any, ...]) -> torch.dtype:
    if len(args) == 1 or isinstance(args[1], Array) and args[0].dtype == args[1].dtype:
        return args[0].dtype
    stand_ins = (
        torch.empty([0] if x.shape else [], dtype=x.dtype, device="cpu")
        if isinstance(x, Array)
        else x
        for x in args
    )
    return torch.result_type(*stand_ins)


def _test(graph: Graph, node: Node, *args: Any) -> Array | None:
    name, dtype = op_name(node.op), _common_dtype(args)
    if name.startswith("is") and not dtype.is_floating_point:
        return graph.number(False, torch.bool)
    if not dtype.is_floating_point:  # so that True is above False, and no number wraps around
        dtype = torch.int64
    return _TESTS[name](*(_as_term(graph, item, dtype) for item in args)).array


def _logic(graph: Graph, node: Node, *args: Any) -> Array:
    assert node.dtype is not None
    terms = [_as_term(graph, item, node.dtype) for item in args]
    return terms[0].apply(op_name(node.op).partition("_")[2], *terms).array


def _where(graph: Graph, node: Node, condition: Array, chosen: Any, otherwise: Any) -> Array:
    assert node.dtype is not None
    branches = (_as_term(graph, item, node.dtype).array for item in (chosen, otherwise))
    return graph.map("where", condition, *branches)


def _convert(graph: Graph, node: Node, x: Array, **_: Any) -> Array:
    assert node.dtype is not None
    return graph.cast(x, node.dtype)


RULES: dict[str, Rule] = {
    **for_each(_ARITHMETIC, _arithmetic),
    **for_each(_TESTS, _test),
    **{f"{family}_{op}": _logic for family in ("logical", "bitwise") for op in _LOGIC},
    **for_each(("_to_copy", "clone"), _convert),
    "where": _where,
    "masked_fill": lambda graph, node, x, mask, fill: _where(graph, node, mask, fill, x),
}
