"""Whether chains have settled, by the split R-hat of their ranks (Vehtari et al. 2021).

It is kept as the share of the variance that lies between half-chains, which is 1 - 1 / R-hat².
Ranks are taken within modes, so that a chain which is alone in its mode must mix too.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.targets.target import Target
from .chains import Snapshots

_MOST_COORDINATES = 128
_DECILES = 2.56  # sds from the first to the last, in a Gaussian
_STEADY = 0.25  # the shift of a median in sds, or of a log spread, beyond noise


def watched_columns(target: Target) -> Tensor:
    """All of the small sites, which mix worst, and evenly spaced ones of the rest."""
    sizes = torch.tensor(target.coordinates.sizes)
    sizes = sizes.repeat_interleave(sizes)[: target.num_continuous]
    if len(sizes) <= _MOST_COORDINATES:
        return torch.arange(len(sizes))
    spaced = torch.linspace(0, len(sizes) - 1, _MOST_COORDINATES // 2).long()
    return torch.cat([sizes.argsort(stable=True)[: _MOST_COORDINATES // 2], spaced]).unique()


class Summary(NamedTuple):
    """Of one window: of the watched coordinates, and last of the log density."""

    median: Tensor
    spread: Tensor
    between: Tensor
    chains: int
    half_length: float  # in transitions
    is_multimodal: bool


class Settling(NamedTuple):
    is_steady: bool  # from the window before
    between: float  # of the coordinate that mixes worst ...
    column: int  # ... which is this
    autocorrelation_time: float


def _is_steady(before: Summary, now: Summary) -> bool:
    noise = 2 / now.chains**0.5
    shift = ((now.median - before.median).abs() / now.spread.maximum(before.spread)).nan_to_num(0.0)
    growth = (now.spread / before.spread).log().abs().nan_to_num(0.0, 0.0)
    if now.is_multimodal or len(shift) == 1:  # quantiles leap between modes and discrete values
        return bool(shift[-1] < 1 + noise)
    return bool(shift.max() < _STEADY + noise and growth.max() < _STEADY + noise)


class SplitRHat(NamedTuple):
    columns: Tensor
    history: tuple[Summary, ...] = ()

    @classmethod
    def init(cls, target: Target) -> "SplitRHat":
        return cls(watched_columns(target))

    def update(self, seen: Snapshots, labels: Tensor) -> "SplitRHat":
        series = torch.cat([seen.position[..., self.columns], seen.log_p[..., None]], 2).double()
        series = series[len(series) % 2 :].permute(2, 1, 0).contiguous()  # [columns, chains, steps]
        flat = series.flatten(1)
        (ordered, places), count = flat.sort(1), flat.shape[1]
        is_new = pad(ordered.diff() != 0, (1, 0))  # ties share a rank
        lowest = (torch.arange(count, device=flat.device) * is_new).cummax(1).values
        ranks = torch.empty_like(flat).scatter_(1, places, lowest.to(flat)).view_as(series)
        members = (labels == labels.unique()[:, None]).to(ranks)
        ranks = ranks - (ranks.mean(2) @ (members.T @ (members / members.sum(1, True))))[..., None]
        between = ranks.unflatten(2, (2, -1)).mean(3).square().mean((1, 2))
        summary = Summary(
            median=ordered[:, count // 2],
            spread=(ordered[:, count * 9 // 10] - ordered[:, count // 10]) / _DECILES,
            between=(between / ranks.square().mean((1, 2))).nan_to_num(0.0),
            chains=len(labels),
            half_length=seen.stride * series.shape[2] / 2,
            is_multimodal=len(members) > 1,
        )
        return self._replace(history=(*self.history, summary))

    def final(self) -> Settling:
        now = self.history[-1]
        is_steady = len(self.history) > 1 and _is_steady(*self.history[-2:])
        column = int(self.columns[now.between[:-1].argmax()]) if len(self.columns) else 0
        between = now.between.max()
        time = float(now.half_length * between / (1 - between).clamp(min=0))
        return Settling(is_steady, float(between), column, max(1.0, time))
