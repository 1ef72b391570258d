"""Random numbers in lanes.

Each chain has its own xoshiro128++ generator (Blackman and Vigna 2021). Every call seeds it anew,
by SplitMix64, from the chain's number and two keys out of torch's global generator.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from .elementary import log, polynomial
from .processor import LANES
from .runtime import FIRST_CHAIN, GENERATOR
from .writer import BYTES, Loop, Register, Source, Step

_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_SINE_TERMS = 7  # leave less than single precision's rounding on half a turn


def _signed(bits: int) -> int:
    return bits - 2**64 * (bits >> 63)


def _state(step: Step) -> list[Register]:
    return [step.context.at(GENERATOR + 64 * k) for k in range(4)]


@cache
def seed() -> Source:
    """Words: two keys."""
    step = Step()
    first = step.context.at(FIRST_CHAIN).load("i64", vector=False)
    offset, places = (first.spread() + step.lane_numbers()) * _signed(_GOLDEN), _state(step)
    for low, high in (places[:2], places[2:]):
        mixed = step.word().spread() + offset
        for shift, factor in _MIXERS:
            mixed = (mixed ^ mixed.unsigned_shift(shift)) * _signed(factor)
        mixed = mixed ^ mixed.unsigned_shift(31)
        low.store(mixed.to("i32"))
        high.store(mixed.unsigned_shift(32).to("i32"))
    return step.finished()


@contextmanager
def _drawing(step: Step, count: Register) -> Iterator[Loop]:
    places = _state(step)
    with step.loop(count, [place.load("i32") for place in places]) as loop:
        yield loop
    for place, word in zip(places, loop.carried, strict=True):
        place.store(word)


def _bits(loop: Loop) -> Register:
    """The next 32."""
    a, b, c, d = loop.carried
    drawn = (a + d).intrinsic("fshl", a + d, 7) + a
    c, d = c ^ a, d ^ b
    loop.carried = [a ^ d, b ^ c, c ^ (b << 9), d.intrinsic("fshl", d, 11)]
    return drawn


@cache
def uniform(kind: str) -> Source:
    """On [0, 1). Words: target, elements."""
    step = Step()
    target = step.address()
    with _drawing(step, step.word()) as loop:
        drawn = _bits(loop).unsigned_shift(8).to(kind) * 2.0**-24
        if kind == "double":
            drawn = _bits(loop).unsigned_shift(3).to(kind).multiply_add(2.0**-53, drawn)
        target.at(loop.index * (BYTES[kind] * LANES)).store(drawn)
    return step.finished()


@cache
def normal() -> Source:
    """In single precision, by Box and Muller's method. Words: target, elements."""
    step = Step(fast=True)
    target, count = step.address(), step.word()
    with _drawing(step, (count + 1) >> 1) as loop:
        first, second = _bits(loop), _bits(loop)
        share = first.unsigned_shift(1).to("float").multiply_add(2.0**-31, 2.0**-32)
        radius = abs(2 * log(share)).intrinsic("sqrt")
        # Half a turn, and a sign for the other half. The angle's law is exactly symmetric.
        angle = ((second >> 8).to("float") + 0.5) * (math.pi * 2.0**-24)
        radius = (second & 1).ne(0).select(-radius, radius)
        terms = range(_SINE_TERMS)
        cosine, sine = (
            polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + odd) for k in terms])
            for odd in (0, 1)
        )
        # From both ends, so that an odd count ends by writing the middle twice.
        for place, value in ((loop.index, cosine), (count - 1 - loop.index, angle * sine)):
            target.at(place * (BYTES["float"] * LANES)).store(radius * value)
    return step.finished()
