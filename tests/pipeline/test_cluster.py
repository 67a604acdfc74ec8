import time

import pytest
from distributed import LocalCluster

from tomodsm.pipeline.cluster import connected
from tomodsm.watcher import unwatched

PARTS = [range(at, at + 1) for at in range(8)]


@pytest.fixture
def local(monkeypatch):
    monkeypatch.setattr("tomodsm.pipeline.cluster._WITHOUT_WORKERS", 1)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as local:
        yield local


def lose_the_worker(local):
    local.scale(0)
    while local.scheduler.workers:
        time.sleep(0.01)


def test_results_that_go_with_the_last_worker_are_not_waited_for(local, monkeypatch):
    monkeypatch.setattr("distributed.wait", lambda futures, *_: [each.result() for each in futures if not lost])
    lost = []
    with connected(local.scheduler_address) as cluster, pytest.raises(ConnectionError, match="workers have gone"):
        cluster.run(len, PARTS[:2], lambda _: lost.append(lose_the_worker(local)))  # Both are done, and one fetched.


def test_workers_that_go_between_two_stages_are_not_waited_for(local):
    with connected(local.scheduler_address) as cluster:
        cluster.run(len, PARTS, unwatched)
        lose_the_worker(local)
        with pytest.raises(ConnectionError, match="workers have gone"):
            cluster.run(len, PARTS, unwatched)


def test_a_tasks_own_time_out_is_raised(local):
    def stalled(part):
        raise TimeoutError("the disk does not answer")

    with connected(local.scheduler_address) as cluster, pytest.raises(TimeoutError, match="the disk"):
        cluster.run(stalled, PARTS, unwatched)
