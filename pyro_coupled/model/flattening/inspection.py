"""Checks of a model before it is sampled, and explanations of why it cannot be."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...base.torch_internals import is_batched
from ...trace.recording.recorder import record
from ...trace.recording.untraceable import Untraceable
from ...trace.tape import Node
from ..evaluation.one_chain import is_outside_domain
from .flat import FlatModel
from .run import Record

Key = TypeVar("Key")


def records(model: FlatModel, points: Tensor) -> Iterator[Record]:
    """The runs at `points` that get to the end."""
    for point in points:
        try:
            with torch.no_grad():
                run = model.at_point(point)
        except Exception as error:
            if not is_outside_domain(error):
                raise
        else:
            yield run


def moving(function: Callable[[Tensor], dict[Key, Tensor]], point: Tensor) -> set[Key] | None:
    """The outputs that are computed from the position. None if the call cannot be recorded."""
    names: list[Key] = []

    def outputs(position: Tensor) -> list[Tensor]:
        found = function(position)
        names.extend(found)
        return [*found.values()]

    try:
        with torch.no_grad():
            tape = record(outputs, [point])
    except (Untraceable, Exception):  # any fault of the user's shows in a plain run
        return None
    return {name for name, out in zip(names, tape.outputs, strict=False) if isinstance(out, Node)}


def moving_under_vmap(function: Callable[[Tensor], dict[Key, Tensor]], point: Tensor) -> set[Key]:
    """Likewise, for a function that `vmap` can run, and so takes one path."""
    found = set[Key]()

    def noting(position: Tensor) -> Tensor:
        found.update(name for name, output in function(position).items() if is_batched(output))
        return position

    with torch.no_grad():
        torch.vmap(noting)(point[None])
    return found


def _conditions(run: Record) -> dict[tuple[str, int], Tensor]:
    """What each site needs: number 0 is finite data, and the others are its flags."""
    found = {
        (name, 0): (value.isfinite() | ~torch.as_tensor(run.masks[name])).all()
        for name, value in run.data.items()
    }
    for name in run.masks:
        found |= {(name, i): flag.all() for i, flag in enumerate(run.terms[name].flags, 1)}
    return found


def _failed(run: Record) -> set[tuple[str, int]]:
    broken = (key for key, holds in _conditions(run).items() if not holds)
    return {key for key in broken if not run.terms[key[0]].defined().isfinite().all()}


def refuse_impossible_data(model: FlatModel, points: Tensor) -> None:
    """Refuse at once what no value of the latents can mend."""
    failed, runs = _failed(model.first), records(model, points)
    while failed and (run := next(runs, None)):
        failed &= _failed(run)
    if not failed:
        return
    varying = moving(lambda point: _conditions(model.at_point(point)), points[0])
    certain = {key for key in failed if key[1] == 0} if varying is None else failed - varying
    for name, number in sorted(certain, key=lambda key: key[::-1]):
        if number == 0:
            raise ModelError(
                f"The observations at site {name!r} contain NaN or infinity. Remove those rows, "
                "or mark them as missing with `obs_mask` or `poutine.mask`."
            )
        raise ModelError(
            f"No valid starting point exists: at site {name!r} "
            + ("the observations are impossible, or " if name in model.first.data else "")
            + "a parameter is invalid, whatever the latents are. Check the numbers against the "
            "distribution's support and constraints."
        )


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
