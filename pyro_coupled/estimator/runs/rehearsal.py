"""How many pairs fit in a time, from the clock of other pairs that are then thrown away.

Keeping whatever has finished at a deadline would favour the pairs that meet soon (Glynn and
Heidelberger 1991). A number that is fixed beforehand favours none.
"""

import time
from typing import Any

from ...base.randomness import derive_seed
from .blocks import Block
from .job import Job
from .workers import is_dask_client, run_blocks

_FEW_PAIRS = 16
_REHEARSAL_SHARE, _USED_SHARE = 0.04, 0.85  # of the time; the rest is for a slower machine
_LEAST_SHARE = 0.25  # of the longer rehearsal is taken to be its pairs' own work


def _seconds(job: Job, size: int, copies: int, seed: int, workers: Any) -> float:
    beyond_kept = job.thinning.pairs if job.thinning else 0  # since a long run keeps few draws
    blocks = [
        Block(beyond_kept + i, size, derive_seed(seed, "rehearsal", i)) for i in range(copies)
    ]
    start = time.monotonic()
    for _ in run_blocks(job, blocks, workers):
        pass
    return time.monotonic() - start


def pairs_that_fit(job: Job, block: int, deadline: float, seed: int, workers: Any) -> int:
    """`block` is the size of the run's own, and `deadline` is on the monotonic clock."""
    copies = max(1, len(workers.nthreads())) if is_dask_client(workers) else workers
    _seconds(job, _FEW_PAIRS, copies, seed, workers)  # which compiles, and starts the workers
    overhead = _seconds(job, _FEW_PAIRS, copies, seed, workers)
    with job.jit.running():
        affordable = _REHEARSAL_SHARE * (deadline - time.monotonic()) / job.pair_seconds
    size = int(max(2 * _FEW_PAIRS, min(block, affordable)))
    seconds = _seconds(job, size, copies, seed, workers)
    if copies > 1:  # each call sends the job anew
        seconds = max(seconds - overhead, _LEAST_SHARE * seconds)
    return max(
        0, int(_USED_SHARE * (deadline - time.monotonic() - overhead) * size * copies / seconds)
    )
