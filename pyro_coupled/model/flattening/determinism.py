"""Refusing a model whose density is not a function of its latents."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...base.randomness import torch_generator, watching_draws
from ..evaluation.repeatability import RANDOM, is_repeated, without_randomness
from .flat import FlatModel
from .inspection import moving, records
from .run import Record


def _outputs(run: Record) -> dict[str, Tensor]:
    values = {(name, "value"): torch.as_tensor(value) for name, value in run.values.items()}
    terms = {(name, "term"): term.log_prob for name, term in run.terms.items()}
    return {f"{kind} of site {name!r}": tensor for (name, kind), tensor in (values | terms).items()}


def _outputs_at(model: FlatModel, point: Tensor) -> list[dict[str, Tensor]]:
    """Empty where the density is not defined."""
    return [_outputs(run) for run in records(model, point[None])]


def _resets_the_generator(run: Callable[[], object]) -> bool:
    """Another thread's draw may change a state, but never brings one back."""
    before = torch_generator()
    torch.rand(1, device="cpu")
    run()
    return torch_generator() == before


def refuse_randomness(model: FlatModel, points: Tensor) -> None:
    for point in points:
        torch.rand(1, device="cpu")  # so that setting a seed is seen to change the state
        run = partial(_outputs_at, model, point)
        states, runs = [torch_generator()], []
        for _ in range(2):
            found, draws_elsewhere = watching_draws(run)
            runs += found
            states.append(torch_generator())
        for name, first in runs[0].items() if len(runs) == 2 else ():
            if name not in runs[1] or not is_repeated(first, runs[1][name]):
                raise ModelError(RANDOM.format(f", or keeps state (the {name} changed)"))
        if states[0] != states[1] == states[2] and _resets_the_generator(run):
            raise ModelError(
                "The model sets the random seed, which would give every chain the same random "
                "numbers. Set it outside the model, or pass `seed`."
            )
        if draws_elsewhere:
            raise ModelError(RANDOM.format(""))
        # A recording succeeds only if nothing uses the draws.
        if states[0] != states[1] and moving(lambda p: _outputs(model.at_point(p)), point) is None:
            without_randomness(run)
