"""The command line. Nothing heavy is imported until a command runs, so that `--help` is instant."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from voxelzoo import __version__
from voxelzoo.cli import apply, common, compare, demo, inspection, listing, parcellate, systems, tfa
from voxelzoo.files.stages import timed

_FAMILIES = (parcellate, systems, tfa)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """The parser of every command. Each sets `run` to the function that carries it out."""
    root = _Parser(prog="voxelzoo", description="Fit probabilistic models to fMRI data.")
    root.add_argument("--version", action="version", version=f"voxelzoo {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for family in _FAMILIES:
        family.add_to(commands)
    for command in commands.choices.values():
        common.make_runnable(command)
    apply.add_to(commands)
    compare.add_to(commands, _FAMILIES)
    inspection.add_to(commands)
    listing.add_to(commands)
    demo.add_to(commands, root.parse_args)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Gives 0 on success, 2 for bad input, and 1 for any other failure that is explained."""
    arguments = parser().parse_args(argv)
    if argv is None:
        _spare_the_collector()
    try:
        with timed(show=not getattr(arguments, "quiet", True)), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except KeyboardInterrupt:
        print("voxelzoo: interrupted; --resume carries on from the last checkpoint", file=sys.stderr)
        return 130
    except Exception as error:
        from voxelzoo.models.checks import InputError, NumericalError

        if not isinstance(error, InputError | NumericalError | OSError | MemoryError):
            raise
        print(f"voxelzoo: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _spare_the_collector() -> None:
    """Imports make a million objects that live to the end. Searching them for garbage takes two seconds."""
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"voxelzoo: warning: {message}", file=sys.stderr)
