"""Exponentials, logarithms and trigonometry on vectors.

Each function is written once for two uses. In a fast step it is a short single-precision
approximation, written in place and careless of arguments outside its domain. Otherwise it is a
call to a double-precision function, good to a few units in the last place, with the special values
of the C library.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import NamedTuple

from .processor import LANES
from .writer import Callee, Function, Register, Source

Formula = Callable[..., Register]
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)  # the first ends in 21 zero bits
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)  # likewise
_LARGEST_REDUCED_ANGLE = 1e6  # multiples of the parts of _HALF_PI are exact up to here
_LONGEST_CHAIN = 4  # of dependent products; the processor would idle through a longer one


class _Format(NamedTuple):
    integer: str
    fraction_bits: int
    bias: int
    exp_terms: int  # of each series, after which the rest is below the format's rounding
    atanh_terms: int
    sine_terms: int


_FORMATS = {
    "double": _Format("i64", 52, 1023, exp_terms=14, atanh_terms=11, sine_terms=9),
    "float": _Format("i32", 23, 127, exp_terms=6, atanh_terms=4, sine_terms=5),
}


def is_rough(x: Register) -> bool:
    return x.function.fast and x.kind == "float"


def out_of_line(formula: Formula) -> Formula:
    """Always a call in double precision, so that its code is compiled once."""
    arity = formula.__code__.co_argcount

    def write() -> Source:
        function = Function([("double", True)] * arity)
        return function.finished(formula(*function.parameters))

    callee = Callee(f"lanes_{formula.__name__}", arity, write)

    @wraps(formula)
    def call(*arguments: Register) -> Register:
        wide = (argument.to("double") for argument in arguments)
        return arguments[0].function.call(callee, *wide).to(arguments[0].kind)

    return call


def two_precisions(formula: Formula) -> Formula:
    exact = out_of_line(formula)

    @wraps(formula)
    def either(*arguments: Register) -> Register:
        return (formula if is_rough(arguments[0]) else exact)(*arguments)

    return either


def from_c_library(symbol: str, *arguments: Register) -> Register:
    """A function of doubles, lane by lane."""
    function = arguments[0].function
    function.symbols[symbol] = None
    with function.loop(LANES, arguments[:1]) as lanes:
        place = lanes.index.typed
        own = (
            function.pure(f"extractelement {x.typed}, {place}", x.kind, False) for x in arguments
        )
        call = f"call double @{symbol}({', '.join(x.typed for x in own)})"
        found, (result,) = function.fresh(call, "double", False), lanes.carried
        lanes.carried = [result.derived(f"insertelement {result.typed}, {found.typed}, {place}")]
    return lanes.carried[0]


def polynomial(x: Register, coefficients: Sequence[float]) -> Register:
    """Lowest power first. A long one is split in two, which then run side by side."""
    if len(coefficients) <= _LONGEST_CHAIN:
        return _horner(x, coefficients)
    even, odd = (polynomial(x * x, coefficients[first::2]) for first in (0, 1))
    return odd.multiply_add(x, even)


def _horner(x: Register, coefficients: Sequence[float]) -> Register:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.multiply_add(x, coefficient)
    return total


def _nearest_multiple(x: Register, unit: float) -> tuple[Register, Register]:
    """round(x / unit), as a float and in the low bits of an integer."""
    form = _FORMATS[x.kind]
    shift = 1.5 * 2.0**form.fraction_bits  # adding it rounds the fraction away
    shifted = x.multiply_add(1 / unit, shift)
    return shifted - shift, shifted.cast("bitcast", form.integer)


def _remainder(x: Register, multiple: Register, parts: Sequence[float]) -> Register:
    for part in [sum(parts)] if is_rough(x) else parts:
        x = multiple.multiply_add(-part, x)
    return x


def _between(x: Register, lowest: float, highest: float) -> Register:
    """NaN stays NaN."""
    x = (x < lowest).select(lowest, x)
    return (x > highest).select(highest, x)


def _exp_series(x: Register, first: int = 0) -> Register:
    terms = range(first, first + _FORMATS[x.kind].exp_terms)
    return polynomial(x, [1 / math.factorial(k) for k in terms])


def _exp(x: Register) -> Register:
    form = _FORMATS[x.kind]
    x = _between(x, -87.0, 88.0) if is_rough(x) else _between(x, -746.0, 710.0)
    multiple, bits = _nearest_multiple(x, math.log(2))
    value = _exp_series(_remainder(x, multiple, _LOG_2))
    if is_rough(x):
        return (value.cast("bitcast", "i32") + (bits << form.fraction_bits)).cast("bitcast", x.kind)
    # In two halves, since the whole power of two may itself overflow or be subnormal.
    half = bits.unsigned_shift(1)
    for power in (half, bits - half):
        value = value * ((power + form.bias) << form.fraction_bits).cast("bitcast", x.kind)
    return value


@two_precisions
def exp(x: Register) -> Register:
    return _exp(x)


@two_precisions
def expm1(x: Register) -> Register:
    return (abs(x) < math.log(2) / 2).select(x * _exp_series(x, first=1), exp(x) - 1)


def _twice_atanh(s: Register) -> Register:
    """log((1 + s) / (1 - s)), for a ratio between √½ and √2."""
    return s * polynomial(s * s, [2 / (2 * k + 1) for k in range(_FORMATS[s.kind].atanh_terms)])


def _log_of_normal(x: Register) -> Register:
    form = _FORMATS[x.kind]
    bits = x.cast("bitcast", form.integer)
    above = bits - x.like(math.sqrt(0.5)).cast("bitcast", form.integer)
    power = above >> form.fraction_bits
    fraction = (bits - (power << form.fraction_bits)).cast("bitcast", x.kind)
    rest = _twice_atanh((fraction - 1) / (fraction + 1))
    return power.to("i32").to(x.kind).multiply_add(math.log(2), rest)


@two_precisions
def log(x: Register) -> Register:
    if is_rough(x):
        return _log_of_normal(x)
    subnormal, lift = x < 2.0**-1022, 54
    value = _log_of_normal(subnormal.select(x * 2.0**lift, x))
    value = subnormal.select(value - lift * math.log(2), value)
    edge = x.eq(0).select(-math.inf, (x > 0).select(x, math.nan))
    return ((x > 0) & (x < math.inf)).select(value, edge)


@two_precisions
def log1p(x: Register) -> Register:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + ((rounded > 0) & (rounded < math.inf)).select(lost, 0.0)


@two_precisions
def log1p_of_fraction(x: Register) -> Register:
    """For 0 ≤ x ≤ 1, where no exponent need be taken out."""
    halved = x > math.sqrt(2) - 1
    ratio = halved.select(x - 1, x) / (x + halved.select(x.like(3.0), 2.0))
    return _twice_atanh(ratio) + halved.select(x.like(math.log(2)), 0.0)


@two_precisions
def sigmoid(x: Register) -> Register:
    return 1 / (1 + _exp(-x))


@two_precisions
def tanh(x: Register) -> Register:
    shortfall = expm1(-2 * abs(x))
    return (shortfall / (shortfall + 2)).intrinsic("copysign", x)


def _is_whole(x: Register) -> Register:
    return x.intrinsic("floor").eq(x)


@two_precisions
def power(x: Register, y: Register) -> Register:
    size = exp(y * log(abs(x)))
    value = ((x < 0) & ~_is_whole(y * 0.5)).select(-size, size)
    if is_rough(x):
        return value
    value = ((x < 0) & ~_is_whole(y)).select(math.nan, value)
    # Short numbers, such as a discrete latent's, may have an exact power: 2 ** 3 must equal 8.
    short = x.to("float").to("double").eq(x) & y.to("float").to("double").eq(y)
    ordinary = (abs(x) > 0) & (abs(x) < math.inf) & (abs(y) < math.inf) & ~short
    return x.function.mended(value, ~ordinary, lambda: from_c_library("pow", x, y))


def _sine(x: Register, quarter_turns: int, symbol: str) -> Register:
    multiple, bits = _nearest_multiple(x, math.pi / 2)
    angle, quadrant = _remainder(x, multiple, _HALF_PI), bits + quarter_turns
    terms = range(_FORMATS[x.kind].sine_terms)
    cosine, sine = (
        polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + odd) for k in terms])
        for odd in (0, 1)
    )
    value = (quadrant & 1).ne(0).select(cosine, angle * sine)
    value = (quadrant & 2).ne(0).select(-value, value)
    if is_rough(x):
        return value
    huge = abs(x) > _LARGEST_REDUCED_ANGLE
    return x.function.mended(value, huge, lambda: from_c_library(symbol, x))


@two_precisions
def sin(x: Register) -> Register:
    return _sine(x, 0, "sin")


@two_precisions
def cos(x: Register) -> Register:
    return _sine(x, 1, "cos")
