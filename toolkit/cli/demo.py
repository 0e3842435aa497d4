"""`voxelzoo demo`."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any


def add_to(commands: Any, parse: Callable[[list[str]], Namespace]) -> None:
    """Add the command. `parse` reads the other commands, which the demo runs."""
    command = commands.add_parser("demo", help="simulate three small studies and fit them; needs no download")
    command.set_defaults(run=partial(_run, parse))
    command.add_argument(
        "--out", type=Path, default=Path("voxelzoo-demo"), metavar="DIR", help="(%(default)s)"
    )
    command.add_argument("--seed", type=int, default=0, help="fixes the simulations and fits (%(default)s)")
    command.add_argument("--overwrite", action="store_true", help="replace an earlier demo's results")


def _run(parse: Callable[[list[str]], Namespace], arguments: Namespace) -> None:
    from voxelzoo.cli.tour import run_demo

    run_demo(arguments.out, arguments.seed, arguments.overwrite, parse)
