"""Counting the lines and tensor operations of a function that has no tape, to price and limit it.

Work inside one call of compiled code other than torch's, such as NumPy's, cannot be seen.
"""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...trace.recording.collector import collector_paused
from ...trace.tape import flatten

_LINE, _OPERATION, _NUMBER = 1.2e-7, 3e-6, 1.5e-9  # nominal seconds
_PATIENCE, _FEWEST_LINES = 30, 200_000  # times a usual run's lines, at a remote point
_FRAMEWORKS = ("torch", "pyro", "pyro_coupled", "contextlib")  # a stop could spoil their state
_REMOTE_LINES = ContextVar[int | None]("remote_lines", default=None)  # spent on these points


class GivenUp(BaseException):
    """No `except Exception` of the user's catches it."""


class Price(NamedTuple):
    """Of one run, in nominal seconds. No run costs less than the defaults."""

    python: float = _LINE
    operations: float = _OPERATION  # to call them
    arithmetic: float = _NUMBER
    width: int = 1  # the most numbers in one operation


class _Operations(TorchFunctionMode):
    calls = numbers = width = 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = func(*args, **kwargs or {})
        if isinstance(found, Tensor):
            size = max(item.numel() for item in flatten((found, args)) if isinstance(item, Tensor))
            self.calls, self.numbers = self.calls + 1, self.numbers + size
            self.width = max(self.width, size)
        return found


def _counted(run: Callable[[], Any], limit: float = math.inf) -> tuple[Any, int]:
    """What `run` returns, and how many lines that took."""
    lines = 0

    def note(frame: FrameType, event: str, argument: Any) -> Any:
        nonlocal lines
        lines += 1
        if lines > limit and frame.f_globals.get("__name__", "").split(".")[0] not in _FRAMEWORKS:
            raise GivenUp
        return note

    previous = sys.gettrace()
    sys.settrace(note)
    try:
        return run(), lines
    finally:
        sys.settrace(previous)
        if (spent := _REMOTE_LINES.get()) is not None:
            _REMOTE_LINES.set(spent + lines)


def _rounded(count: int) -> float:
    """So that a few lines more, where some cache was cold, do not change what a seed gives."""
    return 2 ** (round(2 * math.log2(count)) / 2)


@collector_paused()
def price_of(run: Callable[[], Any]) -> Price:
    with _Operations() as seen:
        run()
    python = _LINE * _rounded(_counted(run)[1])
    return Price(python, _OPERATION * seen.calls, _NUMBER * seen.numbers, seen.width)


@contextmanager
def at_remote_points() -> Iterator[None]:
    """No chain need ever visit them, and an ODE solver, say, may never finish there."""
    token = _REMOTE_LINES.set(0)
    try:
        yield
    finally:
        _REMOTE_LINES.reset(token)


def is_remote() -> bool:
    return _REMOTE_LINES.get() is not None


def remote_runs(usual: Price) -> float:
    """What the present remote points have cost so far, in usual runs."""
    return (_REMOTE_LINES.get() or 0) * _LINE / usual.python


def impatiently(run: Callable[[], Any], usual: Price) -> Any:
    """Raises `GivenUp` if `run` takes far longer than is usual."""
    return _counted(run, max(_FEWEST_LINES, _PATIENCE * usual.python / _LINE))[0]
