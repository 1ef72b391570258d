"""Running blocks in this process, on local processes, or on a Dask cluster."""

import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from ...base.errors import PerformanceWarning
from ..estimates.record import PairRecord
from .blocks import Block, run_block
from .compute import borrowed_process
from .job import Job
from .packing import PackedJob, pack, unpack

Outcome = tuple[Block, PairRecord, str | None]
Task = Callable[[Any], bytes]  # from the packed job to a pickled outcome
_LOADED: dict[str, PackedJob] = {}  # in a worker: the current job, with its traces and compilations
_FRUITLESS_SENDS = 5
_WATCH_SECONDS = 1.0


def _survives_pickling(error: Exception) -> bool:
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True


def _work(run: str, block: Block, packed: Any) -> bytes:
    # The lock comes first: a worker's threads share the loaded job and the warning filters.
    with borrowed_process(), warnings.catch_warnings():
        warnings.simplefilter("ignore", PerformanceWarning)  # the caller has been told
        try:
            if run not in _LOADED:
                _LOADED.clear()
                _LOADED[run] = unpack(packed)
            with _LOADED[run].as_at_home():
                return pickle.dumps(run_block(_LOADED[run].job, block))
        except Exception as error:
            if _survives_pickling(error):
                raise
            raise RuntimeError(f"A worker raised {type(error).__name__}: {error}") from error


def _wait_for_end_of(parent: int) -> None:
    if sys.platform == "win32":
        import _winapi

        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)


def _end_with(parent: int) -> None:
    """A process that is killed cannot stop its workers, so they look out for that themselves."""

    def watch() -> None:
        _wait_for_end_of(parent)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_processes(packed: bytes, tasks: list[Task], count: int) -> Generator[bytes, None, None]:
    import joblib

    # joblib writes a large array to one file that the workers map. Bytes would go with each task.
    array = np.frombuffer(packed, dtype=np.uint8)
    watch = {"initializer": _end_with, "initargs": (os.getpid(),)}
    with joblib.parallel_config("loky", inner_max_num_threads=1, **watch):
        pool = joblib.Parallel(
            min(count, len(tasks)), return_as="generator_unordered", batch_size=1, max_nbytes="64K"
        )
        outcomes = pool(joblib.delayed(task)(array) for task in tasks)
    try:
        for outcome in outcomes:  # noqa: UP028
            yield outcome
    finally:
        with warnings.catch_warnings():  # joblib's advice on unused tasks is not for our caller
            warnings.simplefilter("ignore", UserWarning)
            outcomes.close()


def _one_send(packed: bytes, waiting: list[Task], client: Any) -> Generator[bytes, None, None]:
    """Finished tasks leave `waiting`. The scheduler itself reruns those of a dead worker."""
    import distributed

    client.wait_for_workers(1)  # they may still be in a batch queue
    sent, futures = client.scatter(packed, broadcast=True, hash=False), {}
    try:
        for task in waiting:
            futures[client.submit(task, sent, key=f"pairs-{uuid.uuid4().hex}")] = task
        for future in distributed.as_completed(futures, loop=client.loop):
            outcome = future.result()
            waiting.remove(futures.pop(future))
            yield outcome
    finally:
        if client.status == "running":
            client.cancel([*futures, sent])


def _on_cluster(packed: bytes, tasks: list[Task], client: Any) -> Generator[bytes, None, None]:
    """If every worker that held the job dies, Dask cancels its tasks, and it is sent again."""
    from distributed.comm import CommClosedError

    waiting, fruitless = list(tasks), 0
    while waiting:
        before = len(waiting)
        try:
            yield from _one_send(packed, waiting, client)
        except (CancelledError, CommClosedError):
            fruitless = fruitless + 1 if len(waiting) == before else 0
            if fruitless == _FRUITLESS_SENDS or client.status != "running":
                raise


def is_dask_client(workers: object) -> bool:
    return "distributed" in sys.modules and isinstance(workers, sys.modules["distributed"].Client)


def run_blocks(job: Job, blocks: Sequence[Block], workers: Any) -> Generator[Outcome, None, None]:
    """Outcomes in the order in which they finish."""
    if not blocks or not is_dask_client(workers) and min(workers, len(blocks)) == 1:
        yield from (run_block(job, block) for block in blocks)
        return
    run = uuid.uuid4().hex
    tasks: list[Task] = [partial(_work, run, block) for block in blocks]
    share_out = _on_cluster if is_dask_client(workers) else _on_processes
    with closing(share_out(pack(job), tasks, workers)) as outcomes:
        yield from map(pickle.loads, outcomes)
