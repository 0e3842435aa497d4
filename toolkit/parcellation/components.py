"""A fit's parcels, for the report's interactive view and for label images."""

from functools import partial

from voxelzoo.parcellation.posterior import parcel_table
from voxelzoo.reports.components import profiles_of, subjects_maps
from voxelzoo.results import Fit
from voxelzoo.results.components import ComponentMaps, Components


def components(fit: Fit) -> Components:
    """The atlas, each subject's memberships, and the profiles."""
    table = parcel_table(fit.model)
    group = partial(ComponentMaps, fit.layout.spaces[0], fit.posterior["atlas"].to_numpy())
    maps = subjects_maps(fit, len(table))
    return Components("parcel", "probability", table, {"group": group, **maps}, profiles_of(fit, len(table)))
