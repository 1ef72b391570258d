"""Checks of a model before it is sampled, and explanations of why it cannot be."""

import random
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ..errors import ModelError
from .evaluators import is_outside_domain
from .model import FlatModel
from .model_run import Record

_RANDOM = (
    "The model draws random numbers outside `pyro.sample`{}, so its density is not a function of "
    "the latents. Make the noise a `pyro.sample` site, or draw it once outside the model. Put a "
    "network with dropout in `eval()` mode."
)


def _generator_states() -> tuple[object, ...]:
    numpy_state = np.random.get_state(legacy=False)["state"]
    numpy_key = bytes(numpy_state.get("key", b"")), numpy_state.get("pos")
    return torch.get_rng_state().numpy().tobytes(), numpy_key, random.getstate()


@contextmanager
def no_randomness() -> Iterator[None]:
    before = _generator_states()
    yield
    if _generator_states() != before:
        raise ModelError(_RANDOM.format(""))


def records(model: FlatModel, points: Tensor) -> Iterator[Record]:
    """The runs at `points` that get to the end."""
    for point in points:
        try:
            with torch.no_grad():
                record = model.at_point(point)
        except Exception as error:
            if not is_outside_domain(error):
                raise
        else:
            yield record


def refuse_randomness(model: FlatModel, point: Tensor) -> None:
    before = _generator_states()
    runs = list(records(model, point.expand(2, -1)))
    outputs = [run.values | {name: t.log_prob for name, t in run.terms.items()} for run in runs]
    for name, first in outputs[0].items() if len(outputs) == 2 else ():
        first, second = torch.as_tensor(first), torch.as_tensor(outputs[1].get(name, torch.nan))
        if not torch.allclose(first.double(), second.double(), 1e-6, 1e-9, equal_nan=True):
            raise ModelError(_RANDOM.format(f", or keeps state (site {name!r} changed)"))
    if _generator_states() != before:
        raise ModelError(_RANDOM.format(""))


def refuse_missing_data(runs: list[Record]) -> None:
    def has_nan(run: Record, name: str) -> bool:
        return name in run.data and bool((run.data[name].isnan() & run.masks[name]).any())

    for name in runs[0].data if runs else ():
        if all(has_nan(run, name) for run in runs):
            raise ModelError(
                f"The observations at site {name!r} contain NaN. Remove those rows, or mark them "
                "as missing with `obs_mask` or `poutine.mask`."
            )


def drop_unused_entries(model: FlatModel, points: Tensor) -> bool:
    """Take out the masked latent entries that nothing depends on, such as `obs_mask` makes.

    The density is flat along them, so a chain would wander off for ever.
    """
    runs, found = list(records(model, points)), {}
    for name, latent in model.latents.items():
        masks = [run.masks[name] for run in runs]
        if not masks or any(mask is True for mask in masks):
            continue
        live = torch.stack([torch.as_tensor(m).cpu().expand(latent.shape) for m in masks]).any(0)
        while live.dim() and live.shape != latent.free_shape[: live.dim()]:
            live = live.any(-1)
        live = live[(..., *[None] * (len(latent.free_shape) - live.dim()))].expand(
            latent.free_shape
        )
        idle = model.coordinates.columns([name])[~live.flatten()]
        if len(idle) and not _matters(model, points, idle, latent.discrete):
            found[name] = live
    for name, live in found.items():
        model.keep_only(name, live)
    return bool(found)


def _matters(model: FlatModel, points: Tensor, columns: Tensor, discrete: bool) -> bool:
    for point, other in zip(points, points.roll(1, 0), strict=True):
        moved = point.clone()
        moved[columns] = (point[columns] == 0).to(point) if discrete else other[columns]
        runs = list(records(model, torch.stack([point, moved])))
        if len(runs) < 2:
            continue
        for name in runs[0].masks:
            before, after = (run.terms[name].defined() for run in runs if name in run.terms)
            if not torch.allclose(before, after, 0, 0, equal_nan=True):
                return True
    return False


def no_valid_start(model: FlatModel, points: Tensor) -> ModelError:
    runs = list(records(model, points))
    if not runs:
        return ModelError(
            "No valid starting point was found: a matrix factorisation or an argument check failed "
            "at every point tried. Add jitter to the matrix, or pass starting values with `init`."
        )
    failures = Counter(
        name for run in runs for name, t in run.terms.items() if not t.defined().isfinite().all()
    )
    name = failures.most_common(1)[0][0] if failures else "?"
    if name in runs[0].data and failures[name] == len(runs):
        return ModelError(
            f"No valid starting point was found: the observations at site {name!r} were impossible "
            "(zero density, or NaN) at every point tried. Check that they lie in the support of "
            "the distribution and that its parameters hold no NaN, or pass a start with `init`."
        )
    return ModelError(
        f"No valid starting point was found: the density was zero or NaN at every point tried, "
        f"most often at site {name!r}. Check that site, or pass starting values with `init`."
    )
