"""Finding observations that broadcasting scores more than once, as a column against a row is."""

import numpy as np
import torch
from torch import Tensor

from ..scoring.wrappers import pad_right
from .run import Record, Statement

_MOST_NAMED = 3  # a loop of sites would repeat one mistake hundreds of times


def _long_dims(shape: tuple[int, ...]) -> set[int]:
    """Counted from the right, as broadcasting and plates count them."""
    return {dim for dim in range(-len(shape), 0) if shape[dim] > 1}


def _is_paired_on_purpose(weights: Tensor, own: set[int], repeated: set[int]) -> bool:
    """Whether a mask or scale says which copy of which observation counts."""
    dims = {dim for dim in _long_dims(weights.shape) if weights.stride(dim)}
    if not repeated <= dims:
        return False
    return bool(own & dims) or bool((weights != 0).sum([*repeated]).max() <= 1)


def _is_repeated_by_mistake(value: Tensor, statement: Statement) -> bool:
    fn, peeled, plates, scale = statement
    if peeled.mask is False or value.numel() == 0:
        return False
    event_dim = len(fn.event_shape)
    mask = torch.as_tensor(pad_right(peeled.mask, len(peeled.base.event_shape)))
    weights = [mask, torch.as_tensor(pad_right(scale, event_dim))]
    expected = (*fn.batch_shape, *fn.event_shape)
    try:
        scored = np.broadcast_shapes(value.shape, expected, *(w.shape for w in weights))
    except ValueError:  # a distribution that reads its value in a way of its own
        return False
    own = _long_dims(value.shape)
    repeated = _long_dims(scored) - own
    is_one_number = bool((value == value.flatten()[0]).all())  # such as zeros, for a constraint
    if not repeated or is_one_number:
        return False
    if any(_is_paired_on_purpose(w, own, repeated) for w in weights):
        return False
    if scored != expected:
        return True
    event = set(range(-event_dim, 0))
    declared = {plate.dim - event_dim for plate in plates if plate.vectorized}
    if repeated <= declared and own <= declared | event:
        return False
    # One event against a batch of parameters is meant, unless the batch mirrors the event.
    is_one_event = own <= event and not repeated & event
    mirrors = {scored[dim] for dim in repeated} & {scored[dim] for dim in own}
    return not is_one_event or bool(mirrors)


def _message(name: str, value: Tensor, statement: Statement) -> str:
    fn, mask, scale = statement.fn, statement.peeled.mask, statement.scale
    others = "".join(
        f" and a {kind} of shape {[*weights.shape]}"
        for kind, weights in (("mask", mask), ("scale", scale))
        if isinstance(weights, Tensor) and weights.dim()
    )
    return (
        f"Site {name!r} scores each observation more than once: values of shape {[*value.shape]} "
        f"are broadcast against a distribution of shape {[*fn.batch_shape, *fn.event_shape]}"
        f"{others}. Make the shapes match, for example with `squeeze(-1)`. If it is meant, expand "
        "the observations yourself."
    )


def repeated_observations(run: Record) -> tuple[str, ...]:
    messages = [
        _message(name, value, run.statements[name])
        for name, value in run.data.items()
        if _is_repeated_by_mistake(value, run.statements[name])
    ]
    return tuple(messages[:_MOST_NAMED])
