"""The burn-in, lag and horizon that reach a precision soonest."""

import math

from ...estimator.estimates.weights import Schedule
from ...trace.batching.cost import Cost
from ..choose.trials import Meeting
from ..effort import FEWEST_PAIRS
from ..options import Options

_SHORTEST_BURN_IN = 4
_LENGTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32)  # of the averaged window, in burn-ins
_USUAL_LENGTH = 6
_NEARLY_AS_FAST = 1.1  # more and shorter pairs give a sounder standard error
_LONGEST_IN_MEANS = 3.0
# A chain that sticks for longer than the window adds far more variance than one that sticks
# within it. So the window grows to this before there are more pairs than that.
_SAFE_LENGTH, _MANY_PAIRS = 48, 384
_MEETING_SHARE = 0.2  # of a two-kernel run's time, which may go to pairs beyond the fewest
_SHORTEST_WINDOW = 8
_MARGIN_FROM_INIT = 1.1  # on a percentile that few pilot pairs show


def burn_in_for(meeting: Meeting, is_from_pilot: bool) -> int:
    """From the pilot's draws a late meeting adds little, and from elsewhere it may add much."""
    steps = meeting.ninth_decile if is_from_pilot else _MARGIN_FROM_INIT * meeting.last_percentile
    return max(_SHORTEST_BURN_IN, math.ceil(steps))


def choose_schedule(
    unit: int, meeting: Meeting, cost: Cost, steps: float, options: Options
) -> Schedule:
    """Keeps what the user gave. `unit` is the burn-in wanted, and `steps` are to be averaged."""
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
        lengths = [multiple * base for multiple in _LENGTHS]
        least = min(map(seconds, lengths))
        length = next(n for n in lengths if seconds(n) <= _NEARLY_AS_FAST * least)
        horizon = burn_in + (
            _USUAL_LENGTH * max(unit, burn_in // 2) if options.num_pairs else length
        )
    # A late meeting adds about τ / L to a pair's estimate. X is averaged during the lag as well,
    # so a lag as long as the window costs nothing.
    return Schedule(burn_in, horizon, max(unit, horizon - burn_in + 1) if lag is None else lag)


def two_kernel_schedule(
    unit: int, meeting: Meeting, cost: Cost, averaging: Cost, steps: float
) -> Schedule:
    """A pair that meets after the burn-in averages three chains, so few may."""
    burn_in = max(unit, math.ceil((meeting.ninth_decile + meeting.last_percentile) / 2))
    to_meet = cost.per_chain * (burn_in + 2 * meeting.mean)
    pairs = _MEETING_SHARE * steps * averaging.per_chain / to_meet
    length = max(_SHORTEST_WINDOW, math.ceil(steps / max(FEWEST_PAIRS, pairs)))
    return Schedule(burn_in, burn_in + length - 1, burn_in)
