"""Starting, sizing and losing workers. These are threads of this process, so they are quick to make."""

import os
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, Event, LocalCluster

import voxelzoo as vz
from voxelzoo.cli.cluster import connected
from voxelzoo.files import memory
from voxelzoo.inference.cluster import Cluster
from voxelzoo.models import Parcellation

THREADS = {"processes": False, "threads_per_worker": 1, "host": "tcp://127.0.0.1", "dashboard_address": None}
SHORT = {"restarts": 1, "max_iter": 3}


@pytest.fixture
def maps():
    return vz.simulate(Parcellation(3), subjects=2, locations=100)[0]


def test_an_adaptive_cluster_starts_from_no_workers(maps, monkeypatch):
    monkeypatch.setattr("voxelzoo.inference.cluster._PATIENCE", 60)
    with LocalCluster(n_workers=0, **THREADS) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        spread = vz.fit(Parcellation(3), maps, client=client, **SHORT)
    assert spread.elbo == pytest.approx(vz.fit(Parcellation(3), maps, **SHORT).elbo, rel=1e-5)


def test_the_memory_that_counts_is_the_workers(maps, monkeypatch):
    with Client(n_workers=2, memory_limit="8GB", **THREADS) as client:
        family = type(vz.fit(Parcellation(3), maps, **SHORT).family)
        monkeypatch.setattr(family, "memory", lambda *_: 2e10)
        with pytest.raises(vz.InputError, match="on each worker, needs about 10 GB"):
            vz.fit(Parcellation(3), maps, client=client, **SHORT)

        monkeypatch.setattr(family, "memory", lambda *_: 2e9)
        monkeypatch.setattr(memory, "available", lambda: 10**8)  # the client's
        monkeypatch.setattr("voxelzoo.fitting.run.available", lambda: 10**10)
        assert vz.fit(Parcellation(3), maps, client=client, **SHORT).iterations > 0


def test_workers_that_keep_dying_give_a_message():
    with Client(n_workers=1, **THREADS) as client, ThreadPoolExecutor(1) as waiter:
        scheduler, began, over = client.cluster.scheduler, Event(), Event()
        scheduler.allowed_failures = 0
        task = client.submit(lambda began, over: began.set() or over.wait(), began, over)
        outcome = waiter.submit(Cluster(client).results, [task])
        began.wait(60)
        client.sync(
            scheduler.remove_worker, next(iter(scheduler.workers)), close=False, stimulus_id=str(time.time())
        )
        over.set()
        with pytest.raises(ChildProcessError, match="ran out of memory"):
            outcome.result(60)


def test_local_workers_share_the_cores_that_the_command_may_use(monkeypatch):
    class Recording:
        def __init__(self, **options):
            self.options, self.environment = options, dict(os.environ)

        def __enter__(self):
            return self

        def __exit__(self, *details):
            pass

    monkeypatch.setattr("distributed.Client", Recording)
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda process: set(range(6)), raising=False)
    monkeypatch.setattr("os.process_cpu_count", lambda: 6, raising=False)
    monkeypatch.setattr("torch.get_num_threads", lambda: 64)
    monkeypatch.setattr("psutil.Process.cpu_affinity", lambda process: list(range(6)), raising=False)
    monkeypatch.setattr("dask.system._try_extract_cgroup_cpu_quota", lambda: (None, None), raising=False)
    before = dict(os.environ)
    with connected(Namespace(workers=2, scheduler=None)) as client:
        assert client.environment["OMP_NUM_THREADS"] == client.environment["MKL_NUM_THREADS"] == "3"
        assert client.options["memory_limit"] == memory.available() // 2
    assert dict(os.environ) == before
