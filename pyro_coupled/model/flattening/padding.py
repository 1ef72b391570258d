"""Masked-out latent entries that nothing depends on, such as `obs_mask` makes.

The density is flat along them, so a chain would wander off for ever. They are held fixed, and
the user is warned unless the tape proves that they enter no term.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...base.errors import ModelError
from ...trace.recording.untraceable import Untraceable
from ..evaluation.one_chain import Names, OneChain
from ..evaluation.traced import Traced
from .flat import FlatModel, Latent
from .inspection import moving, records
from .run import Record


def _live(latent: Latent, masks: list[Tensor | bool]) -> Tensor | None:
    """The free coordinates that a mask leaves in, if it is the same in every run."""
    first, *rest = (torch.as_tensor(mask).cpu() for mask in masks)
    if first.all() or not all(torch.equal(first, mask) for mask in rest):
        return None
    if np.broadcast_shapes(first.shape, latent.shape) != latent.shape:
        return None
    live, free = first.expand(latent.shape), latent.free_shape
    while live.dim() and live.shape != free[: live.dim()]:
        live = live.any(-1)
    return live[(..., *[None] * (len(free) - live.dim()))].expand(free)


def _differ(first: Record, second: Record, name: str, with_values: bool) -> bool:
    if first.masks.keys() != second.masks.keys():
        return True
    pairs = [(first.terms[site].defined(), second.terms[site].defined()) for site in first.masks]
    if with_values:
        pairs += [
            (first.values[site], second.values[site]) for site in first.values.keys() - {name}
        ]
    return not all(a.shape == b.shape and torch.allclose(a, b, 0, 0, True) for a, b in pairs)


def _matters(model: FlatModel, points: Tensor, name: str, live: Tensor) -> bool:
    columns = model.coordinates.columns([name])[~live.flatten()]
    for point, other in zip(points, points.roll(1, 0), strict=True):
        moved = point.clone()
        discrete = model.latents[name].discrete
        moved[columns] = (point[columns] == 0).to(point) if discrete else other[columns]
        runs = list(records(model, torch.stack([point, moved])))
        # A site with no live entry is no padding: what is computed from it would be made up.
        if len(runs) == 1 or runs and _differ(runs[0], runs[1], name, not live.any()):
            return True
    return False


def unused_entries(model: FlatModel, points: Tensor) -> dict[str, Tensor]:
    """For each site that seems to have some, which of its coordinates are live."""
    runs, found = list(records(model, points)), {}
    for name, latent in model.latents.items() if runs else ():
        live = _live(latent, [run.masks[name] for run in runs])
        if live is not None and not _matters(model, points, name, live):
            found[name] = live

    def masks(point: Tensor) -> dict[str, Tensor]:
        return {n: torch.as_tensor(m) for n, m in model.at_point(point).masks.items() if n in found}

    for name in (found and moving(masks, points[0])) or ():
        del found[name]
    return found


def _influential(model: FlatModel, point: Tensor) -> Tensor:
    """The coordinates that may enter a term or a check, by the tape. All, if there is none."""

    def site_terms(continuous: Tensor, discrete: Tensor, _: Names) -> dict[str, Tensor]:
        terms = model.at(continuous, discrete).terms  # but for the charts' own, which go with them
        return {
            "terms": torch.cat(
                [terms[n].defined().flatten().to(point) for n in terms if n in sites]
            )
        }

    sites = model.first.masks.keys()
    try:
        traced = Traced(OneChain(site_terms, {"terms": ()}, model.continuous.size), point)
    except (Untraceable, Exception):  # any fault of the user's shows in a plain run
        traced = None
    if traced is None or not traced.has_every_path:
        return torch.ones(len(point), dtype=torch.bool)
    found = traced.dependence("terms", continuous=True)
    owners = torch.from_numpy(found.pairs[:, 1])
    return torch.from_numpy(found.everywhere).index_fill(0, owners, True)


def unproved(model: FlatModel, unused: dict[str, Tensor], point: Tensor) -> tuple[str, ...]:
    """Concerns about those `unused` entries that the model may use at other points."""
    # Pyro itself makes the latents of `obs_mask`, and shows the model only their live entries.
    names = [name for name in unused if not name.endswith("_unobserved")]
    if not names:
        return ()
    flags = model.coordinates.split(_influential(model, point))
    return tuple(
        f"The masked-out entries of site {name!r} were held fixed, since they had no effect at the "
        "points tried, but the model's operations do not prove that they never have. Set them to a "
        "constant with `torch.where` before they are used, or sample them unmasked."
        for name in names
        if (flags[name] & ~unused[name].flatten()).any()
    )


def refuse_used_padding(model: FlatModel, points: Tensor) -> None:
    """The entries were judged idle at a few points. Hold that against more."""
    for name, latent in [*model.latents.items()]:
        for point in points if latent.live is not None else ():
            runs = list(records(model, point[None]))
            model.latents[name] = replace(latent, filler=1.0 if latent.discrete else -0.7)
            try:
                runs += records(model, point[None])
            finally:
                model.latents[name] = latent
            if len(runs) == 2 and _differ(runs[0], runs[1], name, with_values=False):
                raise ModelError(
                    f"The masked-out entries of site {name!r} affect the density only for some "
                    "values of the latents. Sample them unmasked, from a proper prior."
                )
