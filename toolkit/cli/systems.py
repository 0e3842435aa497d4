"""`voxelzoo systems`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import add_fitting_command


def add_to(commands: Any) -> None:
    """Add the command."""
    add = add_fitting_command(
        commands, "systems", "find functional systems in task fMRI", _model, _data
    ).add_argument
    add("bold", nargs="+", metavar="BOLD", help="runs; those that share a sub- label are one subject")
    add("--events", nargs="+", metavar="TSV", help="one table, or one per run (found by their BIDS names)")
    add(
        "--condition",
        default="trial_type",
        metavar="COL",
        help="column that names the condition (%(default)s)",
    )
    add("--confounds", nargs="+", metavar="FILE", help="one table per run, with a row per volume")
    add("--tr", type=float, metavar="SECONDS", help="repetition time (from the sidecar or header)")
    add("--f-test", type=float, metavar="P", help="keep voxels whose F-test has at most this p-value (1e-6)")
    add("--max-systems", type=int, default=40, metavar="K", help="truncation of the prior (%(default)s)")


def _model(arguments: Namespace) -> Any:
    return vz.models.FunctionalSystems(arguments.max_systems, f_test=arguments.f_test)


def _data(arguments: Namespace) -> vz.Runs:
    return vz.read_runs(
        arguments.bold,
        arguments.events,
        arguments.confounds,
        arguments.mask,
        arguments.tr,
        arguments.condition,
    )
