"""`voxelzoo parcellate`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import add_fitting_command, given, reading_options

_ARRANGEMENTS = {"independent": None, "potts": "Potts", "rbm": "RBM", "conv-rbm": "ConvolutionalRBM"}
_EMISSIONS = {
    "vmf": "VonMisesFisher",
    "gaussian": "Gaussian",
    "gaussian-exp": "GaussianExponential",
    "gaussian-gamma": "GaussianGamma",
    "multinomial": "Multinomial",
}


def add_to(commands: Any) -> None:
    """Add the command."""
    add = add_fitting_command(
        commands, "parcellate", "parcellate activation maps", _model, _data
    ).add_argument
    add("maps", nargs="+", metavar="MAPS", help="image files; those that share a sub- label are one subject")
    add("-k", type=int, help="number of parcels (the atlas's)")
    add("--design", metavar="TSV", help="a row for each of a subject's maps (each map is a condition)")
    add("--condition", metavar="COL", help="column of the design that names the condition (condition)")
    add("--partition", metavar="COL", help="column of the design that names the run or half")
    add("--arrangement", choices=_ARRANGEMENTS, default="independent", help="prior over labels (%(default)s)")
    add("--theta", type=float, help="coupling of potts or conv-rbm (learned)")
    add("--symmetric", action="store_true", help="mirror the atlas, with k/2 parcels on each side")
    add("--emission", choices=_EMISSIONS, default="vmf", help="likelihood given a label (%(default)s)")
    add(
        "--kappa",
        choices=("shared", "parcel", "subject", "both"),
        help="who has a vmf concentration (shared)",
    )
    add("--atlas", metavar="FILE", help="labels or probabilities to keep fixed, for individual maps")
    add("--atlas-labels", metavar="FILE", help="table of the atlas's names and colours (found beside it)")
    add("--confidence", type=float, metavar="P", help="probability of an atlas's label at its place (0.9)")


def _model(arguments: Namespace) -> Any:
    _check(arguments)
    models, n_parcels = vz.models, arguments.k
    arrangement = models.Symmetric() if arguments.symmetric else models.Independent()
    if arguments.atlas is not None:
        arrangement = vz.read_atlas(arguments.atlas, arguments.atlas_labels, **given(arguments, "confidence"))
        if n_parcels not in (None, arrangement.n_parcels):
            raise vz.InputError(
                f"The atlas has {arrangement.n_parcels} parcels, but -k is {n_parcels}. Leave out -k."
            )
        n_parcels = arrangement.n_parcels
    if coupled := _ARRANGEMENTS[arguments.arrangement]:
        arrangement = getattr(models, coupled)(base=arrangement, **given(arguments, "theta"))
    emission = getattr(models, _EMISSIONS[arguments.emission])(**given(arguments, "kappa"))
    return models.Parcellation(n_parcels, arrangement, emission)


def _check(arguments: Namespace) -> None:
    has_atlas = arguments.atlas is not None
    if arguments.k is None and not has_atlas:
        raise vz.InputError("Give the number of parcels with -k, or an atlas with --atlas.")
    if arguments.symmetric and has_atlas:
        raise vz.InputError("An --atlas is kept as it is, so it cannot be made --symmetric.")
    needs = {
        "theta": (arguments.arrangement in ("potts", "conv-rbm"), "--arrangement potts or conv-rbm"),
        "kappa": (arguments.emission == "vmf", "--emission vmf"),
        "atlas_labels": (has_atlas, "--atlas"),
        "confidence": (has_atlas, "--atlas"),
    }
    for name, (met, need) in needs.items():
        if given(arguments, name) and not met:
            raise vz.InputError(f"--{name.replace('_', '-')} needs {need}.")


def _data(arguments: Namespace) -> vz.Maps:
    return vz.read_maps(
        arguments.maps,
        arguments.design,
        arguments.condition,
        arguments.partition,
        **reading_options(arguments),
    )
