"""Saying what went wrong when pairs do not meet."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.errors import NoMeetingError
from ...model.targets.target import State, Target

_MOST_SITES, _NOTABLE_SHARE = 3, 0.5  # of the widest gap


def sites_apart(target: Target, x: State, y: State, typical: State) -> list[str]:
    """The sites with the widest gaps in these pairs, relative to the spread of `typical`."""
    gaps = (x.position - y.position).abs().double().median(0).values
    positions = torch.cat([typical.position, x.position, y.position]).double()
    gaps = (gaps / positions.std(0)).nan_to_num(0.0, 0.0)
    widest = {
        name: float(part.max())
        for name, part in target.coordinates.split(gaps).items()
        if part.numel()
    }
    ranked = sorted(widest, key=widest.__getitem__, reverse=True)[:_MOST_SITES]
    return [name for name in ranked if widest[name] >= _NOTABLE_SHARE * widest[ranked[0]]]


def no_meeting(times: Tensor, unmet: int, max_steps: int, sites: Sequence[str]) -> NoMeetingError:
    named = ", ".join(map(repr, sites))
    return NoMeetingError(
        f"{unmet} of {unmet + len(times)} pairs had not met after {max_steps} coupled steps, so "
        f"there is no unbiased estimate. They stayed furthest apart in {named}. "
        "The posterior may have separated modes or a funnel there: reparameterise the model, or "
        "raise max_steps.",
        times,
        unmet,
        sites,
    )


def with_advice(
    error: NoMeetingError, is_automatic: bool, draws: dict[str, Tensor] | None
) -> NoMeetingError:
    """`error`, with what only the front door knows."""
    message = str(error)
    if not is_automatic:
        message += (
            " Or the kernel's steps may be too small or too large: try the automatic kernel, "
            "`UnbiasedMCMC(model)`."
        )
    if draws is not None:
        message += " The pilot's draws are in this error's `unverified_draws`, for diagnosis only."
    return NoMeetingError(message, error.meeting_times, error.num_unmet, error.sites, draws)
