"""The options that say which tables go with runs or maps, and the reading of files by them."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import SEVERAL, given, reading_options

_FLAGS = {"global_signal": "keep_global_signal", "negative": "keep_negative"}


def add_run_options(add: Callable, events: bool = True, columns: bool = True) -> None:
    """Add the options that say which tables go with runs, and their TR."""
    if events:
        add("--events", **SEVERAL, metavar="TSV", help="one table, or one per run (found by BIDS names)")
    add("--confounds", **SEVERAL, metavar="FILE", help="one table per run, a row per volume (fMRIPrep's own)")
    if columns:
        add(
            "--confound-columns",
            nargs="*",
            action="extend",
            metavar="NAME",
            help="those to use, with wildcards",
        )
    add("--tr", type=float, metavar="SECONDS", help="repetition time (from the sidecar or header)")


def add_map_options(add: Callable) -> None:
    """Add the options that say what each map is."""
    add(
        "--design", action="append", type=Path, metavar="TSV", help="a row per map; once, or once per subject"
    )
    add("--partition", metavar="COL", help="column of the design that names the run or half")


def refuse(arguments: Namespace, names: Iterable[str], need: str) -> None:
    """Refuse if any of these options is given, since it would have no effect."""
    for name in given(arguments, *names):
        raise vz.InputError(f"--{_FLAGS.get(name, name).replace('_', '-')} needs {need}.")


def read_maps(arguments: Namespace, files: list[str]) -> vz.Maps:
    """The maps among the command's own files."""
    options = given(arguments, "design", "condition", "partition")
    return vz.read_maps(files, **options, **reading_options(arguments))


def read_runs(arguments: Namespace, files: list[str], events: Any) -> vz.Runs:
    """The runs among the command's own files. `events` is False if none are wanted."""
    options = given(arguments, "condition", "confounds", "confound_columns", "tr")
    return vz.read_runs(files, events, **options, **reading_options(arguments))


def read_images(arguments: Namespace, files: list[str]) -> vz.Images:
    """The command's own files as plain images."""
    options = given(arguments, "conditions", "confounds", "confound_columns", "tr")
    return vz.read_images(files, **options, **reading_options(arguments))
