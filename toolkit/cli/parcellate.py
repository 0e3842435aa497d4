"""`voxelzoo parcellate`."""

from __future__ import annotations

from argparse import Action, ArgumentError, Namespace
from itertools import takewhile
from typing import Any

import voxelzoo as vz
from voxelzoo.cli import features
from voxelzoo.cli.common import add_fitting_command, given
from voxelzoo.cli.options import add_map_options, refuse

_ARRANGEMENTS = {"independent": None, "potts": "Potts", "rbm": "RBM", "conv-rbm": "ConvolutionalRBM"}
_EMISSIONS = {
    "vmf": "VonMisesFisher",
    "hierarchical": "HierarchicalVonMisesFisher",
    "correlated": "Correlated",
    "gaussian": "Gaussian",
    "gaussian-exp": "GaussianExponential",
    "gaussian-gamma": "GaussianGamma",
    "multinomial": "Multinomial",
}


class _Numbers(Action):
    """Takes the whole numbers that follow an option. Any words after them are files."""

    convert = staticmethod(lambda word: [int(word)])
    """What one value of `compare --vary` stands for."""

    def __call__(self, parser: Any, namespace: Namespace, values: Any, option: str | None = None) -> None:
        numbers = list(takewhile(lambda word: word.removeprefix("-").isdecimal(), values))
        if not numbers:
            raise ArgumentError(self, f"invalid int value: {values[0]!r}")
        namespace.k = list(map(int, numbers))
        namespace.maps = [*(namespace.maps or []), *values[len(numbers) :]]


def add_to(commands: Any) -> None:
    """Add the command."""
    summary = "parcellate activation maps, or task or resting runs"
    add = (command := add_fitting_command(commands, "parcellate", summary, _model, _data)).add_argument
    add(
        "maps", nargs="*", action="extend", metavar="MAPS", help="image files; a sub- label joins a subject's"
    )
    add("-k", nargs="+", action=_Numbers, help="number of parcels, or several to choose from (the atlas's)")
    add("--plain", action="store_true", help="the paper's model, with no pooling and no weight")
    add("--weight", type=float, metavar="W", help="multiplier of the log likelihood (chosen from the data)")
    add("--smoothing", type=float, metavar="STEPS", help="pooling of the atlas (chosen from the data)")
    add_map_options(add)
    add("--condition", metavar="COL", help="column of the design that names the condition (condition)")
    add("--arrangement", choices=_ARRANGEMENTS, default="independent", help="prior over labels (%(default)s)")
    add("--theta", type=float, help="coupling of potts or conv-rbm (learned)")
    add("--symmetric", action="store_true", help="mirror the atlas, with k/2 parcels on each side")
    add(
        "--emission",
        choices=_EMISSIONS,
        help="likelihood given a label (vmf or correlated; rest: hierarchical)",
    )
    add(
        "--kappa",
        choices=("shared", "parcel", "subject", "both"),
        help="who has a vmf concentration (shared)",
    )
    add("--atlas", action="append", metavar="FILE", help="an atlas to keep fixed; twice for two hemispheres")
    add("--atlas-labels", metavar="FILE", help="table of the atlas's names and colours (found beside it)")
    add("--confidence", type=float, metavar="P", help="probability of an atlas's label at its place (0.9)")
    features.add_options(command)


def _model(arguments: Namespace) -> Any:
    _check(arguments)
    models, n_parcels = vz.models, arguments.k
    pooled = arguments.smoothing is not None or not arguments.plain
    arrangement = models.Pooled(**given(arguments, "smoothing")) if pooled else models.Independent()
    if arguments.symmetric:
        arrangement = models.Symmetric()
    if arguments.atlas is not None:
        arrangement = vz.read_atlas(arguments.atlas, arguments.atlas_labels, **given(arguments, "confidence"))
        if n_parcels not in (None, [arrangement.n_parcels]):
            raise vz.InputError(
                f"The atlas has {arrangement.n_parcels} parcels, but -k is {' '.join(map(str, n_parcels))}. "
                "Leave out -k."
            )
        n_parcels = arrangement.n_parcels
    if coupled := _ARRANGEMENTS[arguments.arrangement]:
        arrangement = getattr(models, coupled)(base=arrangement, **given(arguments, "theta"))
    emissions = [getattr(models, name)(**settings) for name, settings in _emissions(arguments)]
    if arguments.weight is not None or not arguments.plain:
        weight = "auto" if arguments.weight is None else arguments.weight
        emissions = [own.replace(likelihood_weight=weight) for own in emissions]
    model = models.Parcellation(n_parcels, arrangement, emissions if emissions[1:] else emissions[0])
    if (
        arguments.plain
        or arguments.features == "connectivity"
        or given(arguments, "emission", "kappa", "rest")
    ):
        return model
    return model.replace(rival=models.Correlated(likelihood_weight=emissions[0].likelihood_weight))


def _emissions(arguments: Namespace) -> list[tuple[str, dict[str, Any]]]:
    """The class and settings of each data set's emission."""
    for_rest = "vmf" if arguments.plain else "hierarchical"
    first = arguments.emission or (for_rest if arguments.features == "connectivity" else "vmf")
    second = [] if arguments.rest is None else [(_EMISSIONS[for_rest], dict[str, Any]())]
    return [(_EMISSIONS[first], given(arguments, "kappa")), *second]


def _check(arguments: Namespace) -> None:
    features.check(arguments)
    has_atlas = arguments.atlas is not None
    if arguments.k is None and not has_atlas:
        raise vz.InputError("Give the number of parcels with -k, or an atlas with --atlas.")
    if arguments.symmetric and has_atlas:
        raise vz.InputError("An --atlas is kept as it is, so it cannot be made --symmetric.")
    needs = {
        "theta": (arguments.arrangement in ("potts", "conv-rbm"), "--arrangement potts or conv-rbm"),
        "kappa": (arguments.emission in (None, "vmf", "hierarchical"), "--emission vmf or hierarchical"),
        "smoothing": (not (has_atlas or arguments.symmetric), "a free atlas, without --atlas or --symmetric"),
        "atlas_labels": (has_atlas, "--atlas"),
        "confidence": (has_atlas, "--atlas"),
    }
    for name, (met, need) in needs.items():
        refuse(arguments, () if met else [name], need)


def _data(arguments: Namespace) -> vz.Maps | vz.Fusion:
    if not (files := arguments.maps or []) and not arguments.inventory:
        raise vz.InputError("Name the files to parcellate.")
    return features.data(arguments, files)
