"""The weights of the unbiased estimator (Jacob, O'Leary and Atchadé 2020)."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Schedule:
    """The burn-in k, horizon m and lag L. Weights are counts, to be divided by `length`."""

    burn_in: int
    horizon: int
    lag: int

    @property
    def length(self) -> int:
        return self.horizon - self.burn_in + 1

    def as_tensor(self, device: torch.device) -> Tensor:
        """Compiled steps take the schedule as data, so that one compilation serves any."""
        return torch.tensor([self.burn_in, self.horizon, self.lag], device=device)

    def transitions(self, meeting_times: Tensor) -> Tensor:
        """What each pair cost, counting a coupled transition as two."""
        coupled = meeting_times - self.lag
        return self.lag + 2 * coupled + (self.horizon - meeting_times).clamp(min=0)


def in_window(t: Tensor, schedule: Tensor) -> Tensor:
    return (t >= schedule[0]) & (t <= schedule[1])


def correction_count(t: Tensor, schedule: Tensor) -> Tensor:
    """v_t: how many j ≥ 1 have k ≤ t - jL ≤ m."""
    burn_in, horizon, lag = schedule[0], schedule[1], schedule[2]
    last = (t - burn_in).div(lag, rounding_mode="floor")
    first = ((t - horizon).maximum(lag) + lag - 1).div(lag, rounding_mode="floor")
    return (last - first + 1).clamp(min=0)
