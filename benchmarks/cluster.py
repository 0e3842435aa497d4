"""What a plain pass sends over the network, on a cluster of two workers on this machine."""

from functools import partial
from typing import Any

import numpy as np
import psutil
from distributed import Client

import voxelzoo as vz
from benchmarks.harness import Row
from voxelzoo.files.memory import in_words
from voxelzoo.models import TFA, FunctionalSystems, Parcellation

WORKERS = 2
STUDIES = {
    "10,000 locations, 50 parcels": (Parcellation(50), {"locations": 10_000, "conditions": 50}, {}),
    "69 conditions, 40 systems": (
        FunctionalSystems(40),
        {"locations": 500, "conditions": 69, "systems": 15},
        {"moves": False},
    ),
    "20 sources": (TFA(20), {"locations": 3000, "images": 100}, {"relocate": False}),
}


def _loopback_bytes() -> int:
    return sum(
        own.bytes_sent for name, own in psutil.net_io_counters(pernic=True).items() if name.startswith("lo")
    )


def _traffic(model: Any, size: dict[str, int], plain: dict[str, bool]) -> tuple[float, str]:
    """The operating system's count, so Dask's own messages are in it. Two lengths of fit cancel the start."""
    found = []
    with Client(n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        for subjects in (4, 16):
            data, sent = vz.simulate(model, subjects=subjects, **size)[0], []
            for passes in (5, 25):
                before = _loopback_bytes()
                fit = vz.fit(model, data, client=client, restarts=1, max_iter=passes, tol=0, **plain)
                sent.append(_loopback_bytes() - before)
            found.append(f"{in_words(np.diff(sent)[0] / 20 / WORKERS)} per worker with {subjects} subjects")
    return fit.trace["seconds"].diff().median(), ", ".join(found)


ROWS = [
    Row(f"Dask iteration of {type(model).__name__}, {name}", partial(_traffic, model, *rest))
    for name, (model, *rest) in STUDIES.items()
]
