"""A folder that holds a run's frozen tuning and its finished blocks."""

import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ...base import storage
from ...base.errors import StorageError
from ...estimator.estimates.record import PairRecord, record_from_dict, record_to_dict
from ...estimator.runs.blocks import Block
from ...estimator.runs.collect import Further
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
# None of these changes the law of a pair.
_MAY_CHANGE = ("max_steps", "jit_compile", "keep_sample", "precision", "max_seconds")
_OUTLINE = "outline.npz"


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
        return self.blocks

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

    @property
    def blocks(self) -> list[Block]:
        """The first ones."""
        return [Block(*block) for block in self._manifest["blocks"]]

    @property
    def further(self) -> Further | None:
        if not (stored := self._manifest.get("further")):
            return None
        precision = stored.get("precision", self._manifest["request"]["precision"])
        blocks = [Block(*block) for block in stored["blocks"]]
        return Further(blocks, stored["weights"], precision, stored.get("fewest_pairs", 0))

    def extend(self, decide: Callable[[Further | None], Further]) -> Further:
        path = self.folder / _MANIFEST
        self._manifest = storage.load(path, "checkpoint")  # as it is by now
        if (decision := decide(self.further)) != self.further:
            self._manifest["further"] = decision._asdict()
            storage.save(path, "checkpoint", self._manifest, version=self.version)
        return decision

    def note(self, outline: dict[str, Any]) -> None:
        """What a result needs besides its pairs. A run that changes nothing writes nothing."""
        if not self.has_outline or self.outline()["doubts"] != outline["doubts"]:
            storage.save(self.folder / _OUTLINE, "checkpoint outline", outline)

    @property
    def has_outline(self) -> bool:
        return (self.folder / _OUTLINE).exists()

    def outline(self) -> dict[str, Any]:
        if not self.has_outline:
            raise StorageError(
                f"{self.folder} does not describe its result, since its pilot did not finish or an "
                "earlier release wrote it. Repeat the original call, which resumes it."
            )
        return storage.load(self.folder / _OUTLINE, "checkpoint outline")

    def _path(self, block: Block) -> Path:
        return self.folder / f"block-{block.number:06d}.npz"

    def read(self, block: Block, device: torch.device) -> PairRecord | None:
        if not self._path(block).exists():
            return None
        stored = storage.load(self._path(block), "checkpoint block", device)
        found = stored["id"], stored["number"], len(stored["record"]["replicates"])
        if found != (self._manifest["id"], block.number, block.size):
            raise self._refusal(self._path(block).name)
        return record_from_dict(stored["record"])

    def write(self, block: Block, record: PairRecord) -> None:
        content = {
            "id": self._manifest["id"],
            "number": block.number,
            "record": record_to_dict(record),
        }
        storage.save(self._path(block), "checkpoint block", content)
