"""The pilot's records, from those of a checkpoint of format version 2."""

from dataclasses import replace
from typing import Any

from ..estimates.floors import Floor
from ..runs.controls import Controls, Langevin, Terms
from ..tuning.pilot import Findings
from ..tuning.size.sizing import Plan
from .records import restored

_STEP_SIZE = 0.02  # so short that the terms are nearly those to which the coefficients were fitted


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
