"""What the run is sized from, and the pilot chains that are run for it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...estimator.estimates.weights import Schedule
from ...estimator.runs.controls import Controls
from ...estimator.runs.failure import no_meeting, sites_apart
from ...estimator.runs.jit import Jit
from ...estimator.runs.job import Job
from ...estimator.runs.meeting import advance_alone
from ...estimator.runs.starts import Starts
from ...model.targets.functions import Quantities
from ...model.targets.target import State
from ...moves.move import Move
from ...trace.batching.cost import Cost
from ..choose.trials import MET_SHARE, Meeting, run_pairs, summarised
from ..geometry import Fitted
from ..limits import CHAINS_PER_VECTOR
from ..meter import STEP_SECONDS, Meter
from ..options import Options

_FEWEST_CHAINS, _MOST_CHAINS, _CALL_SECONDS = 32, 512, 3e-4
FEWEST_MEETING_STEPS, MOST_STEPS = 300, 100_000
_USUAL_PRECISION = 0.03
_HOPELESS_SHARE = 0.4  # of pairs still apart; two equal modes leave a half
_MET_SHARE_FROM_INIT = 0.98
_FEWEST_TRACE_STEPS, _MOST_KEPT_STEPS, _TRACE_NUMBERS = 8, 64, 2**24
_DRAWS_PER_COORDINATE, _FEWEST_DRAWS = 6, 1000


@dataclass(frozen=True)
class Sizing:
    """What the last stage works from."""

    move: Move
    fitted: Fitted | None
    starts: Starts
    quantities: Quantities
    options: Options
    meter: Meter

    @property
    def _chains(self) -> int:
        cost = self.move.cost
        count = min(_MOST_CHAINS, (2 * cost.per_call + _CALL_SECONDS) / cost.per_chain)
        return max(_FEWEST_CHAINS, int(count) // CHAINS_PER_VECTOR * CHAINS_PER_VECTOR)

    @property
    def run_seconds(self) -> float:
        """The run's budget."""
        finer = max(1.0, _USUAL_PRECISION / self.options.precision)
        return self.meter.limits.size.run_seconds * finer**2

    def job(self, centre: Tensor, controls: Controls | None, schedule: Schedule) -> Job:
        """For its prices alone."""
        parts = Jit(self.move), self.starts, self.quantities, centre, schedule
        return Job(*parts, MOST_STEPS, self.options.keep_draws, controls)

    def step_cost(self, centre: Tensor, controls: Controls | None = None) -> Cost:
        """For one averaged step of one chain."""
        return self.job(centre, controls, Schedule(0, 0, 1)).cost

    def meeting(self) -> Meeting:
        """Of pilot pairs. Raises if most never meet, so that a hopeless run ends soon."""
        move, count = self.move, self._chains
        seconds = self.meter.limits.trials.meeting_seconds * self.meter.patience
        affordable = seconds / (2 * move.cost.seconds(count) + STEP_SECONDS)
        limit = self.options.max_steps or int(
            min(MOST_STEPS, max(FEWEST_MEETING_STEPS, affordable))
        )
        x, y = move.step(self.starts.states(move, count))[0], self.starts.states(move, count)
        share = _MET_SHARE_FROM_INIT if self.starts.init else MET_SHARE
        steps, apart = run_pairs(move, x, y, limit, self.meter, share)
        if len(apart.number) > _HOPELESS_SHARE * count:
            has_met = torch.ones_like(steps, dtype=torch.bool).index_fill(0, apart.number, False)
            sites = sites_apart(move.target, apart.x, apart.y, x)
            raise no_meeting(steps[has_met] + 1, len(apart.number), limit, sites)
        return summarised(steps, apart)

    def trace(self, meeting: Meeting, burn_in: int, with_grad: bool) -> tuple[list[State], int]:
        """States of chains near the posterior, and the steps from one to the next."""
        move, count, target = self.move, self._chains, self.move.target
        wanted = max(
            _FEWEST_DRAWS, _DRAWS_PER_COORDINATE * target.num_continuous if with_grad else 0
        )
        affordable = self.meter.limits.size.trace_seconds / move.cost.seconds(count)
        room = max(2, _TRACE_NUMBERS // (count * (3 * target.dim + self.quantities.layout.size)))
        # Thinned states cannot show that chains mix within a stride, so few are better than that.
        enough = max(meeting.mean, min(wanted / count, room))
        length = max(_FEWEST_TRACE_STEPS, min(enough, affordable))
        stride = math.ceil(length / min(_MOST_KEPT_STEPS, room))
        if self.fitted is None:
            state = advance_alone(Jit(move), self.starts.states(move, count), burn_in)
        else:
            state = Starts(pool=self.fitted.geometry.draws).states(move, count, with_grad)
        states, seconds = [], move.cost.seconds(count)
        for _ in range(max(2, math.ceil(length / stride))):
            for _ in range(stride):
                state = move.step(state)[0]
                self.meter.charge(seconds)
            states.append(state)
        return states, stride
