"""Brain images with coordinates."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from voxelzoo.data.base import Data, end_to_end, for_each, mapped, positions, space_at
from voxelzoo.data.runs import motion_facts, plausible_tr
from voxelzoo.files.confounds import read_confounds
from voxelzoo.files.tables import PathLike, column, is_nested, missing, read_table
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import chosen


class Images(Data):
    """Brain images with the coordinates of their locations.

    Args:
        values: One subject's images (image, location), or a list with an item per subject: its images, or
            a list of runs of them.
        coordinates: (location, axis) in mm: one array for all subjects, or one for each.
        subjects: The subjects' labels.
        space: Where the locations are, in place of `coordinates`.
        conditions: Each image's condition, or None: for all subjects, or a list for each. It may be a table
            with a `condition` column.
        confounds: An array or table with a row per image, for each run.
        confound_columns: The confounds to use, with wildcards. By default all, except from an fMRIPrep table.
        tr: Seconds between images, for all runs or for each. None means that they are not a time series.

    Attributes:
        values: Each subject's images, with its runs joined.
        run_lengths: The number of images in each run of each subject.
        conditions: For each subject, a name or None for each image. None if no conditions were given.
        confounds: For each subject, an array (image, column) for each run. None if none were given.
        tr: For each subject, the TR or None for each run.
        volumes: For each subject, each image's number within its run, from 0. A selection leaves gaps.
    """

    def __init__(
        self,
        values: Any,
        coordinates: Any = None,
        *,
        subjects: Sequence | None = None,
        space: Any = None,
        conditions: Any = None,
        confounds: Any = None,
        confound_columns: Sequence[str] | None = None,
        tr: Any = None,
    ) -> None:
        super().__init__()
        blocks, owned = self._group(values, subjects, space if coordinates is None else space_at(coordinates))
        self.values = end_to_end(blocks, owned)
        self.run_lengths = [[len(blocks[index]) for index in own] for own in owned]
        self.volumes = [np.concatenate([np.arange(n) for n in own]) for own in self.run_lengths]
        self.conditions = None if conditions is None else self._labelled(conditions)
        steps = [
            step if step is None else plausible_tr(step) for step in for_each(tr, len(blocks), "TRs", "runs")
        ]
        self.tr = [[steps[index] for index in own] for own in owned]
        self.confounds: list[list[np.ndarray]] | None = None
        sources = for_each(confounds, len(blocks), "confounds tables", "runs")
        self._motion: dict[str, dict[str, float]] = {}
        if any(source is not None for source in sources):
            tables = [
                read_confounds(source, f"The confounds of run {number}", len(block), confound_columns)
                for number, (source, block) in enumerate(zip(sources, blocks, strict=True), 1)
            ]
            self.confounds = [[tables[index].values for index in own] for own in owned]
            for label, own in zip(self.subjects, owned, strict=True):
                self._motion[label] = motion_facts([tables[index].displacement for index in own])
        for label, located in zip(self.subjects, self.spaces, strict=True):
            if located.coordinates is None:
                raise InputError(
                    f"Subject {label}: the locations have no coordinates, and sources need them. "
                    "Data on vertices needs its surfaces (--mesh)."
                )

    def _labelled(self, conditions: Any) -> list[list[str | None]]:
        if isinstance(conditions, PathLike | pd.DataFrame):
            conditions = column(read_table(conditions, "The conditions", ["condition"]), "condition")
        items = list(conditions)
        each = items if is_nested(items) else [items] * len(self.subjects)
        if len(each) != len(self.subjects):
            raise InputError(f"Got {len(each)} lists of conditions for {len(self.subjects)} subjects.")
        labelled = []
        for subject, own, lengths in zip(self.subjects, each, self.run_lengths, strict=True):
            if len(own) != sum(lengths):
                raise InputError(f"Subject {subject} has {sum(lengths)} images, but {len(own)} conditions.")
            cells = pd.Series(list(own), dtype=object)
            labelled.append(
                [None if gap else str(cell) for cell, gap in zip(cells, missing(cells), strict=True)]
            )
        return labelled

    def select(self, subjects: Sequence | None = None, images: Sequence | None = None) -> Self:
        """Some subjects, by label, and for each of those the indices of some of its images, in order."""
        people, other = positions(self.subjects, subjects, "subject"), copy.copy(self)
        if images is not None and len(images) != len(people):
            raise InputError(f"Got {len(images)} lists of images for {len(people)} subjects.")
        every = [np.arange(len(self.volumes[j])) for j in people]
        rows = every if images is None else [np.unique(a[b]) for a, b in zip(every, images, strict=True)]
        other.values = mapped(partial(np.take, axis=0), chosen(self.values, people), rows)
        other.subjects, other.spaces = [self.subjects[j] for j in people], [self.spaces[j] for j in people]
        other.volumes, other.run_lengths, other.tr, conditions, confounds = [], [], [], [], []
        for j, own in zip(people, rows, strict=True):
            run = np.repeat(np.arange(len(self.run_lengths[j])), self.run_lengths[j])
            runs, lengths = np.unique(run[own], return_counts=True)
            other.volumes.append(self.volumes[j][own])
            other.run_lengths.append(lengths.tolist())
            other.tr.append([self.tr[j][r] for r in runs])
            if self.conditions:
                conditions.append([self.conditions[j][n] for n in own])
            if self.confounds:
                confounds.append([self.confounds[j][r][np.isin(np.flatnonzero(run == r), own)] for r in runs])
        other.conditions, other.confounds = conditions or None, confounds or None
        return other

    def facts(self, j: int) -> dict[str, Any]:
        sizes = {"runs": len(self.run_lengths[j]), "images": sum(self.run_lengths[j])}
        return {**sizes, **self._motion.get(self.subjects[j], {})}
