"""Running blocks in this process, on local processes, or on a Dask cluster."""

import hashlib
import pickle
import sys
import uuid
import warnings
from collections.abc import Generator, Sequence
from typing import Any

import cloudpickle

from ..errors import PerformanceWarning
from ..estimates.record import PairRecord
from .blocks import Block, run_block
from .pairs import Job

Outcome = tuple[Block, PairRecord, str | None]
_LOADED: dict[bytes, Job] = {}  # in a worker: the current job, with its traces and compilations
_DASK_RESENDS = 5


def _cannot_be_imported(name: str, module: Any) -> bool:
    """Whether a module came from a file that a fresh interpreter would not find by its name."""
    if "." in name or name == "__main__" or not str(vars(module).get("__file__")).endswith(".py"):
        return False
    finders = [
        f for f in sys.meta_path if hasattr(f, "find_spec") and "pytest" not in type(f).__module__
    ]
    return not any(finder.find_spec(name, None) for finder in finders)


def _packed(job: Job) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    by_value = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__name__", None) == name
        and name not in registered
        and _cannot_be_imported(name, module)
    ]
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise TypeError(
            f"workers needs a model, arguments, init and functions that can be pickled: {error}. "
            "Keep open files and locks out of them, or use workers=1."
        ) from error
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)


def _work(packed: bytes, digest: bytes, block: Block) -> bytes:
    if digest not in _LOADED:
        job = pickle.loads(packed)
        _LOADED.clear()
        _LOADED[digest] = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PerformanceWarning)  # the caller has been told
        return pickle.dumps(run_block(_LOADED[digest], block))


def _on_processes(
    packed: bytes, digest: bytes, blocks: Sequence[Block], count: int
) -> Generator[bytes, None, None]:
    import joblib

    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(count, return_as="generator_unordered", batch_size=1)
        outcomes = pool(joblib.delayed(_work)(packed, digest, block) for block in blocks)
    yield from outcomes


def _on_cluster(
    packed: bytes, digest: bytes, blocks: Sequence[Block], client: Any
) -> Generator[bytes, None, None]:
    """The scheduler reruns a dead worker's blocks. If the job itself is lost, it is sent again."""
    from concurrent.futures import CancelledError

    import distributed

    waiting = set(blocks)
    for resends in range(_DASK_RESENDS + 1):
        sent = client.scatter(packed, broadcast=True, hash=False)
        futures = {
            client.submit(_work, sent, digest, block, key=f"pairs-{uuid.uuid4().hex}"): block
            for block in sorted(waiting)
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    outcome = future.result()
                except (CancelledError, distributed.KilledWorker):
                    if resends == _DASK_RESENDS:
                        raise
                else:
                    waiting.remove(futures.pop(future))
                    yield outcome
        finally:
            client.cancel([*futures, sent])
        if not waiting:
            return


def is_dask_client(workers: object) -> bool:
    return "distributed" in sys.modules and isinstance(workers, sys.modules["distributed"].Client)


def run_blocks(job: Job, blocks: Sequence[Block], workers: Any) -> Generator[Outcome, None, None]:
    """Outcomes in the order in which they finish."""
    if not blocks or not is_dask_client(workers) and min(workers, len(blocks)) == 1:
        yield from (run_block(job, block) for block in blocks)
        return
    packed = _packed(job)
    run = _on_cluster if is_dask_client(workers) else _on_processes
    outcomes = run(packed, hashlib.sha256(packed).digest(), blocks, workers)
    try:
        yield from map(pickle.loads, outcomes)
    finally:
        outcomes.close()
