"""Activation maps."""

import copy
from collections.abc import Sequence
from functools import partial
from itertools import compress
from operator import itemgetter
from typing import Any, Self

import numpy as np

from voxelzoo.data.base import Data, end_to_end, mapped, positions, space_at, usable
from voxelzoo.data.designs import Row, design_matrix, own_rows
from voxelzoo.data.zeros import Fillers, find_fillers
from voxelzoo.files.spaces import Space, require_same_grid, same_columns
from voxelzoo.files.tables import listed, lookalikes
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import chosen


class Maps(Data):
    """Activation maps. Each subject may have its own design, and for functional systems its own locations.

    `design`, `condition`, `partition`, `coordinates` and `space` take one value for all subjects, or a list
    with one for each. Maps are lined up by partition and condition in one design, which has every subject's
    rows. A row that a subject lacks is NaN for it.

    Args:
        values: (subject, observation, location), or one subject's (observation, location). NaN is missing.
        design: A table with a row per observation, or the design matrix (observation, condition) itself.
        condition: Each observation's condition, or the column of `design` that holds it. By default each
            observation is a condition of its own.
        partition: Each observation's run or half, or the column that holds it. By default there is one.
        subjects: The subjects' labels.
        coordinates: Where the locations are, in mm. (location, axis)
        space: Where the locations are, in place of `coordinates`.
        keep_zeros: Whether every 0 is a value. By default those that fill a map, a slice or a location's
            whole partition stand for no data.

    Attributes:
        values: Each subject's maps, in which a location that is constant counts as missing.
        raw: The same with constant locations as they were, which is right for labels and binary data.
        conditions: The conditions' names, in order of first appearance.
        matrix: The design matrix. (observation, condition)
        partition: Each observation's partition, as text.
        present: Which observations each subject has. (subject, observation)
    """

    def __init__(
        self,
        values: Any,
        design: Any = None,
        condition: Any = None,
        partition: Any = None,
        *,
        subjects: Sequence | None = None,
        coordinates: Any = None,
        space: Any = None,
        keep_zeros: bool = False,
    ) -> None:
        super().__init__()
        blocks, owned = self._group(values, subjects, space if coordinates is None else space_at(coordinates))
        n_maps = [sum(len(blocks[index]) for index in own) for own in owned]
        own = own_rows(design, condition, partition, dict(zip(self.subjects, n_maps, strict=True)))
        rows = list(dict.fromkeys(row for each in own for row in each if row))
        self.conditions, self.matrix = design_matrix(rows)
        self.partition = np.array([row.partition for row in rows])
        sources = [_sources(each, rows) for each in own]
        self.present = np.array(sources) >= 0
        self.raw = end_to_end(blocks, owned)
        if any(each != rows for each in own):
            self.raw = mapped(_arranged, self.raw, sources)
        self._survey(keep_zeros)
        self.values = mapped(_without_constant, self.raw)
        self._note_gaps(max(each.count(None) for each in own))
        if doubt := lookalikes(self.conditions):
            self.note(doubt)

    def _survey(self, keep_zeros: bool) -> None:
        """Count each subject's complete locations, once zeros that stand for no data are made missing."""
        survey = partial(_survey, keep_zeros, self.partition)
        found = list(workers().map(survey, self.raw, list(self.present), self.subjects, self.spaces))
        fillers = [own for _, own in found]
        baseline = np.all([own.maps for own in fillers], 0) & (len(fillers) > 1)
        if baseline.any():
            self.note(f"{self._called(baseline)}: 0 everywhere in every subject, and so taken as a baseline.")
        fillers = [own._replace(maps=own.maps & ~baseline) for own in fillers]
        for label, own in zip(self.subjects, fillers, strict=True):
            if own.maps.any():
                self.note(
                    f"Subject {label}: {own.maps.sum()} maps are 0 everywhere, and count as missing "
                    f"({self._called(own.maps)})."
                )
            if own.n_values():
                self.note(
                    f"Subject {label}: {own.n_values()} zeros fill a slice or a whole run, and count as "
                    "missing."
                )
        counts = [count for count, _ in found]
        if any(own.maps.any() or own.n_values() for own in fillers):
            self.present = self.present & ~np.array([own.maps for own in fillers])
            self.raw = mapped(_without_fillers, self.raw, fillers)
            counts = list(workers().map(_count_complete, self.raw, list(self.present), self.subjects))
        self._complete = dict(zip(self.subjects, counts, strict=True))

    def _called(self, rows: np.ndarray) -> str:
        return "condition " + listed(compress(self.conditions, self.matrix[rows].any(0)))

    def _note_gaps(self, unnamed: int) -> None:
        if unnamed:
            self.note(f"Skipped {unnamed} maps without a condition.")
        measured = self.present @ (self.matrix != 0)
        gaps = [
            f"subject {label} lacks {listed(compress(self.conditions, ~has))}"
            for label, has in zip(self.subjects, measured, strict=True)
            if (measured.any(0) & ~has).any()
        ]
        if gaps:
            self.note(f"Some conditions count as missing: {listed(gaps, '; ')}.")
        total = sum(space.n_locations for space in self.spaces)
        if lacking := total - sum(self._complete.values()):
            self.notes.append(
                f"{lacking} of the subjects' {total} locations are constant, or missing in a map."
            )

    def shared_space(self) -> Space:
        """The locations, which must be the same for every subject."""
        first, space = f"subject {self.subjects[0]}", self.spaces[0]
        for label, own in zip(self.subjects, self.spaces, strict=True):
            if not (same_columns(own, space) or own.matches(space)):
                require_same_grid(own, f"Subject {label}", space, first)
                raise InputError(f"Subject {label} has other locations than {first}. Use one mask for all.")
        return space

    def facts(self, j: int) -> dict[str, Any]:
        return {
            "maps": int(self.present[j].sum()),
            "partitions": len(set(self.partition[self.present[j]])),
            "complete": self._complete[self.subjects[j]],
        }

    def select(self, subjects: Sequence | None = None, partitions: Sequence | None = None) -> Self:
        """The maps of some subjects and partitions, both given by their labels."""
        some, people = copy.copy(self), positions(self.subjects, subjects, "subject")
        known = partitions_of(self)
        rows = np.isin(self.partition, [known[index] for index in positions(known, partitions, "partition")])
        some.subjects, some.spaces = [self.subjects[j] for j in people], [self.spaces[j] for j in people]
        some.raw = mapped(itemgetter(rows), chosen(self.raw, people))
        some.values = mapped(itemgetter(rows), chosen(self.values, people))
        some.matrix, some.partition, some.notes = self.matrix[rows], self.partition[rows], list(self.notes)
        some.present = self.present[people][:, rows]
        if table := self.provenance.get("inventory"):
            parts = {None, *some.partition}
            cells = zip(table["skipped"], table["subject"], table["partition"], strict=True)
            reasons = [
                why or (None if who in some.subjects and part in parts else "not selected")
                for why, who, part in cells
            ]
            some.provenance = self.provenance | {"inventory": table | {"skipped": reasons}}
        return some


