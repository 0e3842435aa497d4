"""Parcellations are resampled over subjects, or over the partitions of a lone subject."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from pyro.distributions.constraints import Constraint

from voxelzoo.data import Fusion, Maps
from voxelzoo.data.fusion import datasets_of
from voxelzoo.models.checks import InputError
from voxelzoo.resampling.jackknife import COSINE, Scale
from voxelzoo.resampling.scheme import Round, Scheme, group_variables, over_partitions
from voxelzoo.results import Fit


class ParcellationScheme(Scheme):
    """The profiles, and the other parameters of the emissions and the interaction."""

    label = "parcel"
    signature = "profile"

    def rounds(self, fit: Fit, data: Maps | Fusion, refits: int) -> Iterator[Round]:
        names = [name for name in group_variables(fit) if not _may_be_by_parcel(fit, name)]
        if len(data.subjects) == 1 and isinstance(data, Maps):
            yield from over_partitions(data, names, refits)
        elif len(data.subjects) > 1:
            yield self.over_subjects(data, names, refits)

    def select(self, data: Maps | Fusion, subjects: Sequence[str]) -> Maps | Fusion:
        datasets = {}
        for name, maps in datasets_of(data).items():
            if not (own := [label for label in maps.subjects if label in subjects]):
                raise InputError(
                    f"Data set {name} has too few subjects to leave any out: a refit would have none of them."
                )
            datasets[name] = maps.select(own)
        return Fusion(datasets, data.weights) if isinstance(data, Fusion) else datasets[""]

    def scale(self, fit: Fit, name: str, supports: Mapping[str, Constraint]) -> Scale:
        if name == "profile" and np.allclose(np.square(fit.posterior[name]).sum("condition"), 1):
            return COSINE
        return super().scale(fit, name, supports)


def _may_be_by_parcel(fit: Fit, name: str) -> bool:
    """Whether an unnamed axis is as long as the parcels. Refits cannot be matched along it."""
    sizes = fit.posterior[name].sizes.items()
    return any("_dim_" in str(dim) and size == fit.model.n_parcels for dim, size in sizes)
