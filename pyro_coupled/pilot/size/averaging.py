"""Which of the discrete sites that Gibbs updates move are estimated by conditional means."""

import torch
from torch import Tensor

from ...model.targets.model import ModelTarget
from ...moves.conditionals import Conditionals
from ..geometry import Fitted
from ..reduce.summing import guarded


def conditionals(fitted: Fitted, chosen: list[str] | None) -> Conditionals | None:
    """For the `chosen` sites. None if the model is not traced, and so every run of it is dear."""
    target = fitted.target
    if not isinstance(target, ModelTarget) or target.method != "trace" or not fitted.colours:
        return None
    columns, width = target.site_columns(), target.num_continuous
    if chosen is not None:
        wanted = target.sites.columns([name for name in chosen if name in target.sites.shapes])
        columns = columns.where(torch.isin(columns, wanted), -1)
    found = target.dependence()
    is_hidden = torch.zeros_like(columns, dtype=torch.bool)
    if found is not None:
        is_hidden = torch.from_numpy(guarded(found, target.model.terms.size + 1))

    def is_exact_and_wanted(own: Tensor) -> bool:
        return bool((columns[own] >= 0).any() and (len(own) == 1 or not is_hidden[own].any()))

    colours = [
        colour
        for colour in fitted.colours
        if colour.reach is None and is_exact_and_wanted(colour.columns.cpu() - width)
    ]
    if not colours:
        return None
    columns = columns.to(target.device)[torch.cat([colour.columns for colour in colours]) - width]
    return Conditionals(target, colours, (columns >= 0).nonzero()[:, 0], columns[columns >= 0])
