"""One block of lagged pairs, with its estimates accumulated as the chains run.

A pair has three phases: X alone for the lag, both chains until they meet, then X alone up to the
horizon.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base import batches
from ...model.targets.functions import Quantities
from ...model.targets.target import Reading, State
from ...moves.move import Move, Report
from ...native.prices import fused_cost
from ...native.session import Reach, current
from ...native.tuned import Identity
from ...trace.batching.cost import Cost, elementwise_cost
from ..estimates.record import NUM_FOLDS, Folds, PairRecord
from ..estimates.thinning import Thinning
from ..estimates.weights import Schedule, correction_count, in_window
from .controls import Controls
from .jit import Jit
from .log import Log, Seen
from .memory import check_fits
from .slots import Pairs, after_step, line_up, slot_count, steps_per_call, until_met
from .starts import Starts


class Tally(NamedTuple):
    t: Tensor  # the time of X
    first: Tensor  # weighted sums of the centred quantities ...
    second: Tensor  # ... and of their squares
    divergences: Tensor
    controls: Tensor | None = None  # weighted sums of the control variates


def _weighted(weight: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that count, and those times their weights."""
    kept = torch.where(weight[:, None] != 0, rows, 0.0)  # an uncounted infinity must not be NaN
    return kept, kept if weight.dtype == torch.bool else kept * weight[:, None]


def _ticked(tally: Tally, report: Report) -> Tally:
    count = tally.divergences if report.diverged is None else tally.divergences + report.diverged
    return tally._replace(t=tally.t + 1, divergences=count)


