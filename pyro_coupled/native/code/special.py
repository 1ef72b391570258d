"""The gamma and error functions on vectors, in the two precisions of `elementary`."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch

from .elementary import (
    Formula,
    cos,
    exp,
    from_c_library,
    is_rough,
    log,
    out_of_line,
    polynomial,
    sin,
    two_precisions,
)
from .writer import Register

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, ...
_ERFCX_PIVOT = 3.75  # is mapped to 0; near it the interpolant needs the fewest terms
_ERF_SERIES_LIMIT = 0.5


def _stirling(x: Register) -> tuple[int, tuple[float, ...]]:
    """From where Stirling's series is good to the last place, and the numbers that it needs."""
    return (3, _BERNOULLI[:3]) if is_rough(x) else (10, _BERNOULLI)


def _is_pole(x: Register) -> Register:
    return (x <= 0) & x.intrinsic("floor").eq(x)


@two_precisions
def lgamma(x: Register) -> Register:
    shift, numbers = _stirling(x)
    rising, small = x, x < shift
    for k in range(1, shift):
        rising = rising * (x + k)
    z = small.select(x + shift, x)
    inverse = 1 / z
    coefficients = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(numbers, 1)]
    tail = inverse * polynomial(inverse * inverse, coefficients) + (math.log(math.tau) - 1) / 2
    value = (z - 0.5) * (log(z) - 1) + tail - log(small.select(rising, 1.0))
    if is_rough(x):
        return value
    value = _is_pole(x).select(math.inf, (x.eq(1) | x.eq(2)).select(0.0, value))
    return x.function.mended(value, (x < 0) & ~_is_pole(x), lambda: from_c_library("lgamma", x))


def _digamma_of_positive(x: Register) -> Register:
    shift, numbers = _stirling(x)
    rising, slope, small = x, x.like(1.0), x < shift
    for k in range(1, shift):
        rising, slope = rising * (x + k), slope.multiply_add(x + k, rising)
    z, rising = small.select(x + shift, x), small.select(rising, 1.0)
    inverse = 1 / z
    tail = polynomial(inverse * inverse, [b / (2 * k) for k, b in enumerate(numbers, 1)])
    return log(z) - inverse * inverse.multiply_add(tail, 0.5) - small.select(slope / rising, 0.0)


@two_precisions
def digamma(x: Register) -> Register:
    if is_rough(x):
        return _digamma_of_positive(x)
    value = _digamma_of_positive((x < 0).select(1 - x, x))

    def reflected() -> Register:
        angle = math.pi * (x - x.intrinsic("roundeven"))
        return _is_pole(x).select(math.nan, value - math.pi * cos(angle) / sin(angle))

    return x.function.mended(value, x < 0, reflected)


@cache
def _erfcx_coefficients(degree: int) -> list[float]:
    """Chebyshev's interpolant of (1 + 2x) exp(x²) erfc(x), on the half line mapped to [-1, 1]."""

    def scaled(t: Any) -> Any:
        x = _ERFCX_PIVOT * (1 + t) / (1 - t)
        return (1 + 2 * x) * torch.special.erfcx(torch.from_numpy(x)).numpy()

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


@two_precisions
def erfcx(x: Register) -> Register:
    """exp(x²) erfc(x), for x ≥ 0."""
    t = 1 - 2 * _ERFCX_PIVOT / (x + _ERFCX_PIVOT)
    return polynomial(t, _erfcx_coefficients(10 if is_rough(x) else 23)) / (1 + 2 * x)


def _erfc_of_size(x: Register) -> Register:
    return exp(-x * x) * erfcx(abs(x))


@two_precisions
def erf(x: Register) -> Register:
    terms = range(6 if is_rough(x) else 13)
    series = [2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in terms]
    far = (1 - _erfc_of_size(x)).intrinsic("copysign", x)
    return (abs(x) < _ERF_SERIES_LIMIT).select(x * polynomial(x * x, series), far)


@two_precisions
def erfc(x: Register) -> Register:
    tail = _erfc_of_size(x)
    return x.eq(0).select(1.0, (x < 0).select(2 - tail, tail))


def lane_by_lane(symbol: str, arity: int = 1) -> Formula:
    """A function too rare in models to deserve a vector form."""

    def unary(x: Register) -> Register:
        return from_c_library(symbol, x)

    def binary(x: Register, y: Register) -> Register:
        return from_c_library(symbol, x, y)

    formula = unary if arity == 1 else binary
    formula.__name__ = symbol
    return out_of_line(formula)
