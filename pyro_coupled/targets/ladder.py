"""Choosing the fastest way to evaluate a function that agrees with its plain form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import ModelError, PerformanceWarning, warn
from ..graphs.cost import Cost
from ..graphs.recording import Untraceable
from .evaluators import Evaluator, Looped, Mapped, Names, OneChain, Traced

_NEGLIGIBLE = -1e12  # a log density so low that rounding decides whether it is finite


def _agree(
    names: Names, found: Sequence[Tensor], known: Sequence[Tensor], tolerance: float
) -> bool:
    rows = torch.ones(len(known[0]), dtype=torch.bool, device=known[0].device)
    if "log_p" in names:
        mine, theirs = (outputs[names.index("log_p")] for outputs in (found, known))
        rows = theirs.isfinite() & (theirs > _NEGLIGIBLE)
        if (mine.isfinite() & (mine > _NEGLIGIBLE / 2))[~rows].any():
            return False
    return all(
        a.shape == b.shape
        and torch.allclose(a[rows].to(b), b[rows], tolerance, tolerance, equal_nan=True)
        for a, b in zip(found, known, strict=True)
    )


class Ladder(Evaluator):
    """Evaluates by a trace, by `vmap`, or by a loop, and steps down when an audit fails.

    `subject` names the function in the warning about a loop; None keeps quiet.
    """

    def __init__(self, function: OneChain, points: Tensor, subject: str | None) -> None:
        self._subject, self._cause = subject, ""
        numbers = sum(torch.Size(shape).numel() for shape in function.shapes.values())
        self._work = Cost(0.0, 2e-8 * numbers, 10 * numbers)
        self.plain = Looped(function, self._work)
        self.rung: Evaluator = self.plain
        try:
            self.rung = Traced(function, points[0])
        except ModelError:
            raise
        except (Untraceable, Exception) as error:  # the plain run repeats it if it is the user's
            self._step_down(str(error))
            self._cause = str(error)
        self.audit(points)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.rung.method

    @property
    def can_compile(self) -> bool:  # type: ignore[override]
        return isinstance(self.rung, Traced)

    def _step_down(self, cause: str) -> None:
        self._cause = self._cause or cause
        is_mapped = isinstance(self.rung, Mapped)
        self.rung = self.plain if is_mapped else Mapped(self.plain.function, self._work)

    def _disagreement(self, points: Tensor, known: Sequence[Tensor]) -> str | None:
        rung, names = self.rung, tuple(self.plain.function.shapes)
        try:
            found = rung.evaluate(points, names)
            if isinstance(rung, Traced):
                # In two steps, because the batched form may hold more digits than the model does.
                tolerance = torch.finfo(points.dtype).eps ** 0.35
                same = _agree(names, rung.replay(rung.native, points), known, 1e-4)
                same &= _agree(names, found, rung.replay(rung.promoted, points), tolerance)
            else:
                same = _agree(names, found, known, 1e-4)
        except Exception as error:
            return f"batching failed ({type(error).__name__}: {str(error)[:120]})"
        return None if same else "its batched form gives other values than the plain one"

    def audit(self, points: Tensor) -> None:
        """Hold the current rung against the plain function at `points`."""
        if self.rung is self.plain:
            return
        known = self.plain.evaluate(points, tuple(self.plain.function.shapes))
        while self.rung is not self.plain and (cause := self._disagreement(points, known)):
            self._step_down(cause)
        if self.rung is self.plain and self._subject:
            warn(
                f"{self._subject} is evaluated one chain at a time, which is far slower, because "
                f"{self._cause}. Use tensor operations there, such as `torch.where` for `if`.",
                PerformanceWarning,
            )

    def evaluate(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        return self.rung.evaluate(points, names)

    def cost(self, names: Names) -> Cost:
        return self.rung.cost(names)
