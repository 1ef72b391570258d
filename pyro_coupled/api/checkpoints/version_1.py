"""The pilot's records, from the ledger that a checkpoint of format version 1 holds instead."""

from collections.abc import Sequence
from typing import Any

import torch

from ...estimator.estimates.weights import Schedule
from ...model.scales import restore_scale
from ...model.targets.reparameterisation import Reparameterisation
from ...moves.hamiltonian import SMALL_SHARE
from ...native.session import Reach
from ...pilot.choose.choice import Choice, Part, Trajectories
from ...pilot.choose.selection import BestMoves
from ...pilot.findings import Findings
from ...pilot.geometry import Geometry
from ...pilot.modes import Modes
from ...pilot.size.sizing import Plan

_MAX_STEPS, _MAX_STEPS_IN_LONGEST = 100_000, 20


def _geometry(stored: dict[str, Any]) -> Geometry:
    draws = stored["draws"]
    return Geometry(
        draws,
        torch.zeros(len(draws), dtype=torch.long, device=draws.device),
        restore_scale(stored["scale"]),
        stored["step_size"],
        stored["modes"] and Modes(**stored["modes"]),
        stored["structure"],
    )


def _trajectories(ledger: dict[str, Any], key: str, settings: dict[str, Any]) -> Trajectories:
    return Trajectories(
        settings["step_size"],
        settings["num_steps"],
        settings["contraction"],
        settings.get("timid_share", SMALL_SHARE),
        rough=False,
        langevin_size=ledger[f"{key}/langevin"],
    )


def _choice(ledger: dict[str, Any], part: Part) -> Choice:
    entry = ledger.get(part.key)
    if isinstance(part.recipe, BestMoves):
        recipe = ledger[part.key]
        hmc = _trajectories(ledger, "auto", recipe["hmc"]) if "hmc" in recipe else None
        size = ledger["walk"] if "walk" in recipe else None
        return Choice(size, recipe.get("walk", 0.0), hmc, bool(recipe["jump"]))
    if isinstance(entry, dict):
        return Choice(trajectories=_trajectories(ledger, part.key, entry))
    return Choice(entry)


def migrated(manifest: dict[str, Any], parts: Sequence[Part]) -> tuple[Findings, Plan]:
    ledger, request = manifest["ledger"], manifest["request"]
    stored = ledger.get("geometry")
    findings = Findings(
        Reparameterisation(manifest.get("centring", {})),
        stored and _geometry(stored),
        {part.key: _choice(ledger, part) for part in parts},
        concerns=stored["concerns"] if stored else [],
    )
    longest = ledger.get("meetings", {}).get("longest", 0)
    plan = Plan(
        manifest["centre"],
        Schedule(**manifest["schedule"]),
        max(_MAX_STEPS, int(_MAX_STEPS_IN_LONGEST * longest)),
        sum(size for _, size, _ in manifest["blocks"]),
        int(Reach.NOTHING if request["jit_compile"] is False else Reach.TRANSITIONS),
    )
    return findings, plan
