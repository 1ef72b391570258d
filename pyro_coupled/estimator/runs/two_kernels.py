"""Pairs that meet under one kernel, and are averaged under another.

Long trajectories may mix many times faster than any that let a pair meet. With k = m = L, a pair of
the meeting kernel gives an unbiased signed measure of few atoms: X_k, and X_t - Y_{t-k} at each
multiple t of k before it meets. A chain of the other kernel then starts from every atom. That
kernel leaves the posterior invariant, so the signed sum of those chains' averages is unbiased too.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from ...base import batches
from ...model.targets.target import State
from ...moves.move import Move
from ..estimates.record import Atoms, PairRecord
from ..estimates.weights import Schedule
from .jit import Jit
from .job import Job, Tally
from .log import Log, Seen
from .slots import Pairs

_MEETING_STEPS = 3  # in burn-ins, at most: X alone for one, and then both chains for another


class _AtomLog(Log):
    """It keeps the atoms as whole states, with each one's pair and sign. X_k comes first."""

    def __init__(self, schedule: Schedule, like: Tensor) -> None:
        super().__init__(schedule, like)
        self.states: list[tuple[State, Tensor, Tensor]] = []

    def coupled(self, pairs: Pairs, seen: Seen) -> None:
        super().coupled(pairs, seen)
        if not self.states:
            self.states.append((pairs.x, pairs.number, torch.ones_like(pairs.number)))
        if len(rows := seen.corrections.nonzero()[:, 0]):
            x, y, number = batches.take((pairs.x, pairs.y, pairs.number), rows)
            ones = torch.ones_like(number)
            self.states += [(x, number, ones), (y, number, -ones)]


def _fields(job: Job) -> dict[str, Any]:
    return {each.name: getattr(job, each.name) for each in fields(Job)}


def _by_pair(tally: Tally, pair: Tensor, sign: Tensor, met: Tally) -> Tally:
    def total(sums: Tensor) -> Tensor:
        return sums.new_zeros(len(met.t), sums.shape[1]).index_add(0, pair, sums * sign[:, None])

    first, second, controls = batches.map_leaves(total, (tally.first, tally.second, tally.controls))
    divergences = met.divergences.index_add(0, pair, tally.divergences.where(sign > 0, 0))
    return Tally(met.t, first, second, divergences, controls)


@dataclass
class TwoKernelJob(Job):
    """Its schedule's lag is its burn-in, and its window is that of the `averaging` move."""

    averaging: Move = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        plain, k, length = self.with_one_kernel(), self.schedule.burn_in, self.schedule.length
        self._meeting = replace(plain, schedule=Schedule(k, k, k), controls=None)
        jit = Jit(self.averaging, self.jit.engine)
        self._averaging = replace(plain, jit=jit, schedule=Schedule(1, length, length))

    @property
    def pair_seconds(self) -> float:
        meeting = _MEETING_STEPS * self.schedule.burn_in * self._meeting.cost.per_chain
        return meeting + self.schedule.length * self._averaging.cost.per_chain

    @property
    def kernel(self) -> str:
        return f"{super().kernel} to meet, then {self.averaging}"

    def with_one_kernel(self) -> Job:
        return Job(**_fields(self))

    def run(self, count: int, earlier: int = 0) -> PairRecord:
        atoms, averaging = _AtomLog(self._meeting.schedule, self.centre), self._averaging
        met, times = self._meeting.run_pairs(count, atoms)
        x, pair, sign = batches.join(atoms.states)
        kept = averaging.kept(len(pair) if self.keep_draws else count, earlier)
        log = Log(averaging.schedule, self.centre, kept)
        tally = averaging.alone(x, averaging.begin(x, log), self.schedule.length, log)[1]
        record, draws = self.record(_by_pair(tally, pair, sign, met), times, atoms), log.draws()
        record = record._replace(ends=log.ends)
        if draws is None or not self.keep_draws:
            return record._replace(sample=draws)
        length = self.schedule.length
        pair, sign = (column[count:].repeat_interleave(length) for column in (pair, sign))
        corrections = pair, sign.to(draws) / length, draws[count:].flatten(0, 1)
        return record._replace(atoms=Atoms(draws[:count], *corrections))


def with_averaging(job: Job, averaging: Move | None) -> Job:
    return job if averaging is None else TwoKernelJob(**_fields(job), averaging=averaging)
