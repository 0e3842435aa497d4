"""Drawing up the inventory of some files, from their names, headers and records. No values are read."""

import warnings
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from voxelzoo.files.grids import PointGrid
from voxelzoo.files.images import open_image
from voxelzoo.files.names import number_of
from voxelzoo.models.checks import InputError, InputWarning
from voxelzoo.reading import companions, conditions, designs, folders, saved
from voxelzoo.reading.called import split_into_maps
from voxelzoo.reading.firstlevel import FirstLevels
from voxelzoo.reading.inventory import Entry, Inventory, as_list, grouped
from voxelzoo.reading.kinds import is_data, kind_of
from voxelzoo.reading.names import natural
from voxelzoo.reading.order import warn_of_order
from voxelzoo.reading.people import assign_subjects
from voxelzoo.reading.selection import select

_LONGEST_STACK = 200


@dataclass
class Request:
    """What a reader was asked for. The fields are its arguments.

    Attributes:
        holds: "maps", "runs", "rest" for runs without events, or "images" for whichever the files are.
    """

    files: Any
    holds: str = "images"
    design: Any = None
    condition: Any = None
    partition: Any = None
    events: Any = None
    confounds: Any = None
    confound_columns: Any = None
    mask: Any = None
    tr: Any = None
    task: str | None = None
    space: str | None = None
    kind: str | None = None
    inventory: Any = None

    def options(self) -> dict[str, Any]:
        """The choices that would read other subjects of the same study in the same way."""
        named = {key: getattr(self, key) for key in ("condition", "partition", "task", "space", "kind")}
        chosen: dict[str, Any] = {key: value for key, value in named.items() if isinstance(value, str)}
        if chosen.get("condition") == "trial_type":
            del chosen["condition"]
        if self.confound_columns is not None:
            chosen["confound_columns"] = as_list(self.confound_columns)
        if self.design is not None:
            chosen["by_design"] = True
        return chosen


def inspect(
    files: Any,
    design: Any = None,
    condition: Any = None,
    partition: Any = None,
    mask: Any = None,
    *,
    events: Any = None,
    confounds: Any = None,
    tr: float | None = None,
    task: str | None = None,
    space: str | None = None,
    kind: str | None = None,
) -> pd.DataFrame:
    """The inventory of some files or folders: a row for each map or run, with whose and what it is.

    Files that are passed over come last, with the reason under `skipped`. What a reader would refuse is a
    warning here, so that the table can be corrected. Every reader takes it in place of files. The arguments
    are those of `read_maps` and `read_runs`.
    """
    of_maps = design is not None or partition is not None
    holds = "maps" if of_maps else "images" if events is None else "runs"
    chosen: dict[str, Any] = {"mask": mask, "tr": tr, "task": task, "space": space, "kind": kind}
    request = Request(
        files, holds, design, condition, partition, events=events, confounds=confounds, **chosen
    )
    inventory = take_stock(request, strict=False)
    for message in dict.fromkeys(inventory.warnings):
        warnings.warn(message, InputWarning, stacklevel=2)
    return pd.DataFrame(inventory.columns()).astype(
        {"volume": "Int64", "volumes": "Int64", "tr": float, "start_time": float}
    )


def take_stock(request: Request, strict: bool = True) -> Inventory:
    """The inventory for a reader. If it is not `strict`, it is for the user to look at."""
    inventory, given, masks = Inventory(strict), as_list(request.files), as_list(request.mask)
    records, of_maps = FirstLevels(inventory), {"maps": True, "images": None}.get(request.holds, False)
    like = open_image(masks[0]).grid if masks and not isinstance(masks[0], list | tuple) else None
    table = request.inventory
    if table is not None and given:
        raise InputError("An --inventory names the files itself, so give no others.")
    if table is None and len(given) == 1 and saved.is_inventory(given[0]):
        table = given[0]
    if table is None:
        kind = request.kind or ("all" if designs.names_images(request.design) else None)
        of_maps = select(
            inventory, records, given, of_maps, like, task=request.task, space=request.space, kind=kind
        )
        labels_apart = request.holds == "maps" or (not strict and of_maps is not False)
        counted = request.design is not None or (of_maps and not isinstance(request.condition, str | None))
        assign_subjects(inventory, labels_apart, bool(counted))
    elif request.task or request.space or request.kind:
        raise InputError(
            "An --inventory is read as it is, so --task, --space and --kind cannot be used with it."
        )
    else:
        saved.read_inventory(inventory, table, like)
    if of_maps is None:
        timed = any(_is_time_series(entry, 2 if strict else _LONGEST_STACK) for entry in inventory.entries)
        of_maps = request.kind == "map" or not (timed or request.tr is not None or request.kind == "bold")
    for entry in inventory.entries:
        entry.kind = entry.kind or ("map" if of_maps else "bold")
    _number_runs(inventory)
    if of_maps:
        _describe_maps(inventory, records, request, table is not None)
    else:
        _describe_runs(inventory, request)
    companions.attach_confounds(
        inventory, request.confounds, wanted=request.confound_columns != [] and not of_maps
    )
    companions.attach_masks(inventory, request.mask)
    return inventory


