"""What the run is sized from, and the pilot chains that are run for it."""

import math
from dataclasses import dataclass

import torch

from ...base.errors import PerformanceWarning, warn
from ...estimator.runs.failure import no_meeting, sites_apart
from ...estimator.runs.jit import Jit
from ...estimator.runs.meeting import advance_alone
from ...estimator.runs.starts import Starts
from ...model.targets.functions import Quantities
from ...model.targets.target import State
from ...moves.move import Move
from ..choose.trials import MET_SHARE, Meeting, run_pairs, summarised
from ..effort import CHAINS_PER_VECTOR
from ..meter import STEP_SECONDS, Meter
from ..options import Options
from ..warmup.geometry import Fitted

_FEWEST_CHAINS, _MOST_CHAINS, _CALL_SECONDS = 32, 512, 3e-4
_MEETING_SECONDS, FEWEST_MEETING_STEPS, MOST_STEPS = 5.0, 300, 100_000  # nominal, as all below
_MET_SHARE_FROM_INIT = 0.98
_FEWEST_TRACE_STEPS, _MOST_KEPT_STEPS, _TRACE_SECONDS, _TRACE_NUMBERS = 8, 64, 2.0, 2**23
_DRAWS_PER_COORDINATE, _FEWEST_DRAWS = 6, 1000
PLAIN_SAMPLE_SIZE = 2500  # puts an sd within 2%, and the ends of a 90% interval within 0.05 sd


@dataclass(frozen=True)
class Sizing:
    """What the last stage works from."""

    move: Move
    fitted: Fitted | None
    starts: Starts
    quantities: Quantities
    options: Options
    meter: Meter
    averaging: Move | None = None  # a second kernel, for the steps that are averaged
    prelude: Move | None = None  # as in `Job`; it is there for stiff tails

    @property
    def _chains(self) -> int:
        cost = self.move.cost
        count = min(_MOST_CHAINS, (2 * cost.per_call + _CALL_SECONDS) / cost.per_chain)
        return max(_FEWEST_CHAINS, int(count) // CHAINS_PER_VECTOR * CHAINS_PER_VECTOR)

    def meeting(self) -> Meeting:
        """Of pilot pairs. Raises if most never meet, so that a hopeless run ends soon."""
        move, count, patience = self.move, self._chains, self.options.effort.patience
        affordable = _MEETING_SECONDS * patience / (2 * move.cost.seconds(count) + STEP_SECONDS)
        limit = self.options.max_steps or int(
            min(MOST_STEPS, max(FEWEST_MEETING_STEPS, affordable))
        )
        x, y = move.step(self.starts.states(move, count))[0], self.starts.states(move, count)
        share = _MET_SHARE_FROM_INIT if self.starts.init else MET_SHARE
        steps, apart = run_pairs(move, x, y, limit, self.meter, share)
        if len(apart.number) > count / 4:
            has_met = torch.ones_like(steps, dtype=torch.bool).index_fill(0, apart.number, False)
            sites = sites_apart(move.target, apart.x, apart.y, x)
            raise no_meeting(steps[has_met] + 1, len(apart.number), limit, sites)
        return summarised(steps, apart)

    def trace(self, meeting: Meeting, burn_in: int, with_grad: bool) -> tuple[list[State], int]:
        """States of chains near the posterior, and the steps from one to the next."""
        move, count, target = self.averaging or self.move, self._chains, self.move.target
        mixing = 0.0 if self.averaging else meeting.mean
        wanted = max(
            _FEWEST_DRAWS, _DRAWS_PER_COORDINATE * target.num_continuous if with_grad else 0
        )
        length = max(_FEWEST_TRACE_STEPS, mixing, wanted / count)
        length = max(_FEWEST_TRACE_STEPS, min(length, _TRACE_SECONDS / move.cost.seconds(count)))
        room = max(2, _TRACE_NUMBERS // (count * (3 * target.dim + self.quantities.layout.size)))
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

    def may_use_controls(self, by_default: bool) -> bool:
        options, target = self.options, self.move.target
        # A run that needs its plain draws anyway gains no time by them.
        may_gain = options.effort.sample_size > PLAIN_SAMPLE_SIZE and not options.keep_draws
        asked = options.control_variates
        if not (by_default and may_gain if asked is None else asked):
            return False
        if self.fitted is not None and target.has_gradient and target.probes.dtype == torch.float64:
            return True
        if asked:
            warn(
                "Running without control variates. They need a density in double precision, and "
                "its whole gradient.",
                PerformanceWarning,
            )
        return False
