"""The series behind an inventory, and each subject's locations."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from voxelzoo.data import Data
from voxelzoo.files.grids import Grid, VolumeGrid
from voxelzoo.files.images import joined, name_of, read_mask, read_meshes, require_grid
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import PathLike
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError
from voxelzoo.reading.inspection import Request, take_stock
from voxelzoo.reading.inventory import as_list, grouped
from voxelzoo.reading.names import entities, natural
from voxelzoo.reading.series import Series, line_up, series_of
from voxelzoo.reading.values import StoredSeries, loaded, usable_places

D = TypeVar("D", bound=Data)


class Opened:
    """The series of an inventory in the order of their subjects' labels, and each subject's space."""

    def __init__(self, request: Request, mesh: Any) -> None:
        self.request, self.inventory = request, take_stock(request)
        first = self.inventory.entries[0].files[0].source
        self.meshes = read_meshes(as_list(getattr(first, "mesh", None) if mesh is None else mesh))
        self.inventory.consulted += as_list(mesh)
        self._given = list(self.inventory.by_subject())
        self.inventory.entries.sort(key=lambda entry: (natural(entry.subject), entry.subject))
        line_up(self.inventory.entries, self.meshes)
        self.entries = self.inventory.series()
        self.series = list(map(series_of, self.entries))
        self.owners = [series.subject for series in self.series]
        owned = grouped(self.series, lambda series: series.subject)
        for first, *_ in owned.values():
            for piece in (piece for series in owned[first.subject] for piece in series.pieces):
                require_grid(
                    piece[0].name, joined([file.grid for file in piece]), first.grid, first.first.name
                )
        masks = [_distinct([entry.mask for entry in own]) for own in self.inventory.by_subject().values()]
        places = list(workers().map(partial(_places, request.holds == "maps"), list(owned.values()), masks))
        self.inventory.warnings += [doubt for _, doubts in places for doubt in doubts]
        self.spaces = {
            own[0].subject: self._space(own[0], index)
            for own, (index, _) in zip(owned.values(), places, strict=True)
        }

    def of_each_run(self, name: str) -> list:
        """A column of the inventory, with an item for each series."""
        return [getattr(own[0], name) for own in self.entries]

    def of_each_map(self, name: str) -> list[list]:
        """A column of the inventory, with a list for each subject and an item for each volume."""
        owned = grouped((entry for own in self.entries for entry in own), lambda entry: entry.subject)
        return [[getattr(entry, name) for entry in own for _ in entry.taken()] for own in owned.values()]

    def in_order(self, items: Sequence) -> Sequence:
        """An item for each subject, from the order of the files to that of the labels."""
        if len(items) != len(self._given):
            return items  # the container says what is wrong
        return [items[self._given.index(label)] for label in self.spaces]

    def values(self, lazy: bool | None) -> list:
        """Each series' values on its subject's space."""
        return loaded(
            [StoredSeries(series, self.spaces[series.subject].index) for series in self.series], lazy
        )

    def noted(self, data: D) -> D:
        """`data`, told what it was read from."""
        data.inputs = self.inventory.inputs()
        data.provenance["inventory"] = self.inventory.columns()
        data.provenance["reading"] = self.request.options()
        data.notes += dict.fromkeys(self.inventory.remarks)
        for note in self.inventory.warnings:
            data.note(note)
        return data

    def _space(self, series: Series, index: np.ndarray) -> Space:
        grid = series.grid
        surfaces = list(grid.vertices(np.arange(grid.size))) if self.meshes else []
        for mesh in self.meshes:
            if not any(mesh.suits(surface.structure, surface.size) for surface in surfaces):
                raise InputError(
                    f"The mesh has {len(mesh.points)} vertices of {mesh.structure or 'a surface'}, "
                    f"but {series.first.name} has {grid.describe()}."
                )
        return Space(grid, index, self.meshes, entities(series.first.name).get("space") or _coded(grid))


def _distinct(masks: list) -> list:
    """Each mask once, with a path that holds in any working folder."""
    own = {str(mask) if isinstance(mask, PathLike) else id(mask): mask for mask in masks if mask is not None}
    return [Path(mask).absolute() if isinstance(mask, PathLike) else mask for mask in own.values()]


def _places(are_maps: bool, own: list[Series], masks: list) -> tuple[np.ndarray, list[str]]:
    """The places that are in all of a subject's masks, or else where its values vary, and any doubts."""
    if not masks:
        return usable_places(own, labels_too=are_maps), []
    inside, doubts = np.ones(own[0].grid.size, bool), []
    for mask in masks:
        values = read_mask(mask, own[0].grid, own[0].first.name)[1]
        inside &= values != 0
        if ((values > 1e-6) & (values < 0.5)).any() and values.max() <= 1.001:
            doubts.append(
                f"The mask {name_of(as_list(mask)[0])} looks like probabilities. All of its "
                f"{(values != 0).sum()} locations above 0 are used, of which {(values >= 0.5).sum()} reach "
                "0.5. Threshold it first."
            )
    if not inside.any():
        raise InputError(f"The masks of subject {own[0].subject}'s runs have no voxel in common.")
    return np.flatnonzero(inside), doubts


def _coded(grid: Grid) -> str | None:
    return "MNI152" if isinstance(grid, VolumeGrid) and grid.code == 4 else None
