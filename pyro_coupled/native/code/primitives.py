"""The elementwise operations that all others are made of: their code, and what each costs."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from . import elementary, special
from .writer import FLOATS, Register


class Primitive(NamedTuple):
    write: Callable[..., Register]
    cycles: float = 1.0  # for one vector of chains, in a fast step
    exact_cycles: float = 2.0  # and otherwise


def _extreme(beats: Callable[[Register, Register], Register]) -> Callable[..., Register]:
    def write(a: Register, b: Register) -> Register:
        keeps_nan = a.kind in FLOATS and not a.function.fast
        return (beats(a, b) | a.ne(a) if keeps_nan else beats(a, b)).select(a, b)

    return write


def _intrinsic(name: str) -> Callable[..., Register]:
    return lambda *operands: operands[0].intrinsic(name, *operands[1:])


def _logaddexp(a: Register, b: Register) -> Register:
    gap = a.eq(b).select(0.0, -abs(a - b))  # equal infinities have no difference
    return (a > b).select(a, b) + elementary.log1p_of_fraction(elementary.exp(gap))


_CHEAP = "add sub mul neg abs lt le gt ge".split()
_FROM_C = "asin acos atan sinh cosh asinh acosh atanh log2 log10".split()
_C_CYCLES = 1000.0

PRIMITIVES: dict[str, Primitive] = {
    **{name: Primitive(getattr(operator, name)) for name in _CHEAP},
    **{name: Primitive(_intrinsic(name)) for name in ("floor", "ceil", "trunc", "copysign")},
    **{name: Primitive(special.lane_by_lane(name), _C_CYCLES, _C_CYCLES) for name in _FROM_C},
    "atan2": Primitive(special.lane_by_lane("atan2", 2), _C_CYCLES, _C_CYCLES),
    "fmod": Primitive(special.lane_by_lane("fmod", 2), _C_CYCLES, _C_CYCLES),
    "round": Primitive(_intrinsic("roundeven")),
    "eq": Primitive(Register.eq),
    "ne": Primitive(Register.ne),
    "and": Primitive(operator.and_),
    "or": Primitive(operator.or_),
    "xor": Primitive(operator.xor),
    "not": Primitive(operator.invert),
    "where": Primitive(Register.select),
    "maximum": Primitive(_extreme(operator.gt), 1, 4),
    "minimum": Primitive(_extreme(operator.lt), 1, 4),
    "div": Primitive(operator.truediv, 6, 20),
    "sqrt": Primitive(_intrinsic("sqrt"), 10, 34),
    "exp": Primitive(elementary.exp, 9, 45),
    "expm1": Primitive(elementary.expm1, 16, 80),
    "log": Primitive(elementary.log, 10, 55),
    "log1p": Primitive(elementary.log1p, 18, 85),
    "log1p_of_fraction": Primitive(elementary.log1p_of_fraction, 11, 50),
    "logaddexp": Primitive(_logaddexp, 24, 100),
    "sigmoid": Primitive(elementary.sigmoid, 12, 60),
    "tanh": Primitive(elementary.tanh, 22, 105),
    "pow": Primitive(elementary.power, 24, 140),
    "sin": Primitive(elementary.sin, 16, 60),
    "cos": Primitive(elementary.cos, 16, 60),
    "lgamma": Primitive(special.lgamma, 34, 200),
    "digamma": Primitive(special.digamma, 26, 160),
    "erf": Primitive(special.erf, 36, 170),
    "erfc": Primitive(special.erfc, 30, 140),
    "erfcx": Primitive(special.erfcx, 18, 80),
}
