"""Upper bounds on the distance from the law of X_t to the target (Biswas, Jacob and Vanetti 2019).

Each is the average over pairs of an unbiased estimate of the bound.
"""

import torch
from torch import Tensor


def _iterations(t: object) -> Tensor:
    iterations = torch.as_tensor(t, device="cpu")
    if (iterations < 0).any() or (iterations != iterations.long()).any():
        raise ValueError(f"t must be a non-negative integer, or a tensor of them, got {t}")
    return iterations.long()


def total_variation(
    meeting_times: Tensor, lag: int, t: object, shares: Tensor | None = None
) -> Tensor:
    times, places = meeting_times.cpu().unique(return_inverse=True)
    counts = places.bincount(None if shares is None else shares.cpu())
    jumps = ((times - lag - _iterations(t)[..., None]).double() / lag).ceil().clamp(min=0)
    return jumps @ counts.double() / len(meeting_times)


def wasserstein(mean_distances: Tensor, lag: int, t: object) -> Tensor:
    """`mean_distances[s]` is the mean of ‖X_{L+s} - Y_s‖, which is zero once a pair has met."""
    padding = -len(mean_distances) % lag + lag
    by_lag = torch.nn.functional.pad(mean_distances.cpu(), (0, padding)).view(-1, lag)
    tails = by_lag.flip(0).cumsum(0).flip(0).flatten()
    return tails[_iterations(t).clamp(max=len(tails) - 1)]


def mixing_time(meeting_times: Tensor, lag: int, level: float, shares: Tensor | None = None) -> int:
    """The first t at which the total-variation bound is under `level`."""
    low, high = 0, int(meeting_times.max()) - lag
    while low < high:
        middle = (low + high) // 2
        if total_variation(meeting_times, lag, middle, shares) < level:
            high = middle
        else:
            low = middle + 1
    return low
