"""Activation maps."""

import copy
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, Self

import numpy as np
import pandas as pd

from voxelzoo.data.base import Data, end_to_end, mapped, positions, space_at, usable
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import PathLike, column, missing, read_table, where
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import chosen


class Maps(Data):
    """Activation maps, at the same locations and with the same design for every subject.

    Args:
        values: (subject, observation, location), or one subject's (observation, location). NaN is missing.
        design: A table with a row per observation, or the design matrix (observation, condition) itself.
        condition: Each observation's condition, or the column of `design` that holds it. By default each
            observation is a condition of its own.
        partition: Each observation's run or half, or the column that holds it. By default there is one.
        subjects: The subjects' labels.
        coordinates: Where the locations are, in mm. (location, axis)
        space: Where the locations are, in place of `coordinates`.

    Attributes:
        values: Each subject's maps, in which a location that is constant counts as missing.
        raw: The same with constant locations as they were, which is right for labels and binary data.
        conditions: The conditions' names, in order of first appearance.
        matrix: The design matrix. (observation, condition)
        partition: Each observation's partition, as text.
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
        space: Space | None = None,
    ) -> None:
        super().__init__()
        blocks, owned = self._group(values, subjects, space if coordinates is None else space_at(coordinates))
        shapes = [(sum(len(blocks[index]) for index in own), blocks[own[0]].shape[1]) for own in owned]
        for label, shape in zip(self.subjects, shapes, strict=True):
            if shape != shapes[0]:
                raise InputError(
                    f"Subject {label} has {shape[0]} maps of {shape[1]} locations, but subject "
                    f"{self.subjects[0]} has {shapes[0][0]} maps of {shapes[0][1]}."
                )
        self.raw = end_to_end(blocks, owned)
        named = self._read_design(design, condition, partition, shapes[0][0])
        if not named.all():
            self.raw = mapped(itemgetter(named), self.raw)
        self.values = mapped(_without_constant, self.raw)
        self._complete = dict(
            zip(self.subjects, workers().map(_count_complete, self.raw, self.subjects), strict=True)
        )
        total = len(owned) * shapes[0][1]
        if lacking := total - sum(self._complete.values()):
            self.notes.append(
                f"{lacking} of the subjects' {total} locations are constant, or missing in a map."
            )

    def _read_design(self, design: Any, condition: Any, partition: Any, n_maps: int) -> np.ndarray:
        """Set the conditions, matrix and partition. Gives which maps have a condition."""
        table = None
        if isinstance(design, PathLike | pd.DataFrame | dict):
            condition = "condition" if condition is None else condition
            table = read_table(
                design, "The design", [name for name in (condition, partition) if isinstance(name, str)]
            )
        names = _per_map(table, condition, "condition", np.arange(1, n_maps + 1))
        parts, named = _per_map(table, partition, "partition", np.ones(n_maps, int)), ~missing(names)
        for row in np.flatnonzero(missing(parts) & named)[:1]:
            raise InputError(
                f"{f'Map {row + 1}' if table is None else where(table, row)}: the partition is missing."
            )
        if not named.any():
            raise InputError("No map has a condition.")
        if not named.all():
            self.note(f"Skipped {(~named).sum()} maps without a condition.")
        self.partition = parts.to_numpy(str)[named]
        if design is None or table is not None:
            codes, conditions = pd.factorize(names.to_numpy(str)[named])
            self.conditions, self.matrix = list(map(str, conditions)), np.eye(len(conditions))[codes]
        else:
            self.matrix = _design_matrix(design, n_maps)[named]
            self.conditions = [str(number + 1) for number in range(self.matrix.shape[1])]
        return named

    def facts(self, j: int) -> dict[str, Any]:
        complete = self._complete[self.subjects[j]]
        return {"maps": len(self.matrix), "partitions": len(set(self.partition)), "complete": complete}

    def select(self, subjects: Sequence | None = None, partitions: Sequence | None = None) -> Self:
        """The maps of some subjects and partitions, both given by their labels."""
        some, people = copy.copy(self), positions(self.subjects, subjects, "subject")
        known = list(dict.fromkeys(self.partition.tolist()))
        rows = np.isin(self.partition, [known[index] for index in positions(known, partitions, "partition")])
        some.subjects, some.spaces = [self.subjects[j] for j in people], [self.spaces[j] for j in people]
        some.raw = mapped(itemgetter(rows), chosen(self.raw, people))
        some.values = mapped(itemgetter(rows), chosen(self.values, people))
        some.matrix, some.partition, some.notes = self.matrix[rows], self.partition[rows], list(self.notes)
        return some


def _without_constant(values: np.ndarray) -> np.ndarray:
    constant = ~usable([values]) & ~np.isnan(values).all(0)
    return np.where(constant, np.nan, values) if constant.any() else values


def _count_complete(values: np.ndarray, subject: str) -> int:
    finite = np.isfinite(values)
    varies = usable([values]) if len(values) > 1 else finite[0]
    if not finite.any() or np.ptp(values[finite]) == 0:
        raise InputError(f"Subject {subject}: no location is finite and varies from map to map.")
    return int((finite.all(0) & varies).sum())


def _per_map(table: pd.DataFrame | None, given: Any, what: str, default: np.ndarray) -> pd.Series:
    source, labels = f"`{what}`", default if given is None else given
    if isinstance(given, str):
        if table is None:
            raise InputError(f"The {what} column {given!r} needs a design table (--design).")
        source, labels = table.attrs["source"], column(table, given, f"--{what}")
    if np.shape(labels) != default.shape:
        raise InputError(f"{source} has {np.size(labels)} rows, but each subject has {len(default)} maps.")
    return pd.Series(np.asarray(labels).tolist(), dtype=object)


def _design_matrix(design: Any, n_maps: int) -> np.ndarray:
    try:
        matrix = np.asarray(design, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The design must be a table or a matrix of numbers. Names go in `condition`."
        ) from error
    if matrix.ndim != 2 or len(matrix) != n_maps or not np.isfinite(matrix).all():
        raise InputError(f"The design matrix must be finite with {n_maps} rows, got shape {matrix.shape}.")
    return matrix
