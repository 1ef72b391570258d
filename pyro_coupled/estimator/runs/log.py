"""What a block notes as its chains run, besides the sums that become its estimates."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...model.targets.target import State
from ..estimates.record import NUM_FOLDS, Atoms, Corrections
from ..estimates.thinning import Thinning
from ..estimates.weights import Schedule
from .slots import Pairs

_ENDS = 2  # of a block; a chain that is held by a spike of the density is among the highest
_FIRST_STEPS = 64  # for which there is room, which doubles as needed


class Seen(NamedTuple):
    """What a coupled step shows besides its tally."""

    x: Tensor
    y: Tensor
    distance: Tensor


class Log:
    """The distances of a block, and whatever it keeps of its draws."""

    def __init__(
        self,
        schedule: Schedule,
        like: Tensor,
        kept: Thinning | None = None,
        is_whole: bool = False,
    ) -> None:
        """`like` is one draw of the quantities. What is `kept` may be the whole measure."""
        self._schedule, self._kept, self._is_whole = schedule, kept, is_whole
        self._counts = kept.correction_counts(schedule).to(like.device) if kept else None
        self._distances, self._calls = like.new_zeros(_FIRST_STEPS * NUM_FOLDS), 0
        # A spare last slot takes the draws that are not kept, without a look from the host.
        self._chain = like.new_zeros(kept.pairs * kept.steps + 1 if kept else 0, len(like))
        self._corrections: list[tuple[Tensor, Tensor, Tensor]] = []
        self.ends: Tensor | None = None

    def stopped(self, x: State) -> None:
        self.ends = x.position[x.log_p.topk(min(_ENDS, len(x.log_p))).indices]

    def steps_to_next_draw(self, t: int) -> float:
        """From time `t` to the next that is kept."""
        left = self._schedule.horizon - t
        if self._kept is None or left <= 0:
            return math.inf
        return left - self._kept.stride * min(self._kept.steps - 1, (left - 1) // self._kept.stride)

    def lone(self, number: Tensor, t: Tensor, values: Tensor) -> None:
        if (kept := self._kept) is None:
            return
        left = self._schedule.horizon - t
        slot = kept.steps - 1 - left // kept.stride
        is_kept = (left >= 0) & (left % kept.stride == 0) & (slot >= 0) & (number < kept.pairs)
        self._chain[torch.where(is_kept, number * kept.steps + slot, -1)] = values

    def coupled(self, pairs: Pairs, seen: Seen) -> None:
        self._calls += 1
        if self._calls * NUM_FOLDS == len(self._distances):
            self._distances = torch.cat([self._distances, torch.zeros_like(self._distances)])
        places = pairs.steps * NUM_FOLDS + pairs.number % NUM_FOLDS
        self._distances.index_add_(0, places, seen.distance)
        self.lone(pairs.number, pairs.carried.t, seen.x)
        if self._kept is not None and self._counts is not None:
            t, lag, end = pairs.carried.t, self._schedule.lag, len(self._counts)
            counts = self._counts[t.minimum(end - lag + t % lag)]
            rows = (pairs.apart & (counts > 0) & (pairs.number < self._kept.pairs)).nonzero()[:, 0]
            number, weight = pairs.number[rows], counts[rows].to(seen.x) / self._kept.steps
            self._corrections += [(number, weight, seen.x[rows]), (number, -weight, seen.y[rows])]

    def distances(self, longest: int) -> Tensor:
        """[folds, s]"""
        return self._distances.view(-1, NUM_FOLDS)[: longest + 1].T.contiguous()

    def draws(self) -> Tensor | None:
        return self._chain[:-1].unflatten(0, (-1, self._kept.steps)) if self._kept else None

    def kept(self) -> dict[str, Any]:
        """As fields of a `PairRecord`."""
        if (chain := self.draws()) is None:
            return {}
        corrections = Corrections(*map(torch.cat, zip(*self._corrections, strict=True)))
        if self._is_whole:
            return {"atoms": Atoms(chain, *corrections)}
        return {"sample": chain, "corrections": corrections}
