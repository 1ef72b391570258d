"""Loops and calls that a recording keeps whole, where it would otherwise unroll or enter them."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from ...base import batches
from ..tape import Tape

Carried = TypeVar("Carried")
# Set while a transition is being recorded for the engine.
KEEPER: ContextVar[Any] = ContextVar("keeper", default=None)


class Count(int):
    """A number of rounds. Unlike other numbers, it may change without a new compilation."""


@dataclass(frozen=True, eq=False)
class Call:
    """The operation that runs a compiled program on its arguments."""

    callee: Any


@dataclass(frozen=True, eq=False)
class Repeat:
    """A loop, whose arguments are the count, the first values, and all else that `body` reads.

    The inputs of `body` are the values of one round, and its outputs those of the next.
    """

    body: Tape


def repeat(count: Any, body: Callable[[Carried], Carried], carried: Carried) -> Carried:
    """`body`, applied `count` times to a tuple of tensors."""
    keeper = KEEPER.get()
    if keeper is None:
        for _ in range(count):
            carried = body(carried)
        return carried

    def flat(*tensors: Any) -> list[Any]:
        return [*batches.leaves(body(batches.rebuilt(carried, tensors)))]

    return batches.rebuilt(carried, keeper.repeat(count, flat, [*batches.leaves(carried)]))