@dataclass
class Job:
    """Everything that is frozen before the pairs begin."""

    jit: Jit
    starts: Starts
    quantities: Quantities
    centre: Tensor
    schedule: Schedule
    max_steps: int
    keep_draws: bool = False
    controls: Controls | None = None
    thinning: Thinning | None = None  # of the run's bounded sample
    largest_block: int | None = None
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    def __post_init__(self) -> None:
        target = self.move.target
        self._times = self.schedule.as_tensor(target.device)
        self._num_latent = target.sites.only(target.latent).size

    @property
    def move(self) -> Move:
        return self.jit.move

    @property
    def slots(self) -> int:
        terms = len(self.controls.coefficients) if self.controls else 0
        return slot_count(self.move, 2 * self.quantities.layout.size + terms)

    @property
    def cost(self) -> Cost:
        """Of one step of one chain, with its tally."""
        tally = self.quantities.arithmetic + elementwise_cost(15, 1)
        evaluations, target = self.quantities.cost, self.move.target
        if self.controls is not None:
            tally = tally + self.controls.arithmetic
            evaluations = evaluations + self.controls.evaluations(target)
            if not self.move.needs_grad:
                evaluations = evaluations + target.cost(grad=True) + target.cost() * -1
        if current(Reach.TRANSITIONS) and self.move.basis and self.quantities.is_one_kernel:
            return fused_cost(self.move.evaluations + evaluations, self.move.arithmetic + tally)
        return self.move.cost + evaluations + tally

    @property
    def pair_seconds(self) -> float:
        """Nominal, and on the high side: pairs are taken to meet within a lag."""
        return self.cost.per_chain * (
            max(self.schedule.horizon, self.schedule.lag) + self.schedule.lag
        )

    def check_fits(self, num_pairs: int) -> None:
        draws = self.schedule.length + 1 if self.keep_draws else 0
        check_fits(num_pairs, len(self.centre), draws, self.centre.device)

    def _added(self, tally: Tally, weight: Tensor, state: State, values: Reading) -> Tally:
        kept, weighted = _weighted(weight, values.best.to(self.centre.dtype) - self.centre)
        second = tally.second + weighted * kept
        if values.variance is not None:
            second = second + _weighted(weight, values.variance)[1]
        tally = tally._replace(first=tally.first + weighted, second=second)
        if self.controls is None or tally.controls is None:
            return tally
        terms = self.controls.terms(self.move.target, state).to(self.centre.dtype)
        return tally._replace(controls=tally.controls + _weighted(weight, terms)[1])

    def _draw(self, state: State) -> Tensor:
        return self.quantities(state).draw.to(self.centre.dtype)

    def lone_step(self, chain: tuple[State, Tally]) -> tuple[State, Tally]:
        x, report = self.move.step(chain[0])
        tally = _ticked(chain[1], report)
        return x, self._added(tally, in_window(tally.t, self._times), x, self.quantities(x))

    def _corrected(self, pairs: Pairs, is_new: bool) -> tuple[Pairs, Seen]:
        """If X `is_new`, it has not yet been averaged at this time."""
        sites = [self.move.target.read(state.sites) for state in (pairs.x, pairs.y)]
        values_x, values_y = map(self.quantities.of_sites, sites, (pairs.x, pairs.y))
        tally = pairs.carried
        count = correction_count(tally.t, self._times).where(pairs.apart, 0)
        weight = count + in_window(tally.t, self._times) if is_new else count
        tally = self._added(tally, weight, pairs.x, values_x)
        tally = self._added(tally, -count, pairs.y, values_y)
        gap = (sites[0].draw - sites[1].draw)[:, : self._num_latent]
        distance = (gap * gap).sum(1).sqrt().where(pairs.apart, 0.0).to(self.centre.dtype)
        draws = (values.draw.to(self.centre.dtype) for values in (values_x, values_y))
        return pairs._replace(carried=tally), Seen(next(draws), next(draws), distance)

    def coupled_step(self, pairs: Pairs) -> tuple[Pairs, Seen]:
        x, y, report = self.move.couple(pairs.x, pairs.y)
        tally = _ticked(pairs.carried, report)
        return self._corrected(after_step(self.move, pairs, x, y, tally, report.met), is_new=True)

    def _call(self, step: Callable[[Any], Any], batch: Any, times: int | None = None) -> Any:
        name = Identity.of(self), step.__name__
        return self.jit.run(name, step, batch, times, self.quantities.is_one_kernel)

    def alone(self, x: State, tally: Tally, until: int, log: Log) -> tuple[State, Tally]:
        """Advance each chain to time `until`. Sorted by time, those that go on are a prefix."""
        order = tally.t.argsort(stable=True)
        parts: list[tuple[State, Tally]] = []
        for number in order.split(self.slots):
            chains, stopped = batches.take((x, tally), number), []
            times, counts = (part.tolist() for part in chains[1].t.unique(return_counts=True))
            steps, live = 0, len(number)
            most = steps_per_call(self.cost, live)
            while times:
                while times[-1] + steps < until:
                    to_draw = min(log.steps_to_next_draw(time + steps) for time in times)
                    rounds = int(min(most, until - times[-1] - steps, to_draw))
                    chains = self._call(self.lone_step, chains, rounds)
                    steps += rounds
                    if rounds == to_draw:
                        log.lone(number[:live], chains[1].t, self._draw(chains[0]))
                times.pop()
                live -= counts.pop()
                # A copy, since a view would keep the whole batch alive.
                done = batches.take(chains, slice(live, None))
                stopped.append(batches.map_leaves(Tensor.clone, done))
                chains = batches.take(chains, slice(0, live))
            parts += reversed(stopped)
        x, tally = batches.take(batches.join(parts), order.argsort())
        log.stopped(x)
        return x, tally

    def kept(self, count: int, earlier: int) -> Thinning | None:
        if self.keep_draws:
            return Thinning(count, self.schedule.length, 1)
        if self.thinning is None or earlier >= self.thinning.pairs:
            return None
        return replace(self.thinning, pairs=min(count, self.thinning.pairs - earlier))

    def begin(self, x: State, log: Log) -> Tally:
        """Of chains at time zero."""
        first, number = self.quantities(x), torch.arange(len(x.log_p), device=x.log_p.device)
        values, never = first.draw.to(self.centre.dtype), torch.zeros_like(number)
        log.lone(number, never, values)
        zeros = torch.zeros_like(batches.by_column(values))
        controls = None
        if self.controls is not None:
            controls = zeros.new_zeros(len(self.controls.coefficients), len(zeros)).T
        tally = Tally(never, zeros, zeros, never, controls)
        return self._added(tally, in_window(never, self._times), x, first)

    def run_pairs(self, count: int, log: Log) -> tuple[Tally, Tensor]:
        """Their tallies at the end, and their meeting times."""
        schedule, move = self.schedule, self.move
        x, y = (self.starts.states(move, count, self.controls is not None) for _ in range(2))
        x, tally = self.alone(x, self.begin(x, log), schedule.lag, log)

        def advance(pairs: Pairs) -> Pairs:
            pairs, seen = self._call(self.coupled_step, pairs)
            log.coupled(pairs, seen)
            return pairs

        queue, seen = self._corrected(line_up(move, x, y, tally), is_new=False)
        log.coupled(queue, seen)
        times, (x, tally) = until_met(
            queue,
            advance,
            slots=self.slots,
            max_steps=self.max_steps,
            lag=schedule.lag,
            target=move.target,
            keep=lambda pairs: (pairs.x, pairs.carried),
        )
        return self.alone(x, tally, schedule.horizon, log)[1], times

    def run(self, count: int, earlier: int = 0) -> PairRecord:
        """`count` pairs, which come after so many `earlier` ones."""
        log = Log(self.schedule, self.centre, self.kept(count, earlier), self.keep_draws)
        record = self.record(*self.run_pairs(count, log), log)
        return record._replace(ends=log.ends, **log.kept())

    def record(self, tally: Tally, times: Tensor, log: Log) -> PairRecord:
        """Without any draws."""
        length = self.schedule.length
        offsets, squares = tally.first / length, tally.second / length
        if self.controls is not None and tally.controls is not None:
            offsets = offsets - tally.controls @ self.controls.coefficients / length
        distances = log.distances(int(times.max()) - self.schedule.lag)
        by_fold = [squares[fold::NUM_FOLDS].sum(0) for fold in range(NUM_FOLDS)]
        return PairRecord(
            (self.centre + offsets).contiguous(),
            self.centre,
            squares.sum(0),
            times,
            distances.sum(0),
            tally.divergences,
            folds=Folds(torch.stack(by_fold), distances),
        )
