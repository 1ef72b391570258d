"""Choosing the fastest way to evaluate a function that agrees with its plain form."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ...base.errors import ModelError, PerformanceWarning, brief, warn
from ...trace.batching.cost import Cost
from ...trace.paths.tree import MOST_PATHS, TOO_MANY
from ...trace.recording.aliases import refusing_lost_views
from ...trace.recording.failures import caught_failure
from ...trace.recording.source import remedy_for
from ...trace.recording.untraceable import Untraceable
from .evaluators import Evaluator, Looped, Mapped
from .native import audit_compiled, native_form
from .new_paths import NewPaths, is_unknown
from .one_chain import Names, OneChain, is_outside_domain
from .traced import Traced, paths_of
from .untaped import looped_noise, without_tape

_NEGLIGIBLE = -1e12  # a log density so low that rounding decides whether it is finite
_PRICED_POINTS = 3
_TOLERANCE = 1e-4  # against a plain function, which may be in single precision
_AGREEING_DIGITS = 0.35  # the share of them, between two orders of the same operations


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


def _is_faithful(
    traced: Traced, points: Tensor, found: Sequence[Tensor], known: Sequence[Tensor]
) -> bool:
    """Whether what runs gives the plain values, or differs from them only by their rounding."""
    names, tolerance = traced.names, torch.finfo(points.dtype).eps ** _AGREEING_DIGITS
    if _agree(names, found, known, tolerance):
        return True
    if not _agree(names, traced.replay(traced.native, points), known, _TOLERANCE):
        return False
    promoted = traced.replay(traced.reference, points)
    if not _agree(names, found, promoted, tolerance):
        quiet = traced.is_quiet(points)
        points, found, known = points[quiet], [x[quiet] for x in found], [x[quiet] for x in known]
        if not _agree(names, found, [x[quiet] for x in promoted], tolerance):
            return False
    # That leaves promotion, which may change any number of digits, but lose no point or tie.
    if "log_p" in names:
        mine, theirs = (outputs[names.index("log_p")] for outputs in (found, known))
        if (theirs.isfinite() & (theirs > _NEGLIGIBLE) & ~mine.isfinite()).any():
            return False
    for row, point in enumerate(points):
        ours, plain = ([output[row, None] for output in outputs] for outputs in (found, known))
        if not _agree(names, ours, plain, tolerance) and traced.breaks_a_tie(point):
            return False
    return True


def _simple_density(x: Tensor, *_: object) -> dict[str, Tensor]:
    shifted = x.clone()
    shifted[0] += x[1] if x[1] > 0 else 1.0
    return {"log_p": torch.distributions.Normal(shifted, x.exp()).log_prob(x * x).sum()}


def _try_recorder() -> str | None:
    """What goes wrong in tracing a function that every supported torch can trace."""
    function, names = OneChain(_simple_density, {"log_p": ()}, 2), ("log_p", "grad")
    points = torch.tensor([[0.5, 1.0], [-0.25, 2.0]], dtype=torch.float64, device="cpu")
    try:
        found = Traced(function, points[0]).evaluate(points, names)
    except (Exception, Untraceable) as error:
        return brief(error)
    known = Looped(function).evaluate(points, names)
    return None if _agree(names, found, known, _TOLERANCE) else "it gives wrong values"


class Audited(Evaluator):
    """Evaluates by a trace, by `vmap`, or by a loop, and steps down when an audit fails.

    `subject` names the function in the warning about a loop; None keeps quiet.
    """

    def __init__(self, function: OneChain, points: Tensor, subject: str | None) -> None:
        self._subject, self._cause = subject, ""
        self.plain = Looped(function)
        self.chosen: Evaluator = self.plain
        self._new_paths, self._followed = NewPaths(self.plain), [*points]
        self._adds_paths = True
        self._trace(function, points)
        if not isinstance(self.chosen, Traced) or self.chosen.can_fail:
            self._look_for_handlers(function, points)
        if not isinstance(self.chosen, Traced):
            self._mend(points)
        self.audit(points)

    def _trace(self, function: OneChain, points: Tensor) -> None:
        for point in points:
            try:
                paths = paths_of(function, point, self._followed)
                self.chosen = Traced(function, point, paths)
                if not paths.is_straight:
                    self.path_examples = torch.stack([point, *self._followed])
                return
            except ModelError:
                raise
            except (Untraceable, Exception) as error:  # a plain run repeats it if it is the user's
                self._cause = str(error)
                if not isinstance(error, Exception) or not is_outside_domain(error):
                    break
        self.chosen = Mapped(function)

    def _look_for_handlers(self, function: OneChain, points: Tensor) -> None:
        with torch.no_grad():
            line = caught_failure(lambda: function(points[0].clone(), tuple(function.shapes)))
        if line:
            self._cause = f"a failed factorisation or check is caught (`try`) around {line}"
            self.chosen = self.plain

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.chosen.method

    @property
    def can_compile(self) -> bool:  # type: ignore[override]
        return self.chosen.can_compile

    @property
    def in_use(self) -> Evaluator:
        return self.chosen

    @property
    def recording(self) -> Traced | None:
        return self.chosen if isinstance(self.chosen, Traced) else None

    @property
    def lacks_paths(self) -> bool:
        """Whether some chains may take a path through Python that the tape does not have."""
        return isinstance(self.chosen, Traced) and not self.chosen.has_every_path

    def forget_new_paths(self) -> None:
        self._new_paths = NewPaths(self.plain)

    def _add_paths(self, points: Tensor) -> None:
        """Those of `points`, and the new ones met so far, join the tape."""
        names = tuple(self.plain.function.shapes)
        unknown = points[is_unknown(self.chosen.evaluate(points, names), names)]
        if new := [*unknown, *self._new_paths.examples]:
            self._followed += new
            self.forget_new_paths()
            self._trace(self.plain.function, points)

    def join_new_paths(self) -> None:
        if self.lacks_paths and self._new_paths.examples:
            self.audit(self.chosen.examples)

    def keep_to(self, path_examples: Tensor) -> None:
        if isinstance(self.chosen, Traced):
            examples, self._adds_paths = self.chosen.examples, False
            first, *self._followed = path_examples.to(examples)
            self.forget_new_paths()
            self._trace(self.plain.function, first[None])
            self.audit(examples)

    def _mend(self, points: Tensor) -> None:
        """Without a tape, what promotion would have mended is left to the function itself."""
        if isinstance(self.chosen, Looped):
            self.plain.function = self.chosen.function = without_tape(self.plain.function, points)

    @property
    def is_guarded(self) -> bool:
        return self.plain.function.is_guarded

    def guard(self) -> None:
        """From now on, lower the log density wherever it is rounding noise."""
        self.plain.function = replace(self.plain.function, is_guarded=True)
        if isinstance(self.chosen, Traced):
            self.chosen = self.chosen.guarded()
        self._mend(self.plain.examples)
        self.forget_new_paths()
        self.audit(self.plain.examples)

    def drop_undefined_slopes(self) -> None:
        """From now on, part by part, where there is a tape. That costs some speed."""
        self.plain.function = replace(self.plain.function, drops_undefined_slopes=True)
        if isinstance(self.chosen, Traced):
            self.chosen = self.chosen.with_finite_parts()

    def noise(self, points: Tensor) -> Tensor:
        """By point, a bound on the rounding error of the log density."""
        if isinstance(self.chosen, Traced):
            return self.chosen.noise(points)
        return looped_noise(self.plain.function, points)

    def _step_down(self, cause: str, points: Tensor) -> None:
        self._cause = self._cause or cause
        if isinstance(self.chosen, Mapped):
            self.chosen = self.plain
        else:
            self.chosen = Mapped(self.plain.function)
            self._mend(points)

    def _strictly(self, points: Tensor, known: Sequence[Tensor], names: Names) -> Sequence[Tensor]:
        """The chosen form's outputs. An untried `vmap` must manage the valid rows by itself."""
        if isinstance(self.chosen, Mapped) and not self.chosen.trusted:
            valid = known[0].isfinite() if names[0] == "log_p" else slice(None)
            try:
                with refusing_lost_views():
                    self.chosen.evaluate(points[valid] if len(points[valid]) else points, names)
            except torch.linalg.LinAlgError:
                if len(points[valid]):
                    raise
            self.chosen.trusted = True
        return self.chosen.evaluate(points, names)

    def _disagreement(self, points: Tensor) -> str | None:
        chosen, names = self.chosen, tuple(self.plain.function.shapes)
        known = self.plain.evaluate(points, names)
        try:
            found = self._strictly(points, known, names)
            if isinstance(chosen, Traced):
                same = _is_faithful(chosen, points, found, known)
            else:
                same = _agree(names, found, known, _TOLERANCE)
        except Exception as error:
            return f"batching failed ({brief(error)})"
        return None if same else "its batched form gives other values than the plain one"

    def audit(self, points: Tensor) -> None:
        """Hold the chosen evaluator against the plain function at `points`."""
        if self.lacks_paths and self._adds_paths:
            self._add_paths(points)
        while self.chosen is not self.plain and (cause := self._disagreement(points)):
            self._step_down(cause, points)
        if isinstance(self.chosen, Looped):
            self.chosen.price_at(points[:_PRICED_POINTS])
        elif self.lacks_paths:
            self.plain.price_at(points[:_PRICED_POINTS])
        if not isinstance(self.chosen, Traced):
            self._warn()
        self.chosen.examples = self.plain.examples = points
        audit_compiled(self.chosen, points)

    @cached_property
    def _recorder_fault(self) -> str | None:
        return _try_recorder()

    def _warn(self) -> None:
        if self._subject is None:
            return
        if fault := self._recorder_fault:
            message = (
                f"{self._subject} is evaluated by {self.method}, which is slower than a trace, "
                f"because recording does not work with torch {torch.__version__} ({fault}). "
                "Upgrade pyro_coupled, or install an earlier torch."
            )
        elif self.chosen is self.plain:
            message = (
                f"{self._subject} is evaluated one chain at a time, which is far slower, because "
                f"{self._cause}. {remedy_for(self._cause)}"
            )
        else:
            return
        self._subject = None
        warn(message, PerformanceWarning)

    def fingerprint(self, point: Tensor) -> bytes:
        return self.plain.fingerprint(point)

    def evaluate(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        return self._completed(points, names, self.chosen.evaluate(points, names))

    def _completed(self, points: Tensor, names: Names, found: Sequence[Tensor]) -> Sequence[Tensor]:
        if not self.lacks_paths:
            return found
        if self._new_paths.is_stale:
            self.forget_new_paths()
        found = self._new_paths.completed(points, names, found)
        if len(self._new_paths.examples) >= MOST_PATHS:
            examples = self.chosen.examples
            self._cause, self.chosen = TOO_MANY, self.plain
            self._mend(examples)
            self.audit(examples)
        return found

    def __call__(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        found = super().__call__(points, names)
        if not self.lacks_paths or native_form(self.in_use, names) is None:
            return found  # which came from `evaluate`
        return self._completed(points, names, found)

    def is_one_kernel(self, names: Names) -> bool:
        return not self.lacks_paths and super().is_one_kernel(names)

    def plain_cost(self, names: Names) -> Cost:
        return self.chosen.plain_cost(names)
