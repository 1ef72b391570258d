"""Verification, which takes nothing on trust from the search.

Pairs start from the pilot's draws and meet at once wherever those are, so a quick meeting is no
evidence that they are in the right place.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.targets.spread import Spread
from ..fisher import marginal_sizes
from ..geometry import Fitted
from ..meter import Meter
from ..rounding import refuse_noise, rounding_concerns
from ..search.density import Density
from ..search.survey import unfinished
from .doubts import WORTH_A_SEARCH, WORTH_A_WARNING, Doubt
from .frozen import by_joint_changes, by_summed_switches, by_switching, frozen_columns
from .lines import along_lines
from .profiles import along_profiles

_MINOR_SHARE = 0.02  # of the mass; a lighter mode is no sign of heavy ones unseen
_MOST_LEADS = 16


@dataclass(frozen=True)
class Verdict:
    needs_search: bool
    leads: Tensor  # [m, d]: more places to search from
    concerns: list[str]


def representatives(fitted: Fitted) -> Tensor:
    """A draw from each mode."""
    geometry = fitted.geometry
    rows = [int((geometry.labels == mode).nonzero()[0]) for mode in geometry.labels.unique()]
    return geometry.draws[rows]


def centres(fitted: Fitted) -> Tensor:
    """The mean of each mode's draws, the heaviest first."""
    geometry = fitted.geometry
    modes = geometry.shares.argsort(descending=True)[: geometry.num_modes]
    return torch.stack([geometry.draws[geometry.labels == mode].mean(0) for mode in modes])


def _lonely_mode(fitted: Fitted, spread: Spread) -> list[str]:
    """If a single start found a heavy mode, another may have been found by none."""
    geometry, target = fitted.geometry, fitted.target
    modes = zip(geometry.visits, geometry.shares.tolist(), strict=True)
    if not any(visits < 2 and share > _MINOR_SHARE for visits, share in modes):
        return []
    column = 0
    if target.num_continuous:  # the coordinate along which a mode is the hardest to hit
        column = int(
            ((spread.knots[-2] - spread.knots[1]) / marginal_sizes(geometry.scale)).argmax()
        )
    return [unfinished(target.coordinates.owner(column))]


def verify(fitted: Fitted, spread: Spread, meter: Meter) -> Verdict:
    meter.enter("verifying")
    target, geometry = fitted.target, fitted.geometry
    rounding = rounding_concerns(target, geometry.draws)
    density, doubts = Density(target, meter), list[Doubt]()
    if target.num_continuous and not target.noisy:
        doubts += along_lines(density, geometry, spread) + along_profiles(density, geometry, spread)
    if fitted.sweep and len(frozen := frozen_columns(fitted, density)):
        doubts += by_switching(fitted, density, frozen) + by_joint_changes(fitted, density, frozen)
    doubts += by_summed_switches(fitted, meter)
    if places := [d.place for d in doubts if d.place is not None and d.log_share > WORTH_A_SEARCH]:
        refuse_noise(target, torch.stack(places[:_MOST_LEADS]))
    doubts.sort(key=lambda doubt: -doubt.log_share)
    leads = [d.lead for d in doubts if d.lead is not None and d.log_share > WORTH_A_SEARCH]
    concerns = [doubt.message for doubt in doubts if doubt.log_share > WORTH_A_WARNING][:1]
    lonely = _lonely_mode(fitted, spread)
    points = torch.stack(leads[:_MOST_LEADS]).to(geometry.draws) if leads else geometry.draws[:0]
    return Verdict(bool(leads or lonely), points, rounding + concerns + lonely)
