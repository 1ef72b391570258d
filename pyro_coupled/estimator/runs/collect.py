"""Gathering every block of a run, from its checkpoint and its workers."""

from contextlib import closing
from typing import Any, Protocol

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...base.errors import NoMeetingError
from ..estimates import measures
from ..estimates.record import PairRecord, combine
from ..estimates.stages import Aim, top_up, weighted
from .blocks import Block, divide
from .compute import borrowed_process
from .failure import no_meeting
from .job import Job
from .workers import run_blocks


class Checkpoint(Protocol):
    """Where finished blocks are kept, and the decision to add more."""

    def read(self, block: Block, device: torch.device) -> PairRecord | None: ...

    def write(self, block: Block, record: PairRecord) -> None: ...

    def extend(
        self, blocks: list[Block], weights: list[float]
    ) -> tuple[list[Block], list[float]]: ...


def _gather(
    job: Job, blocks: list[Block], workers: Any, checkpoint: Checkpoint | None, progress: tqdm
) -> tuple[list[PairRecord], Tensor]:
    """The blocks' records, and their replicates in one tensor."""
    done: dict[Block, PairRecord] = {}
    replicates = job.centre.new_empty(sum(block.size for block in blocks), len(job.centre))
    places = dict(zip(blocks, replicates.split([block.size for block in blocks]), strict=True))

    def keep(block: Block, record: PairRecord) -> None:
        """Straight into place, so that the replicates are never held twice."""
        done[block] = record._replace(replicates=places[block].copy_(record.replicates))
        progress.update(block.size)

    for block in blocks:
        if checkpoint and (record := checkpoint.read(block, job.move.target.device)):
            keep(block, record)
    try:
        with closing(run_blocks(job, [b for b in blocks if b not in done], workers)) as outcomes:
            for block, record, failure in outcomes:
                if checkpoint:
                    checkpoint.write(block, record)
                keep(block, record)
                if failure and job.jit.engine:
                    job.jit.engine.failure = job.jit.failure or failure
    except NoMeetingError as error:
        times = torch.cat(
            [*(record.meeting_times for record in done.values()), error.meeting_times]
        )
        raise no_meeting(times, error.num_unmet, job.max_steps, error.sites) from None
    return [done[block] for block in blocks], replicates


def _to_reach(job: Job, records: list[PairRecord], replicates: Tensor) -> Tensor:
    """Draws that are kept are for quantiles and the like, which gain nothing from controls."""
    if job.controls is None or not job.keep_draws:
        return replicates
    width = len(job.centre)
    return torch.cat(
        [measures.integrate(r.atoms, lambda rows: rows, width) for r in records if r.atoms]
    )


def collect(
    job: Job,
    blocks: list[Block],
    aim: Aim | None,
    seed: int,
    workers: Any,
    checkpoint: Checkpoint | None,
    progress: tqdm,
) -> PairRecord:
    """Run `blocks`, and then as many more pairs as any `aim` needs."""
    first, replicates = _gather(job, blocks, workers, checkpoint, progress)
    if aim is None:
        return combine(first, replicates)
    with borrowed_process(), job.jit.running():
        count, weights = top_up(first, _to_reach(job, first, replicates), aim)
        more = divide(job, count, seed, len(blocks)) if count else []
    if checkpoint:
        more, weights = checkpoint.extend(more, weights)
    if not more:
        return combine(first, replicates)
    progress.total = len(replicates) + sum(block.size for block in more)
    job.check_fits(progress.total)
    further = _gather(job, more, workers, checkpoint, progress)[0]
    with borrowed_process():
        return weighted(first, further, weights)
