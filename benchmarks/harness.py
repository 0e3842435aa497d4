"""Rows of the benchmark table, each side of which is measured in a fresh process."""

import os
import re
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

DATA = Path(os.environ.get("VOXELZOO_DATA", Path(__file__).parents[2] / "shared" / "data"))

Work = Callable[[], "tuple[float, str] | Result"]
"""Does the work, and gives the seconds that count and a few words on the answer's quality, or a `Result`."""


class Row(NamedTuple):
    """One comparison.

    Attributes:
        ours: What voxelzoo does.
        theirs: What it is measured against, if anything.
        peer: The module that `theirs` needs.
        data: The path in the data folder that both need.
        rounds: How often the two sides take turns. Each one's median counts.
    """

    name: str
    ours: Work
    against: str = ""
    theirs: Work | None = None
    peer: str | None = None
    data: str | None = None
    rounds: int = 1


class Result(NamedTuple):
    """One side of a row. The peak is the whole process's, imports and data included."""

    seconds: float
    quality: str
    peak_gb: float

    def __str__(self) -> str:
        took = f"{self.seconds:.3g} s" if self.seconds >= 1 else f"{1000 * self.seconds:.3g} ms"
        return ", ".join(filter(None, [took, f"{self.peak_gb:.2f} GB", self.quality]))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of `work`, and its last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return median(seconds), result


def peak_gb() -> float:
    """The most memory that this process has held, or NaN where the system does not say."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else float("nan")


def cells(row: Row) -> list[str]:
    """Measure a row. Gives its work, our result, their name and result, and the ratio."""
    if row.data and not (DATA / row.data).exists():
        return [row.name, f"no data at {DATA / row.data}", row.against, "", ""]
    missing = bool(row.peer and not find_spec(row.peer))
    sides = [row.ours] if missing or row.theirs is None else [row.ours, row.theirs]
    turns = [[_apart(side) for side in sides] for _ in range(row.rounds)]
    ours, *others = (sorted(results)[row.rounds // 2] for results in zip(*turns, strict=True))
    theirs, ratio = "missing: not installed" * missing, ""
    for other in others:
        theirs, ratio = str(other), f"{other.seconds / ours.seconds:.1f}"
    return [row.name, str(ours), row.against, theirs, ratio]


def _apart(work: Work) -> Result:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_measure, work).result()


def _measure(work: Work) -> Result:
    warnings.simplefilter("ignore")
    found = work()
    return found if isinstance(found, Result) else Result(*found, peak_gb())
