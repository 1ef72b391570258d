"""Finding code that recovers from a failed factorisation or argument check.

For a batch such a failure must reject one chain. That is wrong if the code would have caught it,
say to add jitter and try again, and no recording can show a handler that did not run.
"""

import sys
from collections.abc import Callable
from typing import Any

import torch

from ...base.torch_internals import DispatchMode
from ..tape import op_name
from .source import users_line

CHECKS = ("_linalg_check_errors", "_is_all_true")  # torch reports a failure through these
RAISING = ("_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals", "cholesky")


def _call_stack() -> tuple[Any, ...]:
    frame: Any = sys._getframe()
    places = []
    while frame.f_code is not _run.__code__:
        places.append((frame.f_code, frame.f_lasti))
        frame = frame.f_back
    return tuple(places)


class _FailOnce(DispatchMode):
    """Fails the first check that is reached by a call stack not yet tried."""

    def __init__(self, tried: set[Any]) -> None:
        super().__init__()
        self.tried, self.line = tried, ""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op_name(op)
        if (
            name in CHECKS + RAISING
            and not self.line
            and (stack := _call_stack()) not in self.tried
        ):
            self.tried.add(stack)
            self.line = users_line()
            if name == "_is_all_true":
                return torch.tensor(False)
            raise torch.linalg.LinAlgError("a trial failure")
        return op(*args, **(kwargs or {}))


def _run(call: Callable[[], Any]) -> None:
    call()


def caught_failure(call: Callable[[], Any]) -> str | None:
    """The line of a check whose failure `call` would survive, if there is one."""
    tried: set[Any] = set()
    while True:
        try:
            mode = _FailOnce(tried)
        except NotImplementedError:
            return "a line that this release of torch does not let us look for"
        try:
            with mode:
                _run(call)
        except Exception:
            if not mode.line:
                return None
        else:
            return mode.line or None
