"""`voxelzoo demo`."""

from argparse import Namespace
from pathlib import Path
from typing import Any


def add_to(commands: Any) -> None:
    """Add the command."""
    command = commands.add_parser("demo", help="simulate three small studies and fit them; needs no download")
    command.set_defaults(run=_run)
    command.add_argument(
        "--out", type=Path, default=Path("voxelzoo-demo"), metavar="DIR", help="(%(default)s)"
    )
    command.add_argument("--seed", type=int, default=0, help="fixes the simulations and fits (%(default)s)")
    command.add_argument("--overwrite", action="store_true", help="replace an earlier demo's results")


def _run(arguments: Namespace) -> None:
    from voxelzoo.demo import run_demo

    run_demo(arguments.out, arguments.seed, arguments.overwrite)
