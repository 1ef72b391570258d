"""A real Dask cluster on 127.0.0.1, without the web servers that Dask starts by default."""

import logging
import os
from contextlib import contextmanager
from unittest import mock

import distributed


def _no_web_server(*args, **kwargs):
    pass


class _Worker(distributed.Worker):
    start_http_server = _no_web_server


class _Nanny(distributed.Nanny):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, worker_class=_Worker, **kwargs)


@contextmanager
def local_cluster(folder):
    with (
        mock.patch.dict(os.environ),  # a nanny sets its workers' variables in this process
        mock.patch.object(distributed.Scheduler, "start_http_server", _no_web_server),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address=None,
            worker_class=_Nanny,
            local_directory=str(folder),
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
