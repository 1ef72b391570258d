"""The burn-in, lag and horizon that reach a precision soonest."""

import math
from typing import NamedTuple

from ...estimator.estimates.weights import Schedule
from ...trace.batching.cost import Cost
from ..choose.trials import Meeting
from ..limits import FEWEST_PAIRS
from ..meter import STEP_SECONDS
from ..options import Options
from .work import FEWEST_MEETING_STEPS, MOST_STEPS, Sizing

_SHORTEST_BURN_IN = 4
_LENGTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32)  # of the averaged window, in burn-ins
_USUAL_LENGTH = 6
_NEARLY_AS_FAST = 1.1  # more and shorter pairs give a sounder standard error
_LONGEST_IN_MEANS = 3.0
# A chain that sticks for longer than the window adds far more variance than one that sticks
# within it. So the window grows to this before there are more pairs than that.
_SAFE_LENGTH, _MANY_PAIRS = 48, 384
_MOST_REPLICATES = 2**25  # numbers; rather than hold more, the pairs grow longer
_MAX_STEPS_SECONDS, _MAX_STEPS_IN_PERCENTILES, _USUAL_MAX_STEPS = 6.0, 20, 10_000
_LATE_PAIRS = 8  # about so many run on after the rest have met
_MARGIN_FROM_INIT = 1.1  # on a percentile that few pilot pairs show


def _burn_in(meeting: Meeting, is_from_pilot: bool) -> int:
    """From the pilot's draws a late meeting adds little, and from elsewhere it may add much."""
    steps = meeting.ninth_decile if is_from_pilot else _MARGIN_FROM_INIT * meeting.last_percentile
    return max(_SHORTEST_BURN_IN, math.ceil(steps))


class Timing(NamedTuple):
    meeting: Meeting
    burn_in: int  # that this calls for
    max_steps: int

    def corrections(self, schedule: Schedule) -> float:
        """About the most that a pair makes, on average, if meeting times are geometric."""
        scale = max(1.0, self.meeting.mean)
        return 2 * scale * math.exp(-schedule.burn_in / scale)


def timing_of(work: Sizing, known: Meeting | None, joining: int) -> Timing:
    """`known` is how soon pairs meet, if measured, and `joining` how soon across gaps."""
    options = work.options
    if options.burn_in is not None and options.horizon is not None and options.lag is not None:
        unit = max(1, options.burn_in)
        return Timing(Meeting(*[max(unit, options.horizon - unit) / 2] * 3), unit, MOST_STEPS)
    meeting = known if known and known.ninth_decile < FEWEST_MEETING_STEPS else work.meeting()
    unit = max(_burn_in(meeting, work.starts.init is None), 2 * joining)
    late_step = work.move.cost.seconds(_LATE_PAIRS) + STEP_SECONDS
    affordable = min(_USUAL_MAX_STEPS, _MAX_STEPS_SECONDS / late_step)
    needed = _MAX_STEPS_IN_PERCENTILES * max(unit, meeting.last_percentile)
    return Timing(meeting, unit, int(max(affordable, needed)))


def choose_schedule(
    timing: Timing, cost: Cost, steps: float, width: int, options: Options
) -> Schedule:
    """Keeps what the user gave. So many `steps` of `width` quantities are to be averaged."""
    (meeting, unit, _), most_pairs = timing, max(_MANY_PAIRS, _MOST_REPLICATES / width)
    burn_in, horizon, lag = options.burn_in, options.horizon, options.lag
    if burn_in is None:
        burn_in = unit if horizon is None else min(unit, horizon // 2)
    if horizon is None:

        def seconds(length: int) -> float:
            pairs = options.num_pairs or max(FEWEST_PAIRS, steps / length)
            calls = length + burn_in + _LONGEST_IN_MEANS * meeting.mean
            return cost.per_call * calls + cost.per_chain * pairs * (
                length + burn_in + meeting.mean
            )

        base = max(unit, burn_in // 2, int(min(_SAFE_LENGTH, steps / _MANY_PAIRS)) // _LENGTHS[0])
        base = max(base, int(steps / most_pairs) // _LENGTHS[0])
        lengths = [multiple * base for multiple in _LENGTHS]
        least = min(map(seconds, lengths))
        length = next(n for n in lengths if seconds(n) <= _NEARLY_AS_FAST * least)
        horizon = burn_in + (
            _USUAL_LENGTH * max(unit, burn_in // 2) if options.num_pairs else length
        )
    # A late meeting adds about τ / L to a pair's estimate. X is averaged during the lag as well,
    # so a lag as long as the window costs nothing.
    return Schedule(burn_in, horizon, max(unit, horizon - burn_in + 1) if lag is None else lag)
