"""Which draws of the pairs' first chains a run keeps."""

from dataclasses import dataclass

from .weights import Schedule

MOST_DRAWS = 4000  # puts the ends of a 90% interval within about 0.04 sd, if they are independent
MOST_NUMBERS = 2**23  # 64 MiB


@dataclass(frozen=True)
class Thinning:
    """The first `pairs` pairs each keep `steps` draws, `stride` apart and ending at the horizon."""

    pairs: int
    steps: int
    stride: int

    @classmethod
    def bounded(cls, num_pairs: int, schedule: Schedule, width: int) -> "Thinning":
        """From as many pairs as possible, since those are independent."""
        most = max(1, min(MOST_DRAWS, MOST_NUMBERS // width))
        pairs = min(num_pairs, most)
        steps = min(schedule.length, most // pairs)
        return cls(pairs, steps, schedule.length // steps)
