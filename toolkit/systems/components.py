"""A fit's systems, for the report's interactive view and for label images."""

from voxelzoo.reports.components import profiles_of, subjects_maps
from voxelzoo.reports.palette import label_table
from voxelzoo.results import Fit
from voxelzoo.results.components import ComponentMaps, Components
from voxelzoo.systems.diagnosis import support_notes
from voxelzoo.systems.summaries import group_average, occupied, shared_space


def components(fit: Fit) -> Components:
    """The occupied systems: their average over subjects if those share a grid, their maps and profiles."""
    count = occupied(fit)["count"]
    table, maps = label_table("system", count.sizes["system"]), subjects_maps(fit, count.sizes["system"])
    if len(maps) > 1:
        table["note"] = support_notes(fit)
        if (space := shared_space(fit)) is not None:
            maps = {"group": lambda: ComponentMaps(space, group_average(fit).to_numpy()), **maps}
    return Components("system", "probability", table, maps, profiles_of(fit, len(table)))
