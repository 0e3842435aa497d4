"""From files to the three data containers."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from voxelzoo.containers import Images, Maps, Runs, usable
from voxelzoo.files import bids
from voxelzoo.files.images import Image, name_of, read_image, read_mask, require_grid
from voxelzoo.files.spaces import Space
from voxelzoo.models.checks import InputError


def read_maps(
    files: Any, design: Any = None, condition: Any = None, partition: Any = None, mask: Any = None
) -> Maps:
    """Read activation maps that share one grid.

    Args:
        files: Paths or nibabel images. Files that share a BIDS `sub-` label are one subject.
        design: A table with a row for each of a subject's maps. Without it, each map is a condition.
        condition: The column of `design` that names each map's condition.
        partition: The column that says which run or half each map is from.
        mask: An image. Without it, every location that is finite and varies in some subject is used.
    """
    files, mask = _listed(files), _listed(mask)
    if len(mask) > 1:
        raise InputError(f"Maps share one grid, so they take one mask, not {len(mask)}.")
    subjects = _read_subjects(files, mask)
    first = subjects[0]
    for subject in subjects:
        require_grid(subject.images[0], first.space.grid, first.images[0].name)
    space = Space(first.space.grid, np.unique(np.concatenate([subject.space.index for subject in subjects])))
    values = [
        np.concatenate([_on(space, subject.space, image) for image in subject.images]) for subject in subjects
    ]
    labels = [subject.label for subject in subjects]
    maps = Maps(values, design=design, condition=condition, partition=partition, subjects=labels, space=space)
    maps.inputs = [name_of(file) for file in files]
    return maps


def read_runs(
    bold_files: Any,
    events: Any = None,
    confounds: Any = None,
    mask: Any = None,
    tr: float | None = None,
    condition: str = "trial_type",
) -> Runs:
    """Read BOLD runs with their events. Each subject may have its own grid.

    Args:
        bold_files: Paths or nibabel images. Files that share a BIDS `sub-` label are one subject.
        events: One table for all runs, or one for each. By default they are found by their BIDS names.
        confounds: One table for each run, with a row per volume.
        mask: One image for all subjects, or one for each.
        tr: Seconds between volumes. By default it comes from the JSON sidecar, or else the header.
        condition: The column of the events that names the condition.
    """
    subjects = _read_subjects(bold_files, mask)
    owned = {
        position: (subject, image)
        for subject in subjects
        for position, image in zip(subject.positions, subject.images, strict=True)
    }
    owners, images = zip(*(owned[position] for position in sorted(owned)), strict=True)
    runs = Runs(
        [image.values for image in images],
        [bids.events_beside(image.name) for image in images] if events is None else events,
        [_repetition_time(image) for image in images] if tr is None else tr,
        confounds=confounds,
        condition=condition,
        subjects=[owner.label for owner in owners],
        space=[subject.space for subject in subjects],
    )
    runs.inputs = [image.name for image in images]
    return runs


def read_images(files: Any, mask: Any = None) -> Images:
    """Read images with their coordinates in mm. Each subject may have its own grid.

    Args:
        files: Paths or nibabel images. Files that share a BIDS `sub-` label are one subject.
        mask: One image for all subjects, or one for each.
    """
    files = _listed(files)
    subjects = _read_subjects(files, mask)
    values = [[image.values for image in subject.images] for subject in subjects]
    images = Images(values, subjects=[s.label for s in subjects], space=[s.space for s in subjects])
    images.inputs = [name_of(file) for file in files]
    return images


class _SubjectFiles(NamedTuple):
    """A subject's images, cut down to its space, and where each stood in the list of files."""

    label: str
    positions: list[int]
    images: list[Image]
    space: Space


def _read_subjects(files: Any, mask: Any) -> list[_SubjectFiles]:
    files, masks = _listed(files), _listed(mask)
    if not files:
        raise InputError("No files were given.")
    owners = bids.subject_labels([name_of(file) for file in files])
    labels = list(dict.fromkeys(owners))
    if len(masks) not in (0, 1, len(labels)):
        raise InputError(f"Give one mask, or one for each of the {len(labels)} subjects; got {len(masks)}.")
    subjects = []
    for j, label in enumerate(labels):
        positions = [position for position, owner in enumerate(owners) if owner == label]
        images, space = _masked(
            [read_image(files[p]) for p in positions], masks[j % len(masks)] if masks else None
        )
        subjects.append(_SubjectFiles(label, positions, images, space))
    return subjects


def _masked(images: list[Image], mask: Any) -> tuple[list[Image], Space]:
    if mask is None:
        grid, owner = images[0].grid, images[0].name
    else:
        space = read_mask(mask)
        grid, owner = space.grid, f"the mask {name_of(mask)}"
    for image in images:
        require_grid(image, grid, owner)
    if mask is None:
        space = Space(grid, np.flatnonzero(usable([image.values for image in images])))
        if not space.n_locations:
            raise InputError(f"{owner}: no location is finite and varies from one volume to the next.")
    return [image._replace(values=image.values[:, space.index]) for image in images], space


def _on(space: Space, own: Space, image: Image) -> np.ndarray:
    """The image's values on a space that includes its own, with NaN at the other locations."""
    values = np.full((len(image.values), space.n_locations), np.nan, np.float32)
    values[:, np.searchsorted(space.index, own.index)] = image.values
    return values


def _repetition_time(image: Image) -> float:
    tr = bids.sidecar_tr(image.name) or image.tr
    if tr is None:
        raise InputError(f"{image.name}: neither a sidecar nor the header gives the TR. Give it with --tr.")
    return tr


def _listed(items: Any) -> list:
    if items is None:
        return []
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
