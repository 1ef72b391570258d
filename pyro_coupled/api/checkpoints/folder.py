"""A folder that holds a run's frozen tuning and its finished blocks."""

import tempfile
import uuid
from pathlib import Path
from typing import Any

import torch

from ...base import storage
from ...base.errors import StorageError
from ...estimator.estimates.record import PairRecord, record_from_dict, record_to_dict
from ...estimator.runs.blocks import Block
from ...estimator.runs.job import Job
from ...estimator.runs.probes import (
    Answers,
    answers,
    density_answers,
    first_difference,
    probe_positions,
)
from ...model.targets.target import Target

_MANIFEST = "run.npz"
_MAY_CHANGE = ("max_steps", "jit_compile", "keep_sample")  # none changes the law of a pair


class Overtaken(Exception):
    """Another run has begun in the folder since it was found empty."""


def _check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder, prefix=".", suffix=".partial").close()
    except OSError as error:
        error.strerror = f"{error.strerror}. checkpoint must be a folder that can be written to"
        error.filename = str(folder)
        raise


class Checkpoint:
    """Runs may share one: its manifest is written once, and a block is the same in each."""

    def __init__(self, folder: storage.PathLike) -> None:
        # An earlier release took "~" for a folder of that name.
        is_literal = Path(folder, _MANIFEST).exists()
        self.folder = (Path(folder) if is_literal else Path(folder).expanduser()).absolute()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
        self._manifest: dict[str, Any] = {}
        self.version = storage.FORMAT_VERSION
        has_blocks = any(self.folder.glob("block-*.npz"))  # first, as another run may be starting
        if (self.folder / _MANIFEST).exists():
            self._manifest, self.version = storage.load_with_version(
                self.folder / _MANIFEST, "checkpoint"
            )
        elif has_blocks:
            raise StorageError(f"{folder} holds blocks but no {_MANIFEST}. Use an empty folder.")
        else:
            _check_writable(self.folder)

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

    def recall(self, request: dict[str, Any], device: torch.device) -> dict[str, Any] | None:
        """The manifest, if the folder holds one and it is of this request."""
        if not self._manifest:
            return None
        for name, stored in self._manifest["request"].items():
            if request.get(name) != stored and name not in _MAY_CHANGE:
                raise self._refusal(name)
        return storage.load(self.folder / _MANIFEST, "checkpoint", device)

    def check_target(self, target: Target) -> None:
        self._check(density_answers(target, self._manifest["positions"].to(target.device)))

    def resume(self, job: Job) -> list[Block]:
        """The first blocks, once `job` is seen to be the stored one."""
        self._check(answers(job, self._manifest["positions"].to(job.move.target.device)))
        return [Block(*block) for block in self._manifest["blocks"]]

    def begin(
        self, job: Job, request: dict[str, Any], tuning: dict[str, Any], blocks: list[Block]
    ) -> None:
        positions = probe_positions(job)
        self._manifest = {
            "id": uuid.uuid4().hex,
            "request": request,
            "positions": positions,
            "answers": answers(job, positions),
            "blocks": blocks,
        } | tuning
        try:
            storage.save(self.folder / _MANIFEST, "checkpoint", self._manifest, overwrite=False)
        except FileExistsError:
            raise Overtaken from None

    def extend(self, blocks: list[Block], weights: list[float]) -> tuple[list[Block], list[float]]:
        """The further blocks and the first pairs' weights: these, unless some are stored."""
        self._manifest = storage.load(self.folder / _MANIFEST, "checkpoint")  # as it is by now
        if "further" not in self._manifest:
            self._manifest["further"] = {"blocks": blocks, "weights": weights}
            storage.save(
                self.folder / _MANIFEST, "checkpoint", self._manifest, version=self.version
            )
        further = self._manifest["further"]
        return [Block(*block) for block in further["blocks"]], further["weights"]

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
