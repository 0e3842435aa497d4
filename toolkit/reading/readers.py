"""From files and folders to the three data containers."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from voxelzoo.data import Data, Images, Maps, Runs
from voxelzoo.data.runs import PLAUSIBLE_TR
from voxelzoo.files.grids import Grid, SurfaceGrid, VolumeGrid
from voxelzoo.files.images import mask_index, name_of, open_image, read_meshes
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import PathLike
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError
from voxelzoo.reading import bids, folders
from voxelzoo.reading.series import Series, open_series
from voxelzoo.reading.values import StoredSeries, loaded, usable_places

D = TypeVar("D", bound=Data)


def read_maps(
    files: Any,
    design: Any = None,
    condition: Any = None,
    partition: Any = None,
    mask: Any = None,
    *,
    mesh: Any = None,
    task: str | None = None,
    space: str | None = None,
    lazy: bool | None = None,
) -> Maps:
    """Read activation maps that share one grid. Subjects are put in the order of their labels.

    Args:
        files: Paths, nibabel images or a folder. Files that share a BIDS `sub-` label are one subject.
        design: A table with a row for each of a subject's maps. Without it, each map is a condition.
        condition: The column of `design` that names each map's condition.
        partition: The column that says which run or half each map is from.
        mask: One image for all subjects, or one for each. Without it, every location that is finite and
            varies in some subject is used.
        mesh: The GIFTI surfaces of data on vertices, for neighbours, coordinates and figures.
        task: The task to take from a folder, if it has several.
        space: The space to take from a folder, if it has several, such as "MNI152NLin2009cAsym:res-2".
        lazy: Whether to leave the values in their files until they are needed. By default, if they are large.
    """
    found = _Found(files, mask, mesh, [folders.maps_in], task, space, are_maps=True)
    first = found.series[0]
    if not all(series.grid.matches(first.grid) for series in found.series):
        spaces = list(found.spaces.values())
        return found.noted(
            Maps(found.values(lazy), design, condition, partition, subjects=found.owners, space=spaces)
        )
    own = found.spaces
    shared = own[first.subject].replace(index=reduce(np.union1d, (each.index for each in own.values())))
    values = loaded([StoredSeries(s, shared.index, own[s.subject].index) for s in found.series], lazy)
    return found.noted(Maps(values, design, condition, partition, subjects=found.owners, space=shared))


def read_runs(
    bold_files: Any,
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
    lazy: bool | None = None,
) -> Runs:
    """Read BOLD runs with their events. Each subject may have its own grid.

    Args:
        bold_files: Paths, nibabel images, or a BIDS or fMRIPrep folder. A list of 3D images is one run.
        events: One table for all runs, one for each, or the raw BIDS folder. By default they are found by
            their BIDS names.
        confounds: One table for each run, with a row per volume. An fMRIPrep folder brings its own.
        mask: One image for all subjects, or one for each. An fMRIPrep folder brings its own.
        tr: Seconds between volumes. By default it comes from the JSON sidecar, or else the header.
        condition: The column of the events that names the condition.
        confound_columns: The confounds to use, with wildcards. An empty list uses none.
        mesh: As for `read_maps`, and so are `task`, `space` and `lazy`.
    """
    found = _Found(bold_files, mask, mesh, [folders.runs_in], task, space)
    for series in (series for series in found.series if series.n_volumes < 3):
        raise InputError(f"{series.first.name} has {series.n_volumes} volume(s), so it is not a time series.")
    names, tables = [series.first.name for series in found.series], _listed(events)
    raw = Path(tables[0]) if len(tables) == 1 and _is_folder(tables[0]) else None
    if events is False:
        tables = [None] * len(names)
    elif raw or not tables:
        tables = [bids.events_of(name, raw) for name in names]
    else:
        tables = found.each(tables, "events tables")
    if confounds is not None:
        confounds = found.each(_listed(confounds), "confounds tables")
    elif found.from_folder:
        confounds = [
            bids.derived(name, "desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv")
            for name in names
        ]
    sidecars = [bids.sidecar(name, raw) if Path(name).is_file() else {} for name in names]
    trs = found.each(_listed(tr) or [None], "TRs")
    runs = Runs(
        found.values(lazy),
        None if events is False else tables,
        list(map(partial(_repetition_time, found.notes, events is False), found.series, sidecars, trs)),
        names=names,
        confounds=confounds,
        confound_columns=confound_columns,
        condition=condition,
        subjects=found.owners,
        sessions=[bids.entities(name).get("ses", "1") for name in names],
        start_time=[sidecar.get("StartTime", 0.0) for sidecar in sidecars],
        space=list(found.spaces.values()),
    )
    return found.noted(runs, *tables, *(confounds or []))


def read_images(
    files: Any,
    mask: Any = None,
    *,
    mesh: Any = None,
    task: str | None = None,
    space: str | None = None,
    lazy: bool | None = None,
) -> Images:
    """Read images with their coordinates in mm. Each subject may have its own grid.

    Args:
        files: Paths, nibabel images, or a BIDS or fMRIPrep folder.
        mask: One image for all subjects, or one for each. An fMRIPrep folder brings its own.
        mesh: As for `read_maps`, and so are `task`, `space` and `lazy`.
    """
    found = _Found(files, mask, mesh, [folders.runs_in, folders.maps_in], task, space)
    return found.noted(Images(found.values(lazy), subjects=found.owners, space=list(found.spaces.values())))


class _Found:
    """The series behind a reader's arguments, in the order of their subjects' labels."""

    def __init__(
        self,
        files: Any,
        mask: Any,
        mesh: Any,
        searches: Sequence[Callable],
        task: str | None,
        space: str | None,
        are_maps: bool = False,
    ) -> None:
        self.notes: list[str] = []
        self.are_maps, self.masks = are_maps, _listed(mask)
        self.meshes = read_meshes(_listed(mesh))
        given = [(file, _is_folder(file)) for file in _listed(files)]
        self.from_folder = any(is_folder for _, is_folder in given)
        if not self.from_folder and (task or space):
            raise InputError(
                "--task and --space choose among the files of a folder, but no folder was given."
            )
        sources = [
            source
            for file, is_folder in given
            for source in (_search(Path(file), searches, task, space) if is_folder else [file])
        ]
        like = (
            open_image(self.masks[0]).grid
            if self.masks and not isinstance(self.masks[0], list | tuple)
            else None
        )
        self.as_given = open_series(sources, like, labels_apart=are_maps)
        self.order = sorted(range(len(self.as_given)), key=lambda i: bids.natural(self.as_given[i].subject))
        self.series = [self.as_given[index] for index in self.order]
        self.owners = [series.subject for series in self.series]

    def each(self, items: list, what: str) -> list:
        """Each series' own item."""
        flat = [leaf for item in items for leaf in (item if isinstance(item, list | tuple) else [item])]
        chosen = bids.paired([s.first.name for s in self.as_given], list(map(name_of, flat)), what, "runs")
        return [flat[chosen[index]] for index in self.order]

    @cached_property
    def spaces(self) -> dict[str, Space]:
        """Each subject's space: its mask, or else the places where its values vary."""
        owned: dict[str, list[Series]] = {}
        for series in self.as_given:
            owned.setdefault(series.subject, []).append(series)
        masks = self._masks(list(owned.values()))
        places = workers().map(partial(_places, self.are_maps), list(owned.values()), masks)
        spaces = {
            label: self._space(own[0], index)
            for (label, own), index in zip(owned.items(), places, strict=True)
        }
        return {label: spaces[label] for label in self.owners}

    def values(self, lazy: bool | None) -> list:
        """Each series' values on its subject's space."""
        return loaded(
            [StoredSeries(series, self.spaces[series.subject].index) for series in self.series], lazy
        )

    def noted(self, data: D, *tables: Any) -> D:
        """`data`, told what it was read from."""
        files = [file.name for series in self.series for piece in series.pieces for file in piece]
        others = [item for item in (*self.masks, *tables) if isinstance(item, PathLike)]
        data.inputs = files + list(dict.fromkeys(map(str, others)))
        for note in dict.fromkeys(self.notes):
            data.note(note)
        return data

    def _masks(self, owned: list[list[Series]]) -> list[list]:
        """The masks that each subject's locations must all be in."""
        grid = owned[0][0].grid
        if not self.masks:
            beside = [[bids.derived(s.first.name, "desc-brain_mask.nii*") for s in own] for own in owned]
            usable = self.from_folder and isinstance(grid, VolumeGrid)
            return [[path.absolute() for path in own if path and usable] for own in beside]
        masks = [Path(mask).absolute() if isinstance(mask, PathLike) else mask for mask in self.masks]
        if (
            isinstance(grid, SurfaceGrid)
            and len(grid.sizes) == len(masks) == 2
            and not isinstance(masks[0], list)
        ):
            return [[masks]] * len(owned)
        chosen = bids.paired(
            [own[0].first.name for own in owned], list(map(name_of, masks)), "masks", "subjects"
        )
        return [[masks[index]] for index in chosen]

    def _space(self, series: Series, index: np.ndarray) -> Space:
        grid = series.grid
        surfaces = list(grid.vertices(np.arange(grid.size))) if self.meshes else []
        for mesh in self.meshes:
            if not any(mesh.suits(surface.structure, surface.size) for surface in surfaces):
                raise InputError(
                    f"The mesh has {len(mesh.points)} vertices of {mesh.structure or 'a surface'}, "
                    f"but {series.first.name} has {grid.describe()}."
                )
        return Space(grid, index, self.meshes, bids.entities(series.first.name).get("space") or _coded(grid))


