"""A fit over three workers in separate network namespaces, one of which is then cut off.

Run `python -m benchmarks.namespaces` as root. It needs Linux and `ip`, and skips where namespaces cannot be
made. The scheduler and the client get a fourth namespace, so the machine's own network is never touched.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

N_WORKERS, HEAD, PORT = 3, "10.0.0.1", 8786
PASSES, CUT_AT = 8, 4


def main() -> int:
    """Make the network, and run this module again in the head's namespace."""
    if sys.argv[1:]:
        _experiment(sys.argv[1:])
        return 0
    head, *hosts = (f"voxelzoo-{os.getpid()}-{number}" for number in range(N_WORKERS + 1))
    with ExitStack() as stack:
        try:
            stack.enter_context(_network(head, hosts))
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"Skipped: no network namespaces here. {getattr(error, 'stderr', error)}".strip())
            return 0
        for number, host in enumerate(hosts):
            options = ["--name", str(number), "--interface", "eth0", "--nthreads", "1", "--no-nanny"]
            worker = ["distributed.cli.dask_worker", f"tcp://{HEAD}:{PORT}", *options, "--no-dashboard"]
            stack.enter_context(_running(host, worker, stderr=subprocess.DEVNULL))
        return stack.enter_context(_running(head, ["benchmarks.namespaces", head])).wait()


@contextmanager
def _network(head: str, hosts: list[str]) -> Iterator[None]:
    """A bridge in the head's namespace, with a cable to each host."""
    with ExitStack() as stack:
        for name in (head, *hosts):
            _ip(f"netns add {name}")
            stack.callback(_ip, f"netns delete {name}")
            _ip(f"-n {name} link set lo up")
        _ip(f"-n {head} link add name switch up type bridge")
        _ip(f"-n {head} address add {HEAD}/24 dev switch")
        for number, host in enumerate(hosts):
            _ip(f"-n {head} link add name cable{number} type veth peer name eth0 netns {host}")
            _ip(f"-n {head} link set cable{number} master switch up")
            _ip(f"-n {host} address add 10.0.0.{number + 2}/24 dev eth0")
            _ip(f"-n {host} link set eth0 up")
        yield


@contextmanager
def _running(namespace: str, module: list[str], **options: Any) -> Iterator[subprocess.Popen]:
    command = ["ip", "netns", "exec", namespace, sys.executable, "-m", *module]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=environment, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def _ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True)


def _experiment(arguments: list[str]) -> None:
    from distributed import Client, LocalCluster

    import voxelzoo as vz
    from voxelzoo.inference.loop import Restarts
    from voxelzoo.models import TFA, FunctionalSystems, Parcellation

    (head,), advance = arguments, Restarts._advance
    settings: dict[str, Any] = {"restarts": 1, "max_iter": PASSES, "tol": 0}

    def cutting(stage: Restarts, search: Any, attempt: Any) -> None:
        if len(attempt.elbos) == CUT_AT:
            _ip(f"-n {head} link set cable1 down")
        advance(stage, search, attempt)

    place = {"host": HEAD, "scheduler_port": PORT, "dashboard_address": None}
    with LocalCluster(n_workers=0, silence_logs="CRITICAL", **place) as cluster, Client(cluster) as client:
        client.wait_for_workers(N_WORKERS, timeout=120)
        print("Workers:", *sorted(client.nthreads()))
        for model in (Parcellation(4), TFA(3), FunctionalSystems(6)):
            data = vz.simulate(model, subjects=6, locations=216)[0]
            local = vz.fit(model, data, **settings)
            _compare(type(model).__name__, vz.fit(model, data, client=client, **settings), local)
        began = time.monotonic()
        with mock.patch.object(Restarts, "_advance", cutting):  # systems keep local states on the workers
            survivor = vz.fit(model, data, client=client, **settings)
        assert len(client.nthreads()) == N_WORKERS - 1, "no worker was lost"
        _compare(
            f"With a worker cut off at pass {CUT_AT} ({time.monotonic() - began:.0f} s)", survivor, local
        )


def _compare(title: str, spread: Any, local: Any) -> None:
    import xarray as xr

    gap = (spread.trace["elbo"] / local.trace["elbo"] - 1).abs().max()
    assert gap < 1e-5, f"{title}: the ELBOs differ by {gap:.1e} of their size"
    xr.testing.assert_allclose(spread.posterior, local.posterior, rtol=5e-3, atol=5e-3)
    print(f"{title}: the local posterior, and its ELBOs to {gap:.0e}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
