"""From files and folders, by way of their inventory, to the three data containers."""

from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from voxelzoo.data import Data, Images, Maps, Runs
from voxelzoo.files.events import from_three_columns, has_three_columns
from voxelzoo.files.grids import Grid, VolumeGrid
from voxelzoo.files.images import joined, name_of, read_mask, read_meshes, require_grid
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import PathLike
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError
from voxelzoo.reading.companions import condition_of
from voxelzoo.reading.inspection import Request, is_matrix, take_stock
from voxelzoo.reading.inventory import as_list, grouped
from voxelzoo.reading.names import entities, natural
from voxelzoo.reading.series import Series, line_up, series_of
from voxelzoo.reading.values import StoredSeries, loaded, usable_places

D = TypeVar("D", bound=Data)


def read_maps(
    files: Any = None,
    design: Any = None,
    condition: Any = None,
    partition: Any = None,
    mask: Any = None,
    *,
    mesh: Any = None,
    task: str | None = None,
    space: str | None = None,
    kind: str | None = None,
    inventory: Any = None,
    lazy: bool | None = None,
) -> Maps:
    """Read activation maps. Subjects are put in the order of their labels. `vz.inspect` shows who is who.

    Args:
        files: Paths, nibabel images, folders (also SPM's and FEAT's), or an inventory.
        design: A table with a row for each of a subject's maps, or a list with one for each subject.
            Without it, the maps' own names are their conditions, or else their positions.
        condition: The column of `design` that names each map's condition.
        partition: The column that says which run or half each map is from.
        mask: One image for all subjects, or one for each. Without it, every location that is finite and
            varies in some subject is used.
        mesh: The surfaces of data on vertices, for neighbours, coordinates and figures.
        task: The task to take from a folder, if it has several.
        space: The space to take from a folder, if it has several, such as "MNI152NLin2009cAsym:res-2".
        kind: The statistic or version to take where there are several, such as "t" or "desc-denoised".
            "all" takes every file.
        inventory: A table of who is who, as `vz.inspect` gives it, in place of `files`.
        lazy: Whether to leave the values in their files until they are needed. By default, if they are large.
    """
    chosen = {"task": task, "space": space, "kind": kind, "inventory": inventory}
    found = _Found(Request(files, "maps", design, condition, partition, mask=mask, **chosen), mesh)
    spaces = list(found.spaces.values())
    if all(own.grid.matches(spaces[0].grid) for own in spaces):
        shared = spaces[0].replace(index=reduce(np.union1d, (own.index for own in spaces)))
        stored = [StoredSeries(own, shared.index, found.spaces[own.subject].index) for own in found.series]
        values, spaces = loaded(stored, lazy), [shared]
    else:
        values = found.values(lazy)
    if not is_matrix(design):
        design, condition, partition = None, found.of_each_map("condition"), found.of_each_map("partition")
    return found.noted(Maps(values, design, condition, partition, subjects=found.owners, space=spaces))


