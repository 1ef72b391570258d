"""Gathering every block of a run, from its checkpoint and its workers."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple, Protocol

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


class Further(NamedTuple):
    """The decision to add pairs to the first ones, and what it aimed for."""

    blocks: list[Block]
    weights: list[float]  # of a first pair, by fold
    precision: float
    fewest_pairs: int = 0

    def meets(self, aim: Aim) -> bool:
        return self.precision <= aim.precision and self.fewest_pairs >= aim.fewest_pairs


class Collected(NamedTuple):
    """A run, and the parts that it can be extended from."""

    record: PairRecord
    first: list[PairRecord]
    decision: Further | None = None
    further: Sequence[PairRecord] = ()


class Checkpoint(Protocol):
    """Where finished blocks are kept, and the decision to add more."""

    def read(self, block: Block, device: torch.device) -> PairRecord | None: ...

    def write(self, block: Block, record: PairRecord) -> None: ...

    def extend(self, decide: Callable[[Further | None], Further]) -> Further: ...


class Means(NamedTuple):
    """What runs the blocks, keeps them and shows them."""

    workers: Any
    checkpoint: Checkpoint | None
    progress: tqdm


def _gather(job: Job, blocks: list[Block], means: Means) -> tuple[list[PairRecord], Tensor]:
    """The blocks' records, and their replicates in one tensor."""
    workers, checkpoint, progress = means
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


def _to_reach(job: Job, records: list[PairRecord]) -> Tensor:
    """Draws that are kept are for quantiles and the like, which gain nothing from controls."""
    if job.controls is None or not job.keep_draws:
        return torch.cat([record.replicates for record in records])
    width = len(job.centre)
    return torch.cat(
        [measures.integrate(r.atoms, lambda rows: rows, width) for r in records if r.atoms]
    )


def _sharing_draws(records: Sequence[PairRecord], whole: PairRecord) -> list[PairRecord]:
    """So that the draws are not held twice."""
    if whole.atoms is None:
        return [*records]
    chains = whole.atoms.chain.split([len(record.replicates) for record in records])
    pairs = zip(records, chains, strict=True)
    return [r._replace(atoms=r.atoms and r.atoms._replace(chain=chain)) for r, chain in pairs]


def collect(job: Job, blocks: list[Block], means: Means) -> Collected:
    """The first pairs."""
    first, replicates = _gather(job, blocks, means)
    whole = combine(first, replicates)
    return Collected(whole, _sharing_draws(first, whole))


def _decided(
    job: Job, first: list[PairRecord], aim: Aim, seed: int, old: Further | None
) -> Further:
    """From the first pairs alone, so that the further ones have no say in any weight."""
    if old is not None and old.meets(aim):
        return old
    with borrowed_process(), job.jit.running():
        count, weights = top_up(first, _to_reach(job, first), aim)
        blocks = old.blocks if old else []
        if (missing := count - sum(block.size for block in blocks)) > 0:
            blocks = blocks + divide(job, missing, seed, len(first) + len(blocks))
    if old is None:
        return Further(blocks, weights, aim.precision, aim.fewest_pairs)
    weights, precision = [*map(min, weights, old.weights)], min(aim.precision, old.precision)
    return Further(blocks, weights, precision, max(aim.fewest_pairs, old.fewest_pairs))


def extended(job: Job, run: Collected, aim: Aim, seed: int, means: Means) -> Collected:
    """With as many more pairs as `aim` needs."""

    def decide(old: Further | None) -> Further:
        decision = _decided(job, run.first, aim, seed, old)
        sizes = [*(len(r.replicates) for r in run.first), *(b.size for b in decision.blocks)]
        job.check_fits(sum(sizes))
        means.progress.total = sum(sizes)
        return decision

    decision = means.checkpoint.extend(decide) if means.checkpoint else decide(run.decision)
    if not decision.blocks:
        return run._replace(decision=decision)
    further = [*run.further, *_gather(job, decision.blocks[len(run.further) :], means)[0]]
    with borrowed_process():
        whole = weighted(run.first, further, decision.weights)
    parts = _sharing_draws([*run.first, *further], whole)
    return Collected(whole, parts[: len(run.first)], decision, parts[len(run.first) :])
