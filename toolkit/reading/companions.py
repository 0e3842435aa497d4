"""What goes with each run: its events, confounds, timing and mask."""

import re
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from voxelzoo.files.events import PLAUSIBLE_TR, has_three_columns
from voxelzoo.files.grids import SurfaceGrid, VolumeGrid
from voxelzoo.files.tables import PathLike, listed
from voxelzoo.models.checks import InputError
from voxelzoo.reading import bids, firstlevel
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory, as_list, grouped
from voxelzoo.reading.names import stem, without_repeats
from voxelzoo.reading.pairing import contradiction, flat, labels_of, owner_labels, paired
from voxelzoo.reading.people import without_subject

_CONFOUNDS = ("desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv", "bold_confounds.tsv")


def raw_folder(events: Any) -> Path | None:
    """The raw BIDS folder, if that is what was given as the events."""
    tables = as_list(events)
    return (
        Path(tables[0])
        if len(tables) == 1 and isinstance(tables[0], PathLike) and Path(tables[0]).is_dir()
        else None
    )


def attach_events(inventory: Inventory, events: Any) -> None:
    """Give each run its own among the `events`, or else the table that BIDS has for it."""
    runs, tables, raw = inventory.series(), as_list(events), raw_folder(events)
    firsts = [own[0] for own in runs]
    found: list
    if raw or not tables:
        found = [(None if raw else entry.events) or bids.events_of(entry.name, raw) for entry in firsts]
    elif not all(map(has_three_columns, flat(tables))):
        found = paired(inventory, firsts, flat(tables), "events tables")
    elif len(tables) == len(runs) and all(isinstance(own, list | tuple) for own in tables):
        found = list(map(list, tables))
    else:
        found = _files_of_conditions(inventory, firsts, list(map(str, flat(tables))))
    _set(runs, "events", found)


def condition_of(path: PathLike) -> str:
    """The condition of one of FSL's three-column files: its name, without what that says of the run."""
    name = without_repeats(without_subject(stem(str(path))))
    name = re.sub(
        r"(?<![^\W_])((task|acq|dir)-[^\W_]+|events?(?![^\W_])|(desc|cond|condition|ev)-)", "", name
    )
    return name.strip("_.- ") or Path(path).absolute().parent.name


def attach_confounds(inventory: Inventory, confounds: Any, wanted: bool) -> None:
    """Give each run its own among the `confounds`. Runs that were found in a folder bring fMRIPrep's."""
    runs = inventory.series()
    firsts = [own[0] for own in runs]
    if confounds is not None:
        tables = flat(as_list(confounds))
        _set(
            runs,
            "confounds",
            paired(inventory, firsts, tables, "confounds tables") if tables else [None] * len(runs),
        )
        if len(tables) == 1 < len(runs) and isinstance(tables[0], PathLike):
            inventory.warnings.append(f"{tables[0]} is used as the confounds of all {len(runs)} runs.")
    elif any(entry.searched for entry in firsts):
        found = [bids.derived(entry.name, *_CONFOUNDS) for entry in firsts]
        _set(runs, "confounds", found)
        if wanted and any(found) and (lacking := [entry.name for entry in firsts if not entry.confounds]):
            inventory.refuse(
                f"{listed(lacking, most=3)}: found no confounds, though other runs have them. Restore the "
                "table, or use none with --confound-columns and no names."
            )


