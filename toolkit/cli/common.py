"""The options that the fitting commands share."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import voxelzoo as vz
from voxelzoo.files.stages import stage

if TYPE_CHECKING:
    from voxelzoo.data import Data
    from voxelzoo.models import Model

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
"""For an option that takes several values. If it is repeated, it keeps them all."""


def add_fitting_command(
    commands: Any,
    name: str,
    summary: str,
    model: Callable[[Namespace], Model],
    data: Callable[[Namespace], Data],
    methods: Sequence[str] = ("closed-form", "svi"),
    options: Callable[[Namespace], dict[str, Any]] = lambda arguments: {},
) -> ArgumentParser:
    """Add a command that fits `model(arguments)` to `data(arguments)`, with the options that all have.

    `options(arguments)` gives further arguments of `vz.fit`.
    """
    command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    command.set_defaults(model=model, data=data, options=options, known_methods=methods)
    add = command.add_argument_group("options of every model").add_argument
    default = Path("-".join(command.prog.split()[:2]))
    add("--out", type=Path, default=default, metavar="DIR", help="output folder (%(default)s)")
    add_reading_options(add)
    add("--mesh", **SEVERAL, metavar="FILE", help="the surfaces of data on vertices")
    add("--inventory", metavar="TSV", help="who is who, as `voxelzoo inspect` saves it, in place of files")
    add("--seed", type=int, default=0, help="fixes every random choice (%(default)s)")
    add("--restarts", type=int, metavar="N", help="number of starts; the best ELBO is kept")
    add("--max-iter", type=int, metavar="N", help="most passes over the data per start")
    add("--device", default="cpu", help="torch device to compute on (%(default)s)")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--overwrite", action="store_true", help="replace a result in the output folder")
    return command


def add_reading_options(add: Callable[..., Any]) -> None:
    """Add the options that choose among files."""
    add("--mask", **SEVERAL, metavar="FILE", help="one mask, or one per subject (every voxel that varies)")
    add("--task", help="the task to take from a BIDS folder")
    add("--space", help="the space to take from a BIDS folder, such as MNI152NLin2009cAsym:res-2")
    add("--kind", help="the statistic or version to take where there are several, such as t or desc-denoised")


def make_runnable(command: ArgumentParser) -> None:
    """Add what a command needs to run one fit."""
    command.set_defaults(run=_run)
    add, methods = command.add_argument_group("running").add_argument, command.get_default("known_methods")
    add("--method", choices=methods, default=methods[0], help="inference engine (%(default)s)")
    add("--bids", action="store_true", help="write the output folder as a BIDS derivative")
    add("--resample", action="store_true", help="add 90%% intervals from refits to parts of the data")
    add("--no-report", action="store_true", help="skip report.html and its figures")
    add("--resume", action="store_true", help="carry on from the checkpoint in the output folder")
    add("--checkpoint-every", type=float, default=60, metavar="SECONDS", help="(%(default)s)")
    cluster = command.add_argument_group("on a Dask cluster")
    add = cluster.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="start this many workers on this machine")
    add("--scheduler", metavar="ADDRESS", help="join a running cluster")
    cluster.add_argument(
        "--spread",
        choices=("subjects", "restarts"),
        default="subjects",
        help="what workers share (%(default)s)",
    )


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of some options that have a value, as keyword arguments."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """The keyword arguments that all readers take."""
    return given(arguments, "mask", "mesh", "task", "space", "kind", "inventory")


def holds_maps(arguments: Namespace, files: Sequence[str]) -> bool:
    """Whether the names of some files or folders, or the inventory, say that they are maps and not runs."""
    from voxelzoo.reading.inspection import are_named_as_maps

    return are_named_as_maps(arguments.inventory or files, arguments.kind)


def _run(arguments: Namespace) -> vz.Fit:
    with stage("starting"):
        from voxelzoo.cli.running import run

    return run(arguments)
