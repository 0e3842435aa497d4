"""`voxelzoo systems`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import SEVERAL, add_fitting_command, given, holds_maps
from voxelzoo.cli.options import add_map_options, add_run_options, read_maps, read_runs, refuse

_OF_RUNS = ("events", "confounds", "confound_columns", "tr", "exclude", "hrf", "high_pass", "ar_order")
_OF_MAPS = ("design", "partition", "noise_modes")


def add_to(commands: Any) -> None:
    """Add the command."""
    command = add_fitting_command(commands, "systems", "find functional systems in task fMRI", _model, _data)
    add = command.add_argument
    add("files", nargs="*", metavar="FILE", help="BOLD runs or a BIDS folder; with --design or --maps, maps")
    add("--condition", metavar="COL", help="column of the events (trial_type) or the design (condition)")
    add("--f-test", type=float, metavar="P", help="highest p-value of a kept voxel (1e-6; for maps 1)")
    add("--max-systems", type=int, default=40, metavar="K", help="truncation of the prior (%(default)s)")
    add("--responses", choices=("binary", "graded"), help="on or off, or of any size and sign (binary)")
    add("--plain", action="store_true", help="the paper's model: no subject differences, no smooth HRF")
    add("--cocluster", action="store_true", help="cluster the conditions into categories too")
    add("--guide", choices=("structured", "mean-field"), default="structured", help="(%(default)s)")
    add("--alpha", type=float, default=100.0, help="how alike the subjects' system sizes are (%(default)g)")
    add("--gamma", type=float, default=5.0, help="how many systems are expected (%(default)g)")

    add = command.add_argument_group("options of runs").add_argument
    add_run_options(add)
    add("--exclude", **SEVERAL, metavar="FILE", help="mask of a region to leave out and use as a confound")
    add("--hrf", choices=("estimated", "canonical"), help="the response's shape (estimated)")
    add("--high-pass", type=float, metavar="HZ", help="model drift up to this frequency (a linear trend)")
    add("--ar-order", type=int, metavar="N", help="order of the whitening filter; 0 for none (1)")

    add = command.add_argument_group("options of activation maps").add_argument
    add("--maps", action="store_true", help="the files are maps; without --design each is a condition")
    add_map_options(add)
    add("--noise-modes", type=int, metavar="N", help="most patterns of shared noise to remove (5)")


def _of_maps(arguments: Namespace) -> bool:
    maps = arguments.maps or arguments.design is not None or holds_maps(arguments, arguments.files)
    if maps:
        refuse(arguments, _OF_RUNS, "runs, but these are maps")
    else:
        refuse(arguments, _OF_MAPS, "maps, so give --design or --maps")
    return maps


def _model(arguments: Namespace) -> Any:
    settings, signal = given(arguments, "high_pass", "ar_order", "noise_modes"), None
    if not _of_maps(arguments):
        estimated = vz.models.EstimatedHRF if arguments.plain else vz.models.SmoothHRF
        signal = (vz.models.FixedDesign if arguments.hrf == "canonical" else estimated)(**settings)
    elif settings:
        signal = vz.models.FixedDesign(**settings)
    names = ("max_systems", "responses", "cocluster", "guide", "alpha", "gamma", "f_test")
    make = vz.models.FunctionalSystems if arguments.plain else vz.models.FunctionalSystems.recommended
    return make(signal=signal, **given(arguments, *names))


def _data(arguments: Namespace) -> vz.Runs | vz.Maps:
    if _of_maps(arguments):
        return read_maps(arguments, arguments.files)
    runs = read_runs(arguments, arguments.files, arguments.events)
    return runs if arguments.exclude is None else vz.systems.without_region(runs, arguments.exclude)
