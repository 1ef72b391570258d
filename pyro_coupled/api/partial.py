"""What a checkpoint's folder holds so far, without the model."""

from dataclasses import replace
from pathlib import Path

import torch

from ..base.errors import StorageError
from ..base.storage import PathLike
from ..estimator.estimates.record import PairRecord, combine
from ..estimator.estimates.stages import weighted
from .checkpoints.folder import Checkpoint
from .outline import Outline


def _partial(done: int, planned: int, blocks: int) -> str:
    return (
        f"This result is partial: {done:,} of {planned:,} planned pairs had finished. Quick blocks "
        f"finish first, which adds a bias that falls as one over their number, here {blocks}. "
        "Repeat the original call to finish the run."
    )


def finished_so_far(folder: PathLike) -> tuple[Outline, PairRecord]:
    if not any(Path(folder).expanduser().iterdir()):
        raise StorageError(f"{folder} is empty. Give a saved result, or a checkpoint's folder.")
    checkpoint = Checkpoint(folder)
    outline = Outline.restored(checkpoint.outline())
    first, decision = checkpoint.blocks, checkpoint.further
    blocks = first + (decision.blocks if decision else [])
    found = [checkpoint.read(block, torch.device("cpu")) for block in blocks]
    if not (records := [record for record in found if record]):
        raise StorageError(f"No pairs had finished in {folder}. Repeat the original call.")
    if decision and outline.settings.precision:
        outline = outline.aiming_for(min(decision.precision, outline.settings.precision))
    if len(records) < len(blocks):
        done = sum(len(record.replicates) for record in records)
        note = _partial(done, sum(block.size for block in blocks), len(records))
        return replace(outline, doubts=[note, *outline.doubts]).aiming_for(None), combine(records)
    if decision and decision.blocks:
        return outline, weighted(records[: len(first)], records[len(first) :], decision.weights)
    return outline, combine(records)
