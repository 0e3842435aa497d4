"""`voxelzoo list`."""

from argparse import Namespace
from typing import Any

ZOO = {
    "Parcellation, of activation maps": {
        "Parcellation(10)": "an atlas of independent locations, and directions of response",
        "Parcellation(10, emission=Gaussian())": "the size of the response matters too",
    },
    "Functional systems, of BOLD runs or maps": {
        "FunctionalSystems()": "systems that subjects share, with no alignment",
    },
    "Topographic factor analysis, of any images": {
        "TFA(20)": "images as sums of blobs; hierarchical for several subjects",
        "TFA(20, shape=Ellipsoid())": "a width along each axis",
    },
}
"""Each family's variants: how to declare it, and what it is for."""


def add_to(commands: Any) -> None:
    """Add the command."""
    commands.add_parser("list", help="show the models in the zoo").set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    width = max(len(declaration) for variants in ZOO.values() for declaration in variants)
    for family, variants in ZOO.items():
        print(
            family,
            *(f"  {code:{width}}  {purpose}" for code, purpose in variants.items()),
            sep="\n",
            end="\n\n",
        )
    print("Import these names from voxelzoo.models. Parts of one family combine freely.")
