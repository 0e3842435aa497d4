"""`voxelzoo apply`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from voxelzoo.cli.features import add_rest_options, add_run_options


def add_to(commands: Any) -> None:
    """Add the command."""
    command = commands.add_parser(
        "apply",
        help="map new subjects with a saved fit",
        description="Map new subjects with a saved fit of any family, which stays as it is. Their files are "
        "read, cleaned and made into maps as the fit's were.",
    )
    command.set_defaults(run=_run)
    add = command.add_argument
    add("fit", type=Path, metavar="FIT", help="an output folder, or its fit.nc")
    add("files", nargs="*", metavar="FILE", help="files or a folder, of the kind that was fitted")
    add("--out", type=Path, default=Path("voxelzoo-apply"), metavar="DIR", help="output folder (%(default)s)")
    add("--inventory", metavar="TSV", help="a table from `voxelzoo inspect`, in place of the files")
    add("--mask", nargs="+", metavar="FILE", help="one mask, or one per subject (every voxel that varies)")
    add("--mesh", nargs="+", metavar="FILE", help="the .surf.gii surfaces of data on vertices")
    add("--task", help="the task to take from a BIDS folder (the fit's)")
    add("--space", help="the space to take from a BIDS folder (the fit's)")
    add("--kind", help="the statistic or version to take where there are several (the fit's)")
    add("--dataset", metavar="NAME", help="which data set of a fused fit the files belong to")
    add("--condition", metavar="COL", help="column of the events or the design (the fit's)")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--overwrite", action="store_true", help="replace a result in the output folder")

    add = command.add_argument_group("options of runs").add_argument
    add_run_options(add)
    add("--exclude", nargs="+", metavar="FILE", help="the region that a fit of systems left out")
    add("--conditions", metavar="TSV", help="each image's condition, if a fit of TFA had them")

    add = command.add_argument_group("options of activation maps").add_argument
    add("--design", metavar="TSV", help="table with a row for each of a subject's maps")
    add("--partition", metavar="COL", help="column of the design that names the run or half (the fit's)")
    add_rest_options(command)


def _run(arguments: Namespace) -> None:
    from voxelzoo.cli.applying import run

    run(arguments)
