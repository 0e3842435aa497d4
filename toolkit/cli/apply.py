"""`voxelzoo apply`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from voxelzoo.cli.common import SEVERAL, add_reading_options
from voxelzoo.cli.features import add_rest_options
from voxelzoo.cli.options import add_map_options, add_run_options


def add_to(commands: Any) -> None:
    """Add the command."""
    command = commands.add_parser(
        "apply",
        help="map new subjects with a saved fit",
        description="Map new subjects with a saved fit of any family, which stays as it is. Their files are "
        "read, cleaned and made into maps as the fit's were, so --task, --space, --kind, --condition, "
        "--partition and --confound-columns are by default the fit's.",
    )
    command.set_defaults(run=_run)
    add = command.add_argument
    add("fit", type=Path, metavar="FIT", help="an output folder, or its fit.nc")
    add("files", nargs="*", metavar="FILE", help="files or a folder, of the kind that was fitted")
    add("--out", type=Path, default=Path("voxelzoo-apply"), metavar="DIR", help="output folder (%(default)s)")
    add("--inventory", metavar="TSV", help="a table from `voxelzoo inspect`, in place of the files")
    add_reading_options(add)
    add("--mesh", **SEVERAL, metavar="FILE", help="the .surf.gii surfaces of data on vertices")
    add("--dataset", metavar="NAME", help="which data set of a fused fit the files belong to")
    add("--condition", metavar="COL", help="column of the events or the design")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--overwrite", action="store_true", help="replace a result in the output folder")

    add = command.add_argument_group("options of runs").add_argument
    add_run_options(add)
    add("--exclude", **SEVERAL, metavar="FILE", help="the region that a fit of systems left out")
    add("--conditions", metavar="TSV", help="each image's condition, if a fit of TFA had them")

    add_map_options(command.add_argument_group("options of activation maps").add_argument)
    add_rest_options(command)


def _run(arguments: Namespace) -> None:
    from voxelzoo.cli.applying import run

    run(arguments)
