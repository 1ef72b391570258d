"""Evaluating the chains that take a path which a function's tape lacks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import torch
from torch import Tensor

from ...trace.paths.tree import MOST_PATHS, Paths
from ...trace.recording.untraceable import Untraceable
from .counting import is_remote, remote_runs
from .evaluators import Looped
from .one_chain import Names
from .repeatability import refuse_unrepeated, without_randomness
from .traced import Traced, first_path

_RUNS_PER_PATH = 0.25  # joined already; so many plain runs cost about as much as joining again
_FEWEST_RUNS = 6
# Far out, a `while` loop may take a new and longer path at every point. So a search gets a few
# seconds of recording in all, and a fraction of one in plain runs for each batch.
_MOST_REMOTE_OPERATIONS, _MOST_REMOTE_RUNS = 10_000, 200
_SCOPE = ContextVar[object]("scope", default=None)


@contextmanager
def fresh_paths() -> Iterator[None]:
    """A tape and a plain run round differently, so what was met earlier must not count here."""
    token = _SCOPE.set(object())
    try:
        yield
    finally:
        _SCOPE.reset(token)


def is_unknown(outputs: Sequence[Tensor], names: Names) -> Tensor:
    """By row. A gradient alone shows nothing, and any will do inside a trajectory."""
    for output, name in zip(outputs, names, strict=True):
        if name != "grad" and output[0].numel():
            return output.reshape(len(output), -1).isnan().all(1)
    return torch.zeros(len(outputs[0]), dtype=torch.bool, device=outputs[0].device)


class NewPaths:
    """Their paths are recorded as they come, on a tape of their own. Until then they loop."""

    def __init__(self, plain: Looped) -> None:
        self._plain, self._plain_runs, self._joined = plain, 0, 0
        self._paths: Paths | None = None
        self._traced: Traced | None = None
        self._scope = _SCOPE.get()
        self.examples: list[Tensor] = []  # one for each path

    @property
    def is_stale(self) -> bool:
        return self._scope is not _SCOPE.get()

    def __reduce__(self) -> tuple[type, tuple[Looped]]:
        return NewPaths, (self._plain,)

    def _learn(self, point: Tensor) -> None:
        recorded = self._paths.num_recorded if self._paths else 0
        if len(self.examples) >= MOST_PATHS or is_remote() and recorded > _MOST_REMOTE_OPERATIONS:
            return
        function = self._plain.function
        inputs = point.tensor_split([function.num_continuous])
        try:
            paths = self._paths or first_path(function, point)
            is_new = paths.follow(inputs) or self._paths is None
        except (Exception, Untraceable):  # the plain run has raised whatever is the user's
            run = partial(self._plain.evaluate, point[None], tuple(function.shapes))
            refuse_unrepeated(without_randomness(run), run())
            return
        self._paths = paths
        if not is_new:
            return
        self.examples.append(point)

    def _plainly(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        found = self._plain.evaluate(points, names)
        for point in points[~is_unknown(found, names)].unique(dim=0):
            self._learn(point)
            self._plain_runs += 1
        return found

    def _join_if_due(self) -> bool:
        is_due = self._plain_runs > _RUNS_PER_PATH * self._joined
        if not is_due or not self._joined < len(self.examples) < MOST_PATHS:
            return False
        self._traced = Traced(self._plain.function, self.examples[0], self._paths)
        self._joined, self._plain_runs = len(self.examples), 0
        return True

    def completed(
        self, points: Tensor, names: Names, outputs: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """`outputs`, with the rows filled in that the tape left unknown.

        Of remote points the nearest come first, and those beyond the budget stay undefined.
        """
        rows = (is_unknown(outputs, names) & points.isfinite().all(1)).nonzero()[:, 0]
        if is_remote():
            distances = (points[rows] - self._plain.examples.to(points).mean(0)).norm(dim=1)
            rows = rows[distances.argsort(stable=True)]
        has_news = self._traced is not None
        while len(rows) and (has_news or remote_runs(self._plain.price) < _MOST_REMOTE_RUNS):
            if has_news and self._traced is not None:
                found = self._traced.in_chunks(points[rows], names)
                filled, rows, has_news = rows, rows[is_unknown(found, names)], False
            else:
                # A few at a time, since most of the others may share their paths.
                count = max(_FEWEST_RUNS, int(_RUNS_PER_PATH * self._joined))
                filled, rows = rows[:count], rows[count:]
                found, has_news = self._plainly(points[filled], names), self._join_if_due()
            outputs = [
                x.index_copy(0, filled, y.to(x)) for x, y in zip(outputs, found, strict=True)
            ]
        return outputs
