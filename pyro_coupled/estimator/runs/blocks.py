"""Dividing a run into seeded blocks, the unit that a worker runs and a checkpoint stores."""

import math
from typing import NamedTuple

from ...base.randomness import derive_seed, seeded
from ...model.evaluation.new_paths import fresh_paths
from ..estimates.record import PairRecord
from .compute import borrowed_process
from .job import Job

_BLOCK_SECONDS = 2.0  # nominal: about as much as a crash may lose
_ACCELERATOR_CORES = 50  # a guess at how many one is worth; only the size of blocks rests on it
_WORK_PER_CALL, _FEWEST_PAIRS = 8, 32  # so that calls cost little beside a block's arithmetic
_BLOCK_NUMBERS = 2**22


class Block(NamedTuple):
    number: int
    size: int
    seed: int


def divide(job: Job, num_pairs: int, seed: int, first: int = 0) -> list[Block]:
    """The division depends on the job alone, so that any number of workers gives one result.

    The blocks are numbered from `first`.
    """
    width = job.move.target.dim + job.move.target.sites.size + job.quantities.layout.size
    cores = 1 if job.move.target.device.type == "cpu" else _ACCELERATOR_CORES
    repaid = min(job.slots, _WORK_PER_CALL * cores * job.cost.break_even)
    size = max(_FEWEST_PAIRS, repaid, min(cores * _BLOCK_SECONDS / job.pair_seconds, 2 * job.slots))
    largest = job.largest_block or max(job.slots, _BLOCK_NUMBERS // width)
    count = math.ceil(num_pairs / min(size, largest))
    if count % 2 == 1 and 2 < count < num_pairs:
        count += 1  # an even number shares out better
    sizes = [(num_pairs + count - 1 - i) // count for i in range(count)]
    return [Block(i, size, derive_seed(seed, "block", i)) for i, size in enumerate(sizes, first)]


def run_block(job: Job, block: Block) -> tuple[Block, PairRecord, str | None]:
    """The block, its record, and why compiling failed if it did."""
    failed_before = job.jit.failure is not None
    with borrowed_process(job.default_dtype), seeded(block.seed):
        with job.jit.running(), fresh_paths():
            record = job.run(block.size, block.number * block.size)
    if job.jit.failure is not None and not failed_before:
        # The attempt used up random numbers, in whichever block a process happened to run first.
        return run_block(job, block)
    return block, record, job.jit.failure