def partitions_of(maps: Maps) -> list[str]:
    """The partitions' labels, in order of first appearance."""
    return list(dict.fromkeys(maps.partition.tolist()))


def _sources(own: list[Row | None], rows: list[Row]) -> np.ndarray:
    """Which of a subject's maps belongs in each row of the design, or −1."""
    position = {row: index for index, row in enumerate(own)}
    return np.array([position.get(row, -1) for row in rows])


def _arranged(values: np.ndarray, sources: np.ndarray) -> np.ndarray:
    arranged = values[sources]
    arranged[sources < 0] = np.nan
    return arranged


def _without_constant(values: np.ndarray) -> np.ndarray:
    constant = ~usable([values]) & ~np.isnan(values).all(0)
    return np.where(constant, np.nan, values) if constant.any() else values


def _without_fillers(values: np.ndarray, fillers: Fillers) -> np.ndarray:
    return fillers.removed(values)


def _survey(
    keep_zeros: bool,
    partition: np.ndarray,
    values: np.ndarray,
    present: np.ndarray,
    subject: str,
    space: Space,
) -> tuple[int, Fillers]:
    fillers = Fillers.none(len(values)) if keep_zeros else find_fillers(values, partition, space)
    return _count_complete(values, present, subject), fillers


def _count_complete(values: np.ndarray, present: np.ndarray, subject: str) -> int:
    values = values if present.all() else values[present]
    finite = np.isfinite(values)
    varies = usable([values]) if len(values) > 1 else finite[0]
    if not finite.any() or np.ptp(values[finite]) == 0:
        raise InputError(f"Subject {subject}: no location is finite and varies from map to map.")
    return int((finite.all(0) & varies).sum())