def attach_timing(inventory: Inventory, tr: Any, raw: Path | None, needed: bool) -> None:
    """Give each run its TR, and the time of its first volume."""
    runs = inventory.series()
    given = flat(as_list(tr.tolist() if isinstance(tr, np.ndarray) else tr)) or [None]
    if len(given) not in (1, len(runs)):
        raise InputError(f"Got {len(given)} TRs for {len(runs)} runs. Give one for all, or one for each.")
    for own, step in zip(runs, given * (len(runs) // len(given)), strict=True):
        first = own[0]
        if first.tr is not None and step is None:
            continue
        sidecar = bids.sidecar(first.name, raw) if Path(first.name).is_file() else {}
        sidecar = _evenly_timed(inventory, first, sidecar, needed)
        step = _repetition_time(inventory, first, sidecar, step, needed)
        start = first.start_time or sidecar.get("StartTime", first.files[0].header.start)
        if step and "StartTime" not in sidecar and abs(first.files[0].header.start) > step:
            inventory.warnings.append(
                f"{first.name}: its header puts the first volume at {start:g} s, which is used."
            )
        for entry in own:
            entry.tr, entry.start_time = step, start


def attach_masks(inventory: Inventory, mask: Any) -> None:
    """Give each subject its own among the masks. Files that were found in a folder bring their own."""
    owned, masks = list(inventory.by_subject().values()), as_list(mask)
    if not masks:
        for own in inventory.series():
            if own[0].searched and isinstance(own[0].files[0].grid, VolumeGrid):
                beside = bids.derived(own[0].name, "desc-brain_mask.nii*", "brainmask.nii*")
                _set([own], "mask", [beside or firstlevel.mask_of(own[0].name)])
        return
    files = inventory.entries[0].files
    if (
        len(files) == len(masks) == 2
        and isinstance(files[0].grid, SurfaceGrid)
        and not isinstance(masks[0], list)
    ):
        masks = [masks]
    names = [own[0] if isinstance(own, list | tuple) else own for own in masks]
    chosen = paired(inventory, [own[0] for own in owned], names, "masks", per_subject=True)
    _set(
        owned,
        "mask",
        [next(own for own, name in zip(masks, names, strict=True) if name is one) for one in chosen],
    )


def _set(groups: list[list[Entry]], key: str, values: list) -> None:
    for own, value in zip(groups, values, strict=True):
        for entry in own:
            setattr(entry, key, value)


def _files_of_conditions(inventory: Inventory, runs: list[Entry], files: list[str]) -> list[list[str]]:
    """For each run, the three-column files whose paths do not speak of another."""
    theirs = labels_of(files)
    found = [
        [file for file, other in zip(files, theirs, strict=True) if not contradiction(labels, other)]
        for labels in owner_labels(runs)
    ]
    for entry, own in zip(runs, found, strict=True):
        twice = [same for same in grouped(own, condition_of).values() if len(same) > 1]
        if twice or not own:
            problem = (
                f"{listed(twice[0], ' and ')} could both be its" if twice else "no three-column file is its"
            )
            inventory.refuse(f"{entry.name}: {problem}. Put the run's number in their names. Or: {REMEDY}")
    if (
        len(files) == len(runs) > 1
        and not any(theirs)
        and all(re.search(r"\d", stem(file)) for file in files)
    ):
        inventory.warnings.append(
            f"{listed(files)} are each taken as a condition of every run. If they are of one run each, "
            "name them run1, run2 and so on."
        )
    return found


def _evenly_timed(
    inventory: Inventory, entry: Entry, sidecar: dict[str, Any], needed: bool
) -> dict[str, Any]:
    """A sidecar with `VolumeTiming` turned into a TR and a start."""
    if "VolumeTiming" not in sidecar:
        return sidecar
    times = as_list(sidecar["VolumeTiming"])
    steps = np.diff(times) if all(isinstance(time, Real) for time in times) else np.empty(0)
    if len(steps) and np.ptp(steps) <= 1e-2 * steps.mean():
        return {"RepetitionTime": round(float(steps.mean()), 6), "StartTime": times[0]} | sidecar
    message = f"{entry.name}: by its sidecar's VolumeTiming the volumes are not evenly spaced"
    if needed:
        inventory.refuse(
            f"{message}, which the models cannot follow. Fit a first-level model, and give its maps."
        )
    else:
        inventory.warnings.append(f"{message}, but they are taken to be.")
    return sidecar


def _repetition_time(
    inventory: Inventory, entry: Entry, sidecar: dict[str, Any], given: Any, needed: bool
) -> float | None:
    """The argument's TR, or else the sidecar's, or else the header's."""
    stated = {
        "--tr": given,
        "the sidecar": sidecar.get("RepetitionTime"),
        "the header": entry.files[0].header.tr,
    }
    stated = {source: tr for source, tr in stated.items() if tr is not None}
    if not stated:
        if needed:
            inventory.refuse(
                f"{entry.name}: neither a sidecar nor the header gives the TR. Give it with --tr."
            )
        return None
    (source, tr), *others = stated.items()
    if not isinstance(tr, Real) or not PLAUSIBLE_TR[0] <= float(tr) <= PLAUSIBLE_TR[1]:
        (inventory.refuse if needed or given is not None else inventory.warnings.append)(
            f"{entry.name}: {source} gives a TR of {tr!r} s, which is implausible. "
            "If that is in milliseconds, give the TR in seconds with --tr."
        )
        return None
    for other, value in others:
        if not isinstance(value, Real) or abs(float(value) - float(tr)) > 1e-3 * float(tr):
            inventory.warnings.append(
                f"The TR is {tr:g} s by {source}, which is used, but {value!r} s by {other}."
            )
    return float(tr)
