"""Whole commands with their defaults, from the start of the process to the last file.

The scans are made on first use, and kept in `$VOXELZOO_SCANS` (1.5 GB).
`VOXELZOO_VOXEL_MM=4` makes them eight times smaller.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.harness import DATA, Result, Row, timed

MILLIMETRES = int(os.environ.get("VOXELZOO_VOXEL_MM", "2"))
SCANS = Path(os.environ.get("VOXELZOO_SCANS", Path(tempfile.gettempdir()) / "voxelzoo-benchmark-scans"))
PEER = "HierarchBayesParcel"
MDTB = [
    *sorted((DATA / "mdtb").glob("*.nii")),
    *("--design", DATA / "mdtb" / "info-CondHalf.tsv", "--condition", "cond_name", "--partition", "half"),
]


def _process(*arguments: object, **environment: str) -> Result:
    """Run Python with these arguments. The peak memory is that process's own."""
    began, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{log.read()}")
    return Result(seconds, "", usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)


def _command(*arguments: object, **environment: str) -> Result:
    """A voxelzoo command, and its three longest stages."""
    with tempfile.TemporaryDirectory() as out:
        result = _process("-m", "voxelzoo", *arguments, "--out", out, **environment)
        stages = json.loads((Path(out) / "summary.json").read_text("utf-8"))["seconds"]
    longest = sorted(stages, key=stages.get, reverse=True)[:3]
    return result._replace(quality=", ".join(f"{name} {stages[name]:.1f} s" for name in longest))


def _scans(n_runs: int, n_volumes: int) -> Path:
    folder = SCANS / f"{MILLIMETRES}mm-{n_runs}x{n_volumes}"
    if not folder.exists():
        SCANS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=SCANS) as unfinished:
            _process(
                "-m", "benchmarks.scans", made := Path(unfinished) / "scans", MILLIMETRES, n_runs, n_volumes
            )
            made.rename(folder)
    return folder


def _gzip_pass(folder: Path) -> None:
    """Python's gzip on one run after another."""
    for path in folder.rglob("*_bold.nii.gz"):
        with gzip.open(path) as file:
            while file.read(2**20):
                pass


def _on_scans(
    command: str, *options: object, events: bool = True, size: tuple[int, int] = (2, 300)
) -> Result:
    folder = _scans(*size)
    one_pass = timed(partial(_gzip_pass, folder), repeats=3)[0]
    result = _command(command, folder / "fmriprep", *options, *("--events", folder / "raw") * events)
    passes = f"{result.seconds / one_pass:.1f} gzip passes of {one_pass:.1f} s"
    return result._replace(quality=f"{passes}; {result.quality}")


def _peer() -> Result:
    with tempfile.TemporaryDirectory() as out:
        return _process(Path(__file__).with_name("peer_script.py"), DATA / "mdtb", out)


def _first_use() -> Result:
    """Numba's cache starts empty, as after installing. It is the pair whose difference is the median of 5."""
    pairs = sorted((_two_uses() for _ in range(5)), key=lambda pair: pair[0].seconds - pair[1].seconds)
    first, second = pairs[2]
    more = first.seconds - second.seconds
    return first._replace(quality=f"{more:.1f} s more than the second use's {second.seconds:.1f} s")


def _two_uses() -> list[Result]:
    with tempfile.TemporaryDirectory() as cache:
        options = ("-k", 10, "--arrangement", "potts")
        return [_command("parcellate", *MDTB, *options, NUMBA_CACHE_DIR=cache) for _ in "12"]


_SUBJECT = f"two gzipped runs of 300 volumes at {MILLIMETRES} mm"

ROWS = [
    Row(f"`systems` on {_SUBJECT}", partial(_on_scans, "systems")),
    Row(
        f"`tfa -k 60` on {_SUBJECT}",
        partial(_on_scans, "tfa", "-k", 60, events=False),
    ),
    Row(
        f"`parcellate --features task` on {_SUBJECT}",
        partial(_on_scans, "parcellate", "--features", "task", "-k", 10),
    ),
    Row(
        "One run of 120 volumes in `systems`, and one ten times as long",
        partial(_on_scans, "systems", size=(1, 120)),
        "the longer",
        partial(_on_scans, "systems", size=(1, 1200)),
    ),
    *(
        Row(
            f"`parcellate` on MDTB {name}, against a whole script",
            partial(_command, "parcellate", *MDTB, "-k", 10, *options),
            PEER,
            _peer,
            PEER,
            "mdtb",
            rounds=5,
        )
        for name, options in (
            ("with its report", ()),
            ("with `--no-report`", ("--no-report",)),
            ("with `--plain --no-report`", ("--plain", "--no-report")),
        )
    ),
    Row("First use after installing, with Potts on MDTB", _first_use, data="mdtb"),
    Row("`systems` on MDTB's 12 subjects", partial(_command, "systems", *MDTB), data="mdtb", rounds=3),
]
