"""The options by which `voxelzoo parcellate` makes its maps from runs."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import SEVERAL, given
from voxelzoo.cli.options import add_run_options, read_maps, read_runs, refuse

_OF_RUNS = ("confounds", "tr")
_OF_BOTH = ("confound_columns", "high_pass", "max_displacement")
_OF_TASK = ("events", "conditions", "hrf", "ar_order")
_CLEANING = ("global_signal", "high_pass", "low_pass", "max_displacement", "min_volumes")
_OF_CONNECTIVITY = ("seeds", "within", "components", "negative", "global_signal", "low_pass", "min_volumes")
OF_REST = ("rest_task", "rest_confounds", "rest_tr")


def add_options(command: ArgumentParser) -> None:
    """Add the options that say how runs become maps."""
    add = command.add_argument_group("making maps from runs").add_argument
    add("--features", choices=("task", "connectivity"), help="the files are runs, to be made into such maps")
    add_run_options(add)
    add("--high-pass", type=float, metavar="HZ", help="remove drift up to here (task: a trend; rest: 0.008)")
    add(
        "--max-displacement",
        type=float,
        metavar="MM",
        help="censor above this; 0 for never (task: 0; rest: 0.5)",
    )

    add = command.add_argument_group("task maps").add_argument
    add("--conditions", **SEVERAL, metavar="NAME", help="the conditions to make maps of (all)")
    add("--hrf", choices=("canonical", "shifted"), help="shifted finds each subject's delay (canonical)")
    add("--ar-order", type=int, metavar="N", help="order of the whitening filter; 0 for none (1)")

    add = command.add_argument_group("connectivity").add_argument
    add(
        "--seeds",
        type=_seeds,
        metavar="N|FILE",
        help="so many locations, or an atlas's regions or maps (1000)",
    )
    add("--within", metavar="FILE", help="mask of what to parcellate; seeds may lie outside it")
    add(
        "--components",
        type=int,
        metavar="N",
        help="reduce the seeds to N; 0 for never (100 if data is large)",
    )
    add("--low-pass", type=float, metavar="HZ", help="remove frequencies above this (none)")
    add("--min-volumes", type=int, metavar="N", help="leave out a run that keeps fewer (40)")
    switch: dict[str, Any] = {"action": "store_const", "const": False}
    add("--keep-global-signal", dest="global_signal", **switch, help="do not regress out the mean signal")
    add(
        "--keep-negative", dest="negative", action="store_const", const=True, help="keep correlations below 0"
    )
    add_rest_options(command)


def add_rest_options(command: ArgumentParser) -> None:
    """Add the options that name resting runs beside the task's."""
    add = command.add_argument_group("fusing rest with task runs or maps").add_argument
    add("--rest", **SEVERAL, metavar="FILE", help="resting runs or a folder, for a second data set")
    add("--rest-task", metavar="NAME", help="their task label in a folder (rest)")
    add("--rest-confounds", **SEVERAL, metavar="FILE", help="one table per resting run (fMRIPrep's own)")
    add("--rest-tr", type=float, metavar="SECONDS", help="their TR (from the sidecar or header)")


def check(arguments: Namespace) -> None:
    """Refuse options that would have no effect."""
    kind, fused = arguments.features, arguments.rest is not None
    if fused and kind == "connectivity":
        raise vz.InputError(
            "--rest adds resting runs to task runs or maps. Give resting runs alone as FILES."
        )
    needs = {
        _OF_RUNS: (kind, "--features"),
        _OF_BOTH: (kind or fused, "--features or --rest"),
        _OF_TASK: (kind == "task", "--features task"),
        _OF_CONNECTIVITY: (kind == "connectivity" or fused, "--features connectivity or --rest"),
        OF_REST: (fused, "--rest"),
        ("design", "partition"): (not kind, "maps, but with --features each run is a partition"),
        ("condition",): (kind != "connectivity", "maps or --features task"),
    }
    for names, (met, need) in needs.items():
        refuse(arguments, () if met else names, need)


def data(arguments: Namespace, files: list[str]) -> vz.Maps | vz.Fusion:
    """The maps that the options ask for."""
    if arguments.features == "connectivity":
        return _connectivity(arguments, read_runs(arguments, files, False))
    if arguments.features == "task":
        settings = given(arguments, "conditions", "hrf", "ar_order", "high_pass", "max_displacement")
        maps = vz.features.task_maps(read_runs(arguments, files, arguments.events), **settings)
    else:
        maps = read_maps(arguments, files)
    if arguments.rest is None:
        return maps
    return fused({"task": maps, "rest": _connectivity(arguments, read_rest(arguments))})


def fused(datasets: dict[str, vz.Maps]) -> vz.Fusion:
    """The data sets together, with a warning if their subjects are not the same."""
    fusion = vz.Fusion(datasets)
    for name, maps in datasets.items():
        if lacking := [label for label in fusion.subjects if label not in maps.subjects]:
            fusion.note(f"Data set {name} has no maps of {', '.join(f'subject {own}' for own in lacking)}.")
    return fusion


def read_rest(arguments: Namespace) -> vz.Runs:
    """The runs of --rest."""
    options = given(arguments, "mask", "mesh", "confound_columns", *OF_REST)
    options = {name.removeprefix("rest_"): value for name, value in options.items()}
    if has_folder(arguments.rest):
        options = {"task": "rest"} | given(arguments, "space") | options
    return vz.read_runs(arguments.rest, False, **options)


def has_folder(files: list[str]) -> bool:
    """Whether a task and a space can be chosen among these files."""
    return any(Path(file).is_dir() for file in files)


def _connectivity(arguments: Namespace, runs: vz.Runs) -> vz.Maps:
    cleaning = vz.features.Cleaning(**given(arguments, *_CLEANING))
    return vz.features.connectivity(
        runs, cleaning=cleaning, **given(arguments, "seeds", "within", "components", "negative")
    )


def _seeds(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text
