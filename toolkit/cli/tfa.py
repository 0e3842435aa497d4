"""`voxelzoo tfa`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import add_fitting_command, given
from voxelzoo.cli.options import add_run_options, read_images

_SHAPES = {"blob": "Blob", "ellipsoid": "Ellipsoid"}
_NOISES = {"subject": "Noise", "location": "LocationNoise"}
_WEIGHTS = {"independent": "Weights", "ar": "AutoregressiveWeights", "condition": "ConditionWeights"}


def add_to(commands: Any) -> None:
    """Add the command."""
    methods = ("closed-form", "svi", "bbvi")
    command = add_fitting_command(
        commands, "tfa", "factor images into spatial sources", _model, _data, methods, _options
    )
    add = command.add_argument
    add(
        "images",
        nargs="*",
        metavar="IMAGES",
        help="image files; those that share a sub- label are one subject, and subjects share a template",
    )
    add("-k", type=int, required=True, help="number of sources")
    add("--plain", action="store_true", help="the paper's model: no drift or confounds removed, no tying")
    add_run_options(add, events=False)
    add("--high-pass", type=float, metavar="HZ", help="remove drift up to this frequency (1/128)")
    add("--conditions", metavar="FILE", help="a table with each image's condition, for --weights condition")
    add("--noise", choices=_NOISES, default="subject", help="what has its own noise variance (%(default)s)")
    add("--weights", choices=_WEIGHTS, default="independent", help="the weights' prior (%(default)s)")
    add("--shape", choices=_SHAPES, default="blob", help="form of a source (%(default)s)")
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
    parts = {"shape": _SHAPES, "noise": _NOISES, "weights": _WEIGHTS}
    settings = {name: getattr(vz.models, kinds[getattr(arguments, name)])() for name, kinds in parts.items()}
    if arguments.confounds or arguments.confound_columns:
        settings["remove_confounds"] = True
    make = vz.models.TFA if arguments.plain else vz.models.TFA.recommended
    settings |= given(arguments, "high_pass", "scaling")
    return make(arguments.k, centre_jitter=arguments.jitter, **settings)


def _data(arguments: Namespace) -> vz.Images:
    return read_images(arguments, arguments.images)


def _options(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, "init", "image_batch", "location_batch")
