"""Compiling a run's steps: each transition whole if possible, or else the density within it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ..errors import PerformanceWarning, warn
from ..graphs.compiling import Compiled, CompilerFailure, NotCompilable
from ..graphs.cost import Cost
from ..moves.move import Move

Step = Callable[[Any], Any]
_START_UP_SECONDS, _SECONDS_PER_CALL_SECOND = 30.0, 8e4
_SHARE_SAVED = 0.25
_MOST_FUSED = 400  # operations; a longer transition compiles for minutes and runs no faster
_FEWEST_CHAINS = 64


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

    def _compile(self, step: Step, batch: Any, times: int) -> Step:
        evaluator = self.move.target.evaluator
        if not evaluator.can_compile:
            raise NotCompilable("the model could not be traced")
        with suppress(NotCompilable):
            # A model too large for the cache is cut into chunks, around its compiled density.
            if evaluator.chunk(("log_p",), self.move.target.device) >= _FEWEST_CHAINS:
                return Compiled(step, batch, times, _MOST_FUSED)

        def with_compiled_density(rows: Any) -> Any:
            with evaluator.compiling():
                return _repeat(step, rows, times)

        return with_compiled_density

    def run(self, name: str, step: Step, batch: Any, times: int = 1) -> Any:
        """`step`, `times` times over. Every call under one `name` must ask the same."""
        if self.enabled:
            try:
                if name not in self._steps:
                    self._steps[name] = self._compile(step, batch, times)
                return self._steps[name](batch)
            except (NotCompilable, CompilerFailure) as error:
                self.enabled, self.failure = False, str(error)
        return _repeat(step, batch, times)


def _repeat(step: Step, batch: Any, times: int) -> Any:
    for _ in range(times):
        batch = step(batch)
    return batch


def warn_uncompiled(failure: str) -> None:
    warn(
        f"Running uncompiled, because compiling failed: {failure}. The answer is unaffected. "
        "`torch.compile` needs a C++ compiler; jit_compile=False skips the attempt.",
        PerformanceWarning,
    )
