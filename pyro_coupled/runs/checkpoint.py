"""A folder that holds a run's frozen tuning and its finished blocks."""

import hashlib
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .. import storage
from ..errors import StorageError
from ..estimates.record import Atoms, PairRecord
from ..randomness import seeded
from .blocks import Block
from .pairs import Job

_MANIFEST = "run.npz"
_PROBE_PAIRS = 16


def data_digest(arguments: Any) -> str:
    digest = hashlib.sha256()
    for leaf in tree_leaves(arguments):
        if isinstance(leaf, Tensor) and leaf.layout == torch.strided:
            leaf = leaf.detach().cpu().contiguous().flatten().view(torch.uint8).numpy()
        if isinstance(leaf, np.ndarray) and leaf.dtype != object:
            digest.update(leaf.tobytes())
        elif isinstance(leaf, bool | int | float | str | None):
            digest.update(repr(leaf).encode())
    return digest.hexdigest()


def behaviour(job: Job) -> dict[str, Tensor]:
    """A few seeded steps. Unlike a hash of code, they see closures, globals and parameters."""
    with seeded(0, job.move.target.device):
        start, y = (job.starts.states(job.move, _PROBE_PAIRS) for _ in range(2))
        x = job.move.step(start)[0]
        for _ in range(3):
            x, y, _ = job.move.couple(x, y)
    return {
        "init": start.position,
        "model or data": start.log_p,
        "sites or functions": job.quantities(start),
        "kernel": torch.cat([x.position, y.position]),
    }


def record_to_dict(record: PairRecord) -> dict[str, Any]:
    return record._asdict() | {"atoms": record.atoms and record.atoms._asdict()}


def record_from_dict(stored: dict[str, Any]) -> PairRecord:
    return PairRecord(**stored | {"atoms": stored["atoms"] and Atoms(**stored["atoms"])})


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
        return self._manifest.get("seed")

    def ledger(self, device: torch.device) -> dict[str, Any]:
        """The pilot's findings, so that a resumed run need not repeat it."""
        if not self._manifest:
            return {}
        return storage.load(self.folder / _MANIFEST, "checkpoint", device)["ledger"]

    def refuse(self, difference: str) -> StorageError:
        return StorageError(
            f"The checkpoint in {self.folder} belongs to another run: it differs in {difference}. "
            "Repeat the original call, or give this run its own folder. Nothing was changed."
        )

    def check_request(self, request: dict[str, Any]) -> None:
        for name, stored in self._manifest.get("request", {}).items():
            if request.get(name) != stored:
                raise self.refuse(name)

    def open(
        self,
        job: Job,
        seed: int,
        request: dict[str, Any],
        ledger: dict[str, Any],
        blocks: list[Block],
    ) -> list[Block]:
        """Begin a new checkpoint, or check an old one. Returns the division into blocks."""
        found = behaviour(job)
        if not self._manifest:
            self._manifest = {"id": uuid.uuid4().hex, "seed": seed, "request": request}
            self._manifest |= {"ledger": ledger, "behaviour": found, "blocks": blocks}
            storage.save(self.folder / _MANIFEST, "checkpoint", self._manifest)
        for name, stored in self._manifest["behaviour"].items():
            mine, tolerance = found[name].cpu(), 1000 * torch.finfo(stored.dtype).eps
            tolerance = tolerance if name == "model or data" else tolerance**0.5
            same_kind = (mine.shape, mine.dtype) == (stored.shape, stored.dtype)
            if not same_kind or not torch.allclose(mine, stored.cpu(), tolerance, tolerance, True):
                raise self.refuse(name)
        return [Block(*block) for block in self._manifest["blocks"]]

    def _path(self, block: Block) -> Path:
        return self.folder / f"block-{block.number:06d}.npz"

    def read(self, block: Block, device: torch.device) -> PairRecord | None:
        if not self._path(block).exists():
            return None
        stored = storage.load(self._path(block), "checkpoint block", device)
        if (stored["id"], stored["number"]) != (self._manifest["id"], block.number):
            raise self.refuse(self._path(block).name)
        return record_from_dict(stored["record"])

    def write(self, block: Block, record: PairRecord) -> None:
        content = {
            "id": self._manifest["id"],
            "number": block.number,
            "record": record_to_dict(record),
        }
        storage.save(self._path(block), "checkpoint block", content)
