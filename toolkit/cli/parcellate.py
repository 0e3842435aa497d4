"""`voxelzoo parcellate`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import add_fitting_command

_ARRANGEMENTS = {"independent": "Independent"}
_EMISSIONS = {"vmf": "VonMisesFisher", "gaussian": "Gaussian"}


def add_to(commands: Any) -> None:
    """Add the command."""
    add = add_fitting_command(
        commands, "parcellate", "parcellate activation maps", _model, _data
    ).add_argument
    add("maps", nargs="+", metavar="MAPS", help="image files; those that share a sub- label are one subject")
    add("-k", type=int, required=True, help="number of parcels")
    add("--design", metavar="TSV", help="a row for each of a subject's maps (each map is a condition)")
    add("--condition", metavar="COL", help="column of the design that names the condition (condition)")
    add("--partition", metavar="COL", help="column of the design that names the run or half")
    add("--arrangement", choices=_ARRANGEMENTS, default="independent", help="prior over labels (%(default)s)")
    add("--emission", choices=_EMISSIONS, default="vmf", help="likelihood given a label (%(default)s)")


def _model(arguments: Namespace) -> Any:
    arrangement = getattr(vz.models, _ARRANGEMENTS[arguments.arrangement])
    emission = getattr(vz.models, _EMISSIONS[arguments.emission])
    return vz.models.Parcellation(arguments.k, arrangement(), emission())


def _data(arguments: Namespace) -> vz.Maps:
    return vz.read_maps(
        arguments.maps, arguments.design, arguments.condition, arguments.partition, arguments.mask
    )
