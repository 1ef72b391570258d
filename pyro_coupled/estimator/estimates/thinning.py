"""Which draws of the pairs' first chains a run keeps."""

from dataclasses import dataclass

import torch
from torch import Tensor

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
    def bounded(
        cls, num_pairs: int, schedule: Schedule, width: int, corrections: float = 0.0
    ) -> "Thinning":
        """From as many pairs as possible, since those are independent.

        Room is left for so many `corrections` of a pair, on average.
        """
        room = MOST_NUMBERS // width
        pairs = max(1, min(num_pairs, MOST_DRAWS, int(room / (1 + corrections))))
        most = min(MOST_DRAWS // pairs, int(room / pairs - corrections))
        steps = max(1, min(schedule.length, most))
        return cls(pairs, steps, schedule.length // steps)

    def correction_counts(self, schedule: Schedule) -> Tensor:
        """By time t, how many j ≥ 1 have t - jL among the kept times. The last L repeat.

        The estimate that begins at any one time is unbiased, and so is their average over these.
        """
        lag, rounds = schedule.lag, schedule.horizon // schedule.lag + 2
        begins = torch.zeros(rounds * lag, dtype=torch.long, device="cpu")
        begins[schedule.horizon + lag - self.stride * torch.arange(self.steps, device="cpu")] = 1
        return begins.view(rounds, lag).cumsum(0).flatten()
