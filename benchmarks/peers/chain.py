"""What one timed chain says about the time that a peer needs."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpyro.diagnostics import effective_sample_size

from ..models.working import NO_VARIANCE

CAREFUL = {"volatility", "horseshoe"}  # where NUTS diverges at the default acceptance rate


def acceptance_rate(name: str) -> float:
    return 0.95 if name in CAREFUL else 0.8


class Chain(NamedTuple):
    start_up: float  # seconds before the first draw that counts
    rate: float  # effective draws per second after that, for the slowest coordinate
    mean: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray], start_up: float, sampling: float) -> Self:
        ess = {site: effective_sample_size(values[None]) for site, values in draws.items()}
        # A short antithetic chain can give a negative estimate, which stands for a very large one.
        ess = {site: np.where(size > 0, size, np.inf) for site, size in ess.items()}
        return cls(
            start_up,
            min(float(size.min()) for site, size in ess.items() if site not in NO_VARIANCE)
            / sampling,
            {site: values.mean(0) for site, values in draws.items()},
            {site: values.std(0) / np.sqrt(ess[site]) for site, values in draws.items()},
        )

    def seconds_to(self, precision: float) -> float:
        return self.start_up + precision**-2 / self.rate
