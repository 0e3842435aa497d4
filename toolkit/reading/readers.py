"""From files and folders, by way of their inventory, to the three data containers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from voxelzoo.data import Images, Maps, Runs
from voxelzoo.data.base import united
from voxelzoo.data.designs import is_list_of_designs
from voxelzoo.files.events import from_three_columns, has_three_columns
from voxelzoo.files.tables import is_nested
from voxelzoo.reading.companions import condition_of
from voxelzoo.reading.designs import is_numeric
from voxelzoo.reading.inspection import Request
from voxelzoo.reading.inventory import as_list
from voxelzoo.reading.opened import Opened
from voxelzoo.reading.values import StoredSeries, loaded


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

    A list with an item for each subject follows the order of the files, as `vz.inspect` lists them.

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
    found = Opened(Request(files, "maps", design, condition, partition, mask=mask, **chosen), mesh)
    spaces = list(found.spaces.values())
    if all(own.grid.matches(spaces[0].grid) for own in spaces):
        shared = united("subject", found.spaces)
        stored = [StoredSeries(own, shared.index, found.spaces[own.subject].index) for own in found.series]
        values, spaces = loaded(stored, lazy), [shared]
    else:
        values = found.values(lazy)
    if is_numeric(design):
        design = found.in_order(design) if is_list_of_designs(design) else design
        condition, partition = (
            found.in_order(own) if is_nested(own) else own for own in (condition, partition)
        )
    else:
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
    chosen = {"task": task, "space": space, "kind": kind, "inventory": inventory}
    tables = {"events": events, "confounds": confounds, "confound_columns": confound_columns}
    found = Opened(
        Request(bold_files, holds, condition=condition, mask=mask, tr=tr, **tables, **chosen), mesh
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
        conditions: Each image's condition, as for `vz.Images`. By default the maps' own names. Lists
            for each subject follow the order of the files.
        confounds: As for `read_runs`, and so are `confound_columns` and `tr`.
        mesh: As for `read_maps`, and so are `task`, `space`, `kind`, `inventory` and `lazy`.
    """
    chosen = {"task": task, "space": space, "kind": kind, "inventory": inventory}
    tables = {"confounds": confounds, "confound_columns": confound_columns}
    listing: list | None = None if conditions is None else []  # they count every map, so none is passed over
    found = Opened(Request(files, "images", condition=listing, mask=mask, tr=tr, **tables, **chosen), mesh)
    if is_nested(conditions):
        conditions = found.in_order(conditions)
    elif conditions is None and any(map(any, named := found.of_each_map("condition"))):
        conditions = named
    images = Images(
        found.values(lazy),
        subjects=found.owners,
        space=list(found.spaces.values()),
        conditions=conditions,
        confounds=found.of_each_run("confounds"),
        confound_columns=confound_columns,
        tr=found.of_each_run("tr"),
    )
    return found.noted(images)


def _events(condition: str, source: Any) -> Any:
    """A run's events as one table, if they are in FSL's files."""
    if not isinstance(source, list) and not has_three_columns(source):
        return source
    tables = [from_three_columns(path, condition_of(path)) for path in as_list(source)]
    joint = pd.concat(tables, ignore_index=True).rename(columns={"trial_type": condition})
    joint.attrs = {"source": ", ".join(map(str, as_list(source)))}
    return joint
