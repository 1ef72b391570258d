"""Compiling a run's steps: each transition whole if possible, or else the density within it."""

from collections.abc import Callable
from typing import Any

from ..errors import PerformanceWarning, warn
from ..graphs.compiling import Compiled, CompilerFailure, NotCompilable
from ..graphs.cost import Cost
from ..moves.move import Move

Step = Callable[[Any], Any]
_START_UP_SECONDS, _SECONDS_PER_CALL_SECOND = 15.0, 3e4
_SHARE_SAVED = 0.5


def repays(cost: Cost, seconds: float) -> bool:
    """Whether `seconds` of steps of this cost are worth the compiler's time."""
    return _SHARE_SAVED * seconds > _START_UP_SECONDS + _SECONDS_PER_CALL_SECOND * cost.per_call


class Jit:
    """Gives out steps that compile on first use. After one failure, all run uncompiled."""

    def __init__(self, move: Move, enabled: bool) -> None:
        self.move, self.enabled = move, enabled
        self.failure: str | None = None
        self._steps: dict[str, Step] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": {}}

    def _density_compiled(self, step: Step, cause: NotCompilable) -> Step:
        evaluator = self.move.target.evaluator
        if not evaluator.can_compile:
            raise cause

        def run(batch: Any) -> Any:
            with evaluator.compiling():
                return step(batch)

        return run

    def _compile(self, step: Step, batch: Any) -> Step:
        try:
            if not self.move.target.evaluator.can_compile:
                raise NotCompilable("the model could not be traced")
            return Compiled(step, batch)
        except NotCompilable as cause:
            return self._density_compiled(step, cause)

    def run(self, name: str, step: Step, batch: Any) -> Any:
        """`step(batch)`. Every call under one `name` must pass the same computation."""
        if self.enabled:
            try:
                if name not in self._steps:
                    self._steps[name] = self._compile(step, batch)
                return self._steps[name](batch)
            except (NotCompilable, CompilerFailure) as error:
                self.enabled, self.failure = False, str(error)
        return step(batch)


def warn_uncompiled(failure: str) -> None:
    warn(
        f"Running uncompiled, because compiling failed: {failure}. The answer is unaffected. "
        "`torch.compile` needs a C++ compiler; jit_compile=False skips the attempt.",
        PerformanceWarning,
    )