def are_named_as_maps(files: Any, kind: str | None = None) -> bool:
    """Whether names alone, or an inventory's kinds, say that some files or folders hold maps."""
    kinds = set()
    for item in as_list(files):
        if saved.is_inventory(item):
            kinds |= saved.kinds_in(item)
        elif Path(item).is_dir():
            kinds.add("map" if folders.search(Inventory(strict=False), Path(item), None, kind)[1] else "")
        else:
            kinds.add(kind_of(item))
    return "bold" not in kinds and any(own and is_data(own) for own in kinds)


def _is_time_series(entry: Entry, longest_stack: int) -> bool:
    """By its kind, or else by its header. Without a TR, up to `longest_stack` volumes are maps."""
    header, kind = entry.files[0].header, entry.kind or kind_of(entry.name)
    if kind or entry.condition:
        return kind == "bold"
    timed = entry.tr or header.tr or isinstance(header.grid, PointGrid) or entry.events is not None
    named = len(set(header.names)) > 1 and not header.tr
    return not named and entry.n_volumes > (2 if timed else longest_stack)


def _describe_maps(inventory: Inventory, records: FirstLevels, request: Request, from_table: bool) -> None:
    design, condition, partition = request.design, request.condition, request.partition
    needed = request.holds == "maps" or not inventory.strict
    listed = design is not None or (condition is not None and not isinstance(condition, str))
    stated = from_table and any(entry.condition for entry in inventory.entries)
    called = split_into_maps(inventory, records, keep_all=listed or from_table or request.kind == "all")
    if designs.is_numeric(design) or (listed and not needed):
        warn_of_order(inventory, inventory.by_subject().values())
    elif listed:
        designs.apply_designs(inventory, called, *designs.tables_for(inventory, design, condition, partition))
    else:
        if isinstance(condition, str) and condition != "condition" and needed:
            raise InputError(f"The condition column {condition!r} needs a design table (--design).")
        if not stated:
            conditions.name_conditions(inventory, called, needed)
        elif needed:
            conditions.keep_stated(inventory)
        if partition is not None:
            conditions.set_partitions(inventory, partition)


def _describe_runs(inventory: Inventory, request: Request) -> None:
    warn_of_order(inventory, inventory.series())
    with_events = request.holds == "runs"
    if with_events or not inventory.strict:
        companions.attach_events(inventory, request.events)
    for own in inventory.series() if with_events else ():
        if (n_volumes := sum(entry.n_volumes for entry in own)) < 3:
            inventory.refuse(
                f"{own[0].name} has {number_of(n_volumes, 'volume')}, so it is not a time series."
            )
        if own[0].events is None:
            inventory.refuse(
                f"{own[0].name}: found no events beside it or in a raw BIDS folder. "
                "Give the tables, or the raw folder, with --events (events= in Python)."
            )
    companions.attach_timing(inventory, request.tr, companions.raw_folder(request.events), needed=with_events)


def _number_runs(inventory: Inventory) -> None:
    """Runs keep the numbers in their names if those tell them apart, and are otherwise counted."""
    for runs in grouped(inventory.series(), lambda own: (own[0].subject, own[0].session)).values():
        runs.sort(key=lambda own: natural(own[0].name))
        labels = [own[0].labels.get("run") for own in runs]
        if len(named := set(labels) - {None}) < len(labels) - labels.count(None):
            labels, named = [None] * len(runs), set()
        free = (str(number) for number in count(1) if str(number) not in named)
        for own, label in zip(runs, labels, strict=True):
            run = label or next(free)
            for entry in own:
                entry.run = entry.run or run
