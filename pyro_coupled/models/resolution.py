"""Signs that a model which runs in single precision has too few digits for its posterior."""

import torch
from torch import Tensor

from .flat import FlatModel
from .inspection import records
from .run import Record

_EPS = torch.finfo(torch.float32).eps
_FEW_PLACES = 8 * _EPS  # a range with so few numbers in it makes the density a staircase
_FEWEST_POINTS = 3  # two draws may be that close by chance
_FELT_STEP = 0.01  # nats, between the densities at neighbouring numbers


def _narrow_sites(model: FlatModel, points: Tensor) -> list[str]:
    names = []
    for name, free in model.continuous.split(points[:, : model.continuous.size]).items():
        gaps = free.sort(0).values.diff(dim=0)
        is_crowded = (gaps > 0).all(0) & (gaps.sum(0) < _FEW_PLACES * free[0].abs())
        if model.latents[name].dtype == torch.float32 and is_crowded.any():
            names.append(name)
    return names if len(points) >= _FEWEST_POINTS else []


def _saturated_sites(run: Record) -> list[str]:
    """Those with many trials, whose probability is one of the last few numbers under 1."""
    names = []
    for name, statement in run.statements.items():
        probs, trials = (vars(statement.peeled.base).get(k) for k in ("probs", "total_count"))
        if (
            isinstance(probs, Tensor)
            and isinstance(trials, Tensor)
            and probs.dtype == torch.float32
        ):
            if ((probs < 1) & (probs > 1 - _FEW_PLACES) & (trials * _EPS > _FELT_STEP)).any():
                names.append(name)
    return names


def resolution_concerns(model: FlatModel, points: Tensor) -> tuple[str, ...]:
    names = _narrow_sites(model, points)
    names += [name for run in records(model, points) for name in _saturated_sites(run)]
    return tuple(
        f"The model could not be traced, so it runs in float32, which has too few digits for site "
        f"{name!r}. Use float64 tensors, or rewrite the model so that it can be traced."
        for name in names[:1]
    )
