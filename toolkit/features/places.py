"""Putting the runs of all subjects, and the maps made of them, at the same locations."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from voxelzoo.data import Maps, Runs
from voxelzoo.data.base import united
from voxelzoo.data.locations import columns_for, run_at_columns
from voxelzoo.files.memory import require_memory
from voxelzoo.files.spaces import Space, require_same_grid, same_columns
from voxelzoo.models.checks import InputError


def common_space(runs: Runs) -> Space:
    """The locations that any subject has. All subjects must be on one grid."""
    return united("subject", dict(zip(runs.subjects, runs.spaces, strict=True)))


def at(runs: Runs, space: Space) -> Runs:
    """The runs at the locations of `space`, with NaN where a subject has none."""
    moved = copy.copy(runs)
    moved.spaces, moved.runs = [space] * len(runs.subjects), []
    for label, own, series in zip(runs.subjects, runs.spaces, runs.runs, strict=True):
        if not (own.matches(space) or (same_columns(own, space) and not own.grid.matches(space.grid))):
            require_same_grid(own, f"Subject {label}", space, "the fit")
            columns = columns_for(space, own)
            if (columns < 0).all():
                raise InputError(f"Subject {label} has none of the fit's locations.")
            series = [run_at_columns(columns, run) for run in series]
        moved.runs.append(series)
    return moved


def require_room(runs: Runs, n_maps: int, n_locations: int, remedy: str) -> None:
    """Refuse maps that would not fit in memory beside the copy that a fit makes of them."""
    n_partitions = max(2, *map(len, runs.runs))
    require_memory(8 * len(runs.subjects) * n_partitions * n_maps * n_locations, "The maps", remedy)


def maps_of(
    runs: Runs, values: list[np.ndarray], names: Sequence[str], space: Space, **provenance: Any
) -> Maps:
    """The maps (partition, condition, location) of each subject, with what is known of the runs.

    A subject with fewer partitions than others has NaN in their place.
    """
    counts = list(map(len, values))
    maps = Maps(
        [own.reshape(-1, space.n_locations) for own in values],
        condition=[list(names) * count for count in counts],
        partition=[np.arange(1, count + 1).repeat(len(names)) for count in counts],
        subjects=runs.subjects,
        space=space,
        keep_zeros=True,  # a seed without signal correlates with nothing
    )
    maps.inputs, maps.notes = list(runs.inputs), [*runs.notes, *maps.notes]
    maps.provenance = runs.provenance | provenance
    return maps