def read_runs(
    bold_files: Any = None,
    events: Any = None,
    confounds: Any = None,
    mask: Any = None,
    tr: float | None = None,
    condition: str = "trial_type",
    *,
    confound_columns: Sequence[str] | None = None,
    mesh: Any = None,
    task: str | None = None,
    space: str | None = None,
    kind: str | None = None,
    inventory: Any = None,
    lazy: bool | None = None,
) -> Runs:
    """Read BOLD runs with their events. Each subject may have its own grid.

    Args:
        bold_files: Paths, nibabel images, folders (also BIDS and fMRIPrep's), or an inventory. A list of 3D
            images is one run.
        events: One table for all runs, one for each, FSL's three-column files, or the raw BIDS folder. By
            default they are found by their BIDS names. False for runs at rest.
        confounds: One table for each run, with a row per volume. An fMRIPrep folder brings its own.
        mask: One image for all subjects, or one for each. An fMRIPrep folder brings its own.
        tr: Seconds between volumes. By default it comes from the JSON sidecar, or else the header.
        condition: The column of the events that names the condition.
        confound_columns: The confounds to use, with wildcards. An empty list uses none.
        mesh: As for `read_maps`, and so are `task`, `space`, `kind`, `inventory` and `lazy`.
    """
    holds, events = ("rest", None) if events is False else ("runs", events)
    tables = (events, confounds, confound_columns)
    found = _Found(
        Request(bold_files, holds, None, condition, None, *tables, mask, tr, task, space, kind, inventory),
        mesh,
    )
    runs = Runs(
        found.values(lazy),
        list(map(partial(_events, condition), found.of_each_run("events"))) if holds == "runs" else None,
        found.of_each_run("tr"),
        confounds=found.of_each_run("confounds"),
        confound_columns=confound_columns,
        condition=condition,
        subjects=found.owners,
        sessions=found.of_each_run("session"),
        run_labels=found.of_each_run("run"),
        start_time=found.of_each_run("start_time"),
        names=found.of_each_run("name"),
        space=list(found.spaces.values()),
    )
    return found.noted(runs)


def read_images(
    files: Any = None,
    mask: Any = None,
    *,
    conditions: Any = None,
    confounds: Any = None,
    confound_columns: Sequence[str] | None = None,
    tr: float | None = None,
    mesh: Any = None,
    task: str | None = None,
    space: str | None = None,
    kind: str | None = None,
    inventory: Any = None,
    lazy: bool | None = None,
) -> Images:
    """Read runs or maps as images with their coordinates in mm. Each subject may have its own grid.

    Args:
        files: Paths, nibabel images, folders (also BIDS and fMRIPrep's), or an inventory.
        mask: One image for all subjects, or one for each. An fMRIPrep folder brings its own.
        conditions: Each image's condition, as for `vz.Images`. By default the maps' own names.
        confounds: As for `read_runs`, and so are `confound_columns` and `tr`.
        mesh: As for `read_maps`, and so are `task`, `space`, `kind`, `inventory` and `lazy`.
    """
    tables = (None, confounds, confound_columns)
    listing = None if conditions is None else []
    found = _Found(
        Request(files, "images", None, listing, None, *tables, mask, tr, task, space, kind, inventory), mesh
    )
    named = found.of_each_map("condition")
    images = Images(
        found.values(lazy),
        subjects=found.owners,
        space=list(found.spaces.values()),
        conditions=named if conditions is None and any(map(any, named)) else conditions,
        confounds=found.of_each_run("confounds"),
        confound_columns=confound_columns,
        tr=found.of_each_run("tr"),
    )
    return found.noted(images)


class _Found:
    """The series of an inventory in the order of their subjects' labels, and each subject's space."""

    def __init__(self, request: Request, mesh: Any) -> None:
        self.request, self.inventory = request, take_stock(request)
        first = self.inventory.entries[0].files[0].source
        self.meshes = read_meshes(as_list(getattr(first, "mesh", None) if mesh is None else mesh))
        self.inventory.consulted += as_list(mesh)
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
                f"{(values != 0).sum()} "
                f"locations above 0 are used, of which {(values >= 0.5).sum()} reach 0.5. Threshold it first."
            )
    if not inside.any():
        raise InputError(f"The masks of subject {own[0].subject}'s runs have no voxel in common.")
    return np.flatnonzero(inside), doubts


def _events(condition: str, source: Any) -> Any:
    """A run's events as one table, if they are in FSL's files."""
    if not isinstance(source, list) and not has_three_columns(source):
        return source
    tables = [from_three_columns(path, condition_of(path)) for path in as_list(source)]
    joint = pd.concat(tables, ignore_index=True).rename(columns={"trial_type": condition})
    joint.attrs = {"source": ", ".join(map(str, as_list(source)))}
    return joint


def _coded(grid: Grid) -> str | None:
    return "MNI152" if isinstance(grid, VolumeGrid) and grid.code == 4 else None
