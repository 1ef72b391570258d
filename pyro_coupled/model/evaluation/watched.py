"""A model's evaluator, with the extra care and economy that a loop over chains needs."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from .audited import Audited
from .counting import is_remote
from .one_chain import Names
from .repeatability import refuse_unrepeated, without_randomness

_REMEMBERED_NUMBERS, _REMEMBERED_POINTS = 2**22, 2**12
_LARGE_BATCH, _CALLS_PER_REPEAT = 16, 8  # so that repeating a point adds little to the cost


class Watched(Audited):
    """In a loop, a branch not yet visited may turn out to draw random numbers."""

    _calls = 0

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_memory"}

    @cached_property
    def _memory(self) -> dict[bytes, dict[str, Tensor]]:
        return {}

    def fingerprint(self, point: Tensor) -> bytes:
        self._memory.clear()  # of branches that `point` does not take
        return super().fingerprint(point)

    def guard(self) -> None:
        self._memory.clear()
        super().guard()

    def _remembered(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        """Discrete moves ask about most points several times."""
        shapes, memory = self.plain.function.shapes, self._memory
        keys = [row.tobytes() for row in points.cpu().numpy()]
        new = {key: row for row, key in enumerate(keys) if key not in memory}
        if new:
            run = partial(self.evaluate, points[[*new.values()]], tuple(shapes))
            rows = zip(*without_randomness(run), strict=True)
            memory |= {k: dict(zip(shapes, r, strict=True)) for k, r in zip(new, rows, strict=True)}
        outputs = [torch.stack([memory[key][name] for key in keys]) for name in names]
        width = sum(output.numel() for output in memory[keys[0]].values())
        excess = len(memory) - min(_REMEMBERED_POINTS, _REMEMBERED_NUMBERS // width)
        for key in [*islice(memory, max(0, excess))]:
            del memory[key]
        return outputs

    def __call__(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        if self.chosen is not self.plain or is_remote():
            return super().__call__(points, names)
        discrete = self.plain.function.num_continuous < points.shape[1] and "grad" not in names
        if discrete:
            outputs = self._remembered(points, names)
        else:
            outputs = without_randomness(partial(super().__call__, points, names))
        self._calls += 1
        if len(points) >= _LARGE_BATCH or self._calls % _CALLS_PER_REPEAT == 1:
            row = self._calls % len(points)
            again = self.evaluate(points[row, None], names)
            refuse_unrepeated([output[row, None] for output in outputs], again)
        return outputs
