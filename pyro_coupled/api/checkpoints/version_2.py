"""The pilot's records, from those of a checkpoint of format version 2."""

import math
from dataclasses import replace
from typing import Any

import torch

from ...base.randomness import seeded, uniform_like
from ...estimator.estimates.floors import Floor
from ...estimator.runs.controls import Controls, Langevin, Terms
from ...model.targets.reduced.target import reduced
from ...model.targets.target import Target
from ...pilot.findings import Findings
from ...pilot.size.sizing import Plan
from .records import restored

_STEP_SIZE = 0.02  # so short that the terms are nearly those to which the coefficients were fitted
_CHECKED_DRAWS, _TOLERANCE = 256, 1e-8
_FALSE_SYMMETRY = (
    "This checkpoint was begun by a release that took the model's labels to be interchangeable, "
    "and they are not, so the estimates are wrong. Run again with an empty checkpoint folder."
)


def migrated(manifest: dict[str, Any]) -> tuple[Findings, Plan]:
    """Its controls had no trial step, and its floors were of rounding alone."""
    findings, fields = restored(manifest["findings"]), dict(manifest["plan"]["fields"])
    stored, floor = fields.pop("controls"), fields.pop("floor", None)
    plan = restored({"record": "plan", "fields": fields})
    if stored is not None:
        old, step = stored["fields"], Langevin(findings.geometry.scale, _STEP_SIZE)
        terms = Terms(old["origin"], step, has_all_pairs=old["scale"] is not None)
        plan = replace(plan, controls=Controls(terms, old["coefficients"]))
        floor = old["floor"] if floor is None else floor.maximum(old["floor"])
    return findings, replace(plan, floor=None if floor is None else Floor.of_rounding(floor))


def with_symmetries_checked(findings: Findings, whole: Target) -> Findings:
    """It may have taken a symmetry on trust. Its run can only go on so, or say that it is false."""
    how, geometry = findings.reparameterisation, findings.geometry
    assumed = [s for s in how.reduction.symmetries if s.is_assumed] if how.reduction else []
    if not assumed or how.reduction is None or geometry is None:
        return findings
    plain = reduced(whole, replace(how.reduction, symmetries=[]))
    draws = geometry.draws[:: math.ceil(len(geometry.draws) / _CHECKED_DRAWS)]
    images = draws = how.rescaling.image(draws).position if how.rescaling else draws
    with seeded(0):
        for each in assumed:
            changes = torch.vmap(each.at_random)(
                uniform_like(draws[:, :1].expand(-1, 2 * each.size))
            )
            images = torch.vmap(each.applied)(images, changes)
    if torch.allclose(plain.log_p(images), plain.log_p(draws), _TOLERANCE, _TOLERANCE):
        return findings
    return replace(findings, concerns=[*findings.concerns, _FALSE_SYMMETRY])
