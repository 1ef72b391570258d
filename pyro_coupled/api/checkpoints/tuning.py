"""The pilot's outcome in a checkpoint, and the target that it was found for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...base.randomness import seeded
from ...model.targets.reduced.target import reduced
from ...model.targets.rescaled import rescaled
from ...model.targets.target import Target
from ...pilot.choose.choice import Part
from ...pilot.findings import Findings
from ...pilot.size.sizing import Plan
from . import version_1, version_2
from .folder import Checkpoint
from .records import as_stored, restored


class Recalled(NamedTuple):
    target: Target  # in the coordinates of the findings
    findings: Findings
    plan: Plan


def stored_tuning(findings: Findings, plan: Plan) -> dict[str, Any]:
    return {"findings": as_stored(findings), "plan": as_stored(plan)}


def recalled_tuning(
    checkpoint: Checkpoint, request: dict[str, Any], target: Target, parts: Sequence[Part]
) -> Recalled | None:
    """None if the folder is empty. Raises `StorageError` if it holds another run."""
    if not (manifest := checkpoint.recall(request, target.device)):
        return None
    if checkpoint.version == 1:
        findings, plan = version_1.migrated(manifest, parts)
    elif checkpoint.version == 2:
        findings, plan = version_2.migrated(manifest)
    else:
        findings, plan = restored(manifest["findings"]), restored(manifest["plan"])
    how = findings.reparameterisation
    if findings.is_guarded:
        with seeded(0):
            target.guard()
    target = target.reparameterised(how)
    if findings.path_examples is not None:
        with seeded(0):
            target.evaluator.keep_to(findings.path_examples)
    if checkpoint.version == 2:
        findings = version_2.with_symmetries_checked(findings, target)
    target = rescaled(reduced(target, how.reduction), how.rescaling)
    checkpoint.check_target(target)
    return Recalled(target, findings, plan)
