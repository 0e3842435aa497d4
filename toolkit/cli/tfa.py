"""`voxelzoo tfa`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import add_fitting_command, given, reading_options


def add_to(commands: Any) -> None:
    """Add the command."""
    methods = ("closed-form", "svi", "bbvi")
    command = add_fitting_command(
        commands, "tfa", "factor images into spatial sources", _model, _data, methods, _options
    )
    add = command.add_argument
    add(
        "images",
        nargs="+",
        metavar="IMAGES",
        help="image files; those that share a sub- label are one subject, and subjects share a template",
    )
    add("-k", type=int, required=True, help="number of sources")
    add("--shape", choices=("blob", "ellipsoid"), default="blob", help="form of a source (%(default)s)")
    add(
        "--scaling",
        choices=("subject", "location", "none"),
        default="subject",
        help="centre voxels and scale the subject, z-score each voxel, or neither (%(default)s)",
    )
    add("--jitter", type=float, metavar="MM", help="SD of subjects' centres around the template (estimated)")
    add("--init", choices=("greedy", "hotspot", "k-means"), help="where the sources start (greedy)")
    add("--image-batch", type=int, metavar="N", help="most images in one step of svi or bbvi")
    add("--location-batch", type=int, metavar="N", help="most voxels in one step of svi or bbvi")


def _model(arguments: Namespace) -> Any:
    shape = {"blob": vz.models.Blob, "ellipsoid": vz.models.Ellipsoid}[arguments.shape]
    return vz.models.TFA(
        arguments.k, shape=shape(), centre_jitter=arguments.jitter, scaling=arguments.scaling
    )


def _data(arguments: Namespace) -> vz.Images:
    return vz.read_images(arguments.images, **reading_options(arguments))


def _options(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, "init", "image_batch", "location_batch")
