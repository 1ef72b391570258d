import os
import signal
import threading
from contextlib import suppress
from unittest import mock

import pytest

import pyro_coupled as pc
from tests.estimator.runs.cases import (
    BLOCK,
    DATA,
    CountsItsLoads,
    Refresh,
    append_line,
    assert_same,
    in_blocks,
    init_mu,
    init_x,
    location,
    walk,
)

pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning"),
]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    from tests.estimator.runs.cluster import local_cluster

    with local_cluster(tmp_path_factory.mktemp("dask")) as client:
        yield client


def test_the_cluster_listens_on_loopback_only(client):
    import psutil

    for pid in client.run(os.getpid).values():
        sockets = psutil.Process(pid).net_connections()
        assert [s.laddr.ip for s in sockets if s.status == "LISTEN"] == ["127.0.0.1"]
    assert client.scheduler.address.startswith("tcp://127.0.0.1:")
    assert not client.cluster.scheduler.services


def test_threaded_workers_give_the_same_result_from_data_sent_once(client, tmp_path):
    data = CountsItsLoads(tmp_path / "loads")
    options = {"init": lambda n: data and init_mu(n), "num_pairs": 16 * BLOCK}
    with mock.patch.object(client, "scatter", wraps=client.scatter) as scatter:
        result = in_blocks(walk(location), workers=client, **options).run(DATA)
    assert_same(result, in_blocks(walk(location), **options).run(DATA))
    assert scatter.call_count == 1
    assert 1 <= len(data.path.read_text().split()) <= 2


def test_two_runs_share_a_cluster(client):
    results = {}

    def run(seed, workers):
        results[seed, workers] = in_blocks(Refresh(), init=init_x, seed=seed, workers=workers).run()

    threads = [threading.Thread(target=run, args=(seed, client)) for seed in (1, 2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for seed in (1, 2):
        run(seed, 1)
        assert_same(results[seed, client], results[seed, 1])


class Mine(Exception):
    pass


@pytest.mark.parametrize("kind", [Mine, pc.ModelError, KeyError])
def test_errors_reach_the_caller(client, kind):
    def init(n):
        if n == BLOCK:
            raise kind("in a block")
        return init_x(n)

    with pytest.raises(kind, match="in a block"):
        in_blocks(Refresh(), init=init, workers=client).run()


def test_no_meeting_reaches_the_caller_with_its_times(client):
    with pytest.raises(pc.NoMeetingError) as caught:
        in_blocks(Refresh(0.3), init=init_x, max_steps=2, workers=client).run()
    assert caught.value.num_unmet > 0 and len(caught.value.meeting_times) > 0


def test_a_worker_killed_in_mid_run_changes_nothing(client, tmp_path):
    pids, calls, killed = [*client.run(os.getpid).values()], tmp_path / "calls", tmp_path / "killed"

    def init(n):
        if os.getpid() in pids and n == BLOCK:
            append_line(calls, n)
            if len(calls.read_text().split()) > 7:
                with suppress(FileExistsError):
                    killed.mkdir()
                    os.kill(os.getpid(), signal.SIGKILL)
        return init_x(n)

    result = in_blocks(Refresh(), init=init, num_pairs=10 * BLOCK, workers=client).run()
    assert killed.exists()
    assert_same(result, in_blocks(Refresh(), init=init_x, num_pairs=10 * BLOCK).run())


def test_a_job_lost_with_its_only_holder_is_sent_again(client):
    client.wait_for_workers(2)
    (address, pid), scatter, sends = client.run(os.getpid).popitem(), client.scatter, []

    def lose_the_first(data, **options):
        sends.append(options)
        if len(sends) > 1:
            return scatter(data, **options)
        future = scatter(data, workers=[address], hash=False)
        os.kill(pid, signal.SIGKILL)
        return future

    with mock.patch.object(client, "scatter", lose_the_first):
        result = in_blocks(Refresh(), init=init_x, workers=client).run()
    assert len(sends) > 1
    assert_same(result, in_blocks(Refresh(), init=init_x).run())
