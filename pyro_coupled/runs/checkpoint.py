"""A folder that holds a run's frozen tuning and its finished blocks."""

import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from .. import storage
from ..errors import StorageError
from ..estimates.record import Atoms, PairRecord
from ..estimates.weights import Schedule
from ..targets.target import Target
from .blocks import Block
from .pairs import Job
from .probes import Answers, answers, density_answers, first_difference, probe_positions

_MANIFEST = "run.npz"


def record_to_dict(record: PairRecord) -> dict[str, Any]:
    return record._asdict() | {"atoms": record.atoms and record.atoms._asdict()}


def record_from_dict(stored: dict[str, Any]) -> PairRecord:
    atoms = stored["atoms"] and Atoms(**stored["atoms"])
    return PairRecord(**stored)._replace(atoms=atoms)


class Checkpoint:
    def __init__(self, folder: storage.PathLike) -> None:
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._manifest: dict[str, Any] = {}
        if (self.folder / _MANIFEST).exists():
            self._manifest = storage.load(self.folder / _MANIFEST, "checkpoint")
        elif any(self.folder.glob("block-*.npz")):
            raise StorageError(f"{folder} holds blocks but no {_MANIFEST}. Use an empty folder.")

    @property
    def seed(self) -> int | None:
        return self._manifest["request"]["seed"] if self._manifest else None

    def _refusal(self, difference: str) -> StorageError:
        return StorageError(
            f"The checkpoint in {self.folder} belongs to another run: it differs in {difference}. "
            "Repeat the original call, or give this run its own folder. Nothing was changed."
        )

    def _check(self, found: Answers) -> None:
        if difference := first_difference(found, self._manifest["answers"]):
            raise self._refusal(difference)

    def recall(self, request: dict[str, Any], target: Target) -> dict[str, Any]:
        """The pilot's findings, if the folder holds any and they are of this target."""
        if not self._manifest:
            return {}
        for name, stored in self._manifest["request"].items():
            if request.get(name) != stored:
                raise self._refusal(name)
        target.recentre(self._manifest.get("centring", {}))
        self._check(density_answers(target, self._manifest["positions"].to(target.device)))
        return storage.load(self.folder / _MANIFEST, "checkpoint", target.device)["ledger"]

    def open(
        self, job: Job, request: dict[str, Any], ledger: dict[str, Any], blocks: list[Block]
    ) -> tuple[Job, list[Block]]:
        """Begin a new checkpoint, or check an old one and take over its plan."""
        if stored := self._manifest:
            device = job.move.target.device
            self._check(answers(job, stored["positions"].to(device)))
            # Blocks add up only under one centre and schedule, whatever this release would choose.
            job = replace(
                job, centre=stored["centre"].to(device), schedule=Schedule(**stored["schedule"])
            )
            return job, [Block(*block) for block in stored["blocks"]]
        positions = probe_positions(job)
        self._manifest = {
            "id": uuid.uuid4().hex,
            "request": request,
            "positions": positions,
            "answers": answers(job, positions),
            "centring": job.move.target.centring,
            "ledger": ledger,
            "centre": job.centre,
            "schedule": asdict(job.schedule),
            "blocks": blocks,
        }
        storage.save(self.folder / _MANIFEST, "checkpoint", self._manifest)
        return job, blocks

    def _path(self, block: Block) -> Path:
        return self.folder / f"block-{block.number:06d}.npz"

    def read(self, block: Block, device: torch.device) -> PairRecord | None:
        if not self._path(block).exists():
            return None
        stored = storage.load(self._path(block), "checkpoint block", device)
        if (stored["id"], stored["number"]) != (self._manifest["id"], block.number):
            raise self._refusal(self._path(block).name)
        return record_from_dict(stored["record"])

    def write(self, block: Block, record: PairRecord) -> None:
        content = {
            "id": self._manifest["id"],
            "number": block.number,
            "record": record_to_dict(record),
        }
        storage.save(self._path(block), "checkpoint block", content)
