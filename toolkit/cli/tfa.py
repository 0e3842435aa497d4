"""`voxelzoo tfa`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import add_fitting_command


def add_to(commands: Any) -> None:
    """Add the command."""
    add = add_fitting_command(
        commands, "tfa", "factor images into spatial sources", _model, _data
    ).add_argument
    add(
        "images",
        nargs="+",
        metavar="IMAGES",
        help="image files; those that share a sub- label are one subject",
    )
    add("-k", type=int, required=True, help="number of sources")
    add(
        "--scaling",
        choices=("subject", "location", "none"),
        default="subject",
        help="centre voxels and scale the subject, z-score each voxel, or neither (%(default)s)",
    )


def _model(arguments: Namespace) -> Any:
    return vz.models.TFA(arguments.k, scaling=arguments.scaling)


def _data(arguments: Namespace) -> vz.Images:
    return vz.read_images(arguments.images, arguments.mask)