def _is_folder(source: Any) -> bool:
    return isinstance(source, PathLike) and Path(source).is_dir()


def _search(folder: Path, searches: Sequence[Callable], task: str | None, space: str | None) -> list[Path]:
    for search in searches:
        if files := search(folder, task, space):
            return files
    kind = "BOLD runs (sub-*_bold)" if folders.runs_in in searches else "maps with a sub- label"
    raise InputError(f"{folder}: this folder has no {kind}.")


def _places(are_maps: bool, own: list[Series], masks: list) -> np.ndarray:
    if not masks:
        return usable_places(own, labels_too=are_maps)
    index = reduce(np.intersect1d, (mask_index(mask, own[0].grid, own[0].first.name)[1] for mask in masks))
    if not len(index):
        raise InputError(f"The masks of subject {own[0].subject}'s runs have no voxel in common.")
    return index


def _coded(grid: Grid) -> str | None:
    return "MNI152" if isinstance(grid, VolumeGrid) and grid.code == 4 else None


def _repetition_time(
    notes: list[str], optional: bool, series: Series, sidecar: dict[str, Any], given: Any
) -> float | None:
    """The argument's TR, or else the sidecar's, or else the header's."""
    stated = {"--tr": given, "the sidecar": sidecar.get("RepetitionTime"), "the header": series.first.tr}
    stated = {source: tr for source, tr in stated.items() if tr is not None}
    if not stated and optional:
        return None
    if not stated:
        raise InputError(
            f"{series.first.name}: neither a sidecar nor the header gives the TR. Give it with --tr."
        )
    (source, tr), *others = stated.items()
    if not isinstance(tr, Real) or not PLAUSIBLE_TR[0] <= float(tr) <= PLAUSIBLE_TR[1]:
        raise InputError(
            f"{series.first.name}: {source} gives a TR of {tr!r} s, which is implausible. "
            "If that is in milliseconds, give the TR in seconds with --tr."
        )
    for other, value in others:
        if not isinstance(value, Real) or abs(float(value) - float(tr)) > 1e-3 * float(tr):
            notes.append(f"The TR is {tr:g} s by {source}, which is used, but {value!r} s by {other}.")
    return float(tr)


def _listed(items: Any) -> list:
    if items is None:
        return []
    several = (
        isinstance(items, Iterable) and not isinstance(items, str | dict) and not hasattr(items, "shape")
    )
    return list(items) if several else [items]
