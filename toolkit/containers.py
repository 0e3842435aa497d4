"""The three kinds of data: activation maps, BOLD runs and plain images.

Arrays are observations by locations. Shapes are checked here, once.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import PathLike, column, numbers, read_table
from voxelzoo.models.checks import InputError, InputWarning, require_positive


def usable(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Which locations have at least two different finite values, over blocks of (observation, location)."""
    finite = [np.isfinite(block) for block in blocks]
    high = np.max([np.max(b, 0, where=f, initial=-np.inf) for b, f in zip(blocks, finite, strict=True)], 0)
    low = np.min([np.min(b, 0, where=f, initial=np.inf) for b, f in zip(blocks, finite, strict=True)], 0)
    return high > low


class Data:
    """What the containers share.

    Attributes:
        subjects: The subjects' labels.
        spaces: Where each subject's locations are.
        inputs: The files that were read.
        notes: What was left out or looked wrong. A fit keeps them as its warnings.
    """

    subjects: list[str]
    spaces: list[Space]

    def __init__(self) -> None:
        self.inputs: list[str] = []
        self.notes: list[str] = []

    def note(self, message: str) -> None:
        """Warn now, and remember the warning."""
        self.notes.append(message)
        warnings.warn(message, InputWarning, stacklevel=3)

    def _group(
        self, values: Any, subjects: Sequence | None, space: Any
    ) -> tuple[list[np.ndarray], list[list[int]]]:
        """Set subjects and spaces. Gives all blocks of values, and the indices of each subject's."""
        items = [values] if _is_matrix(values) else list(values)
        labels = (
            [f"{j + 1:02d}" for j in range(len(items))]
            if subjects is None
            else [*map(str, np.atleast_1d(subjects))]
        )
        if not items or len(labels) != len(items):
            raise InputError(f"Got values for {len(items)} subjects, and {len(labels)} subject labels.")
        blocks: list[np.ndarray] = []
        owned: dict[str, list[int]] = {}
        for label, item in zip(labels, items, strict=True):
            for block in item if isinstance(item, list | tuple) and not _is_matrix(item) else [item]:
                owned.setdefault(label, []).append(len(blocks))
                blocks.append(_matrix(block, label))
        self.subjects = list(owned)
        widths = [blocks[own[0]].shape[1] for own in owned.values()]
        spaces = _for_each(space, len(owned), "spaces", "subjects")
        self.spaces = [given or Space.of_points(width) for given, width in zip(spaces, widths, strict=True)]
        for (label, own), own_space in zip(owned.items(), self.spaces, strict=True):
            for width in {blocks[index].shape[1] for index in own} - {own_space.n_locations}:
                raise InputError(f"Subject {label}: expected {own_space.n_locations} locations, got {width}.")
        return blocks, list(owned.values())

    def __repr__(self) -> str:
        sizes = sorted({space.n_locations for space in self.spaces})
        locations = str(sizes[0]) if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        return f"<{type(self).__name__}: {len(self.subjects)} subjects, {locations} locations>"


class Maps(Data):
    """Activation maps, at the same locations and with the same design for every subject.

    Args:
        values: (subject, observation, location), or one subject's (observation, location). NaN is missing,
            and so is a location that is constant in a subject.
        design: A table with a row per observation, or the design matrix (observation, condition) itself.
        condition: Each observation's condition, or the column of `design` that holds it. By default each
            observation is a condition of its own.
        partition: Each observation's run or half, or the column that holds it. By default there is one.
        subjects: The subjects' labels.
        space: Where the locations are.

    Attributes:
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
        space: Space | None = None,
    ) -> None:
        super().__init__()
        blocks, owned = self._group(values, subjects, space)
        self.values = [np.concatenate([blocks[index] for index in own]) for own in owned]
        for label, own in zip(self.subjects, self.values, strict=True):
            if own.shape != self.values[0].shape:
                raise InputError(
                    f"Subject {label} has {own.shape[0]} maps of {own.shape[1]} locations, but subject "
                    f"{self.subjects[0]} has {self.values[0].shape[0]} maps of {self.values[0].shape[1]}."
                )
            own[:, ~usable([own])] = np.nan
            if np.isnan(own).all():
                raise InputError(f"Subject {label}: no location is finite and varies from map to map.")
        self._read_design(design, condition, partition)
        if missing := sum(int((~np.isfinite(own)).any(0).sum()) for own in self.values):
            total = len(self.values) * self.values[0].shape[1]
            self.notes.append(f"{missing} of the subjects' {total} locations lack data in some or all maps.")

    def _read_design(self, design: Any, condition: Any, partition: Any) -> None:
        n_maps = len(self.values[0])
        table = read_table(design, "The design") if isinstance(design, PathLike | pd.DataFrame) else None
        if table is not None and condition is None:
            condition = "condition"
        self.partition = _per_map(table, partition, "partition", np.ones(n_maps, int))
        if design is None or table is not None:
            codes, names = pd.factorize(_per_map(table, condition, "condition", np.arange(1, n_maps + 1)))
            self.conditions, self.matrix = list(map(str, names)), np.eye(len(names))[codes]
            return
        self.matrix = np.asarray(design, float)
        if self.matrix.ndim != 2 or len(self.matrix) != n_maps or not np.isfinite(self.matrix).all():
            raise InputError(
                f"The design matrix must be finite with {n_maps} rows, got shape {self.matrix.shape}."
            )
        self.conditions = [str(number + 1) for number in range(self.matrix.shape[1])]

    def select(self, subjects: Sequence | None = None, partitions: Sequence | None = None) -> Self:
        """The maps of some subjects and partitions, both given by their labels."""
        chosen = copy.copy(self)
        people = _positions(self.subjects, subjects, "subject")
        known = list(dict.fromkeys(self.partition.tolist()))
        rows = np.isin(self.partition, [known[index] for index in _positions(known, partitions, "partition")])
        chosen.subjects, chosen.spaces = [self.subjects[j] for j in people], [self.spaces[j] for j in people]
        chosen.values = [self.values[j][rows] for j in people]
        chosen.matrix, chosen.partition, chosen.notes = (
            self.matrix[rows],
            self.partition[rows],
            list(self.notes),
        )
        return chosen


@dataclass(frozen=True)
class Run:
    """One run.

    Attributes:
        read: Gives the values. It may go to the run's file each time.
        events: With the columns `onset`, `duration` and `condition`.
        confounds: (volume, column)
        session: The label of the scanning session.
    """

    read: Callable[[], np.ndarray]
    n_volumes: int
    events: pd.DataFrame
    tr: float
    confounds: np.ndarray
    session: str = "1"

    @property
    def values(self) -> np.ndarray:
        """The time series (volume, location). Ask once, and let go of it before the next run's."""
        return self.read()


class Runs(Data):
    """BOLD time series with their events. Subjects may differ in locations, run lengths and TR.

    Args:
        values: One run (volume, location), or a list with an item per subject: a run, or a list of runs.
        events: A table with `onset`, `duration` and a condition column: one for all runs, or one for each.
        tr: Seconds between volumes: one for all runs, or one for each.
        confounds: For each run, an array or table with a row per volume.
        condition: The column of the events that names the condition.
        subjects: A label for each item of `values`. Items with the same label are one subject.
        sessions: The label of each run's scanning session. By default there is one.
        space: Where the locations are: one for all subjects, or one for each.

    Attributes:
        runs: Each subject's runs.
        conditions: The names of all conditions, sorted.
    """

    def __init__(
        self,
        values: Any,
        events: Any,
        tr: Any,
        *,
        confounds: Any = None,
        condition: str = "trial_type",
        subjects: Sequence | None = None,
        sessions: Sequence | None = None,
        space: Any = None,
    ) -> None:
        super().__init__()
        blocks, owned = self._group(values, subjects, space)
        each = zip(
            blocks,
            _for_each(events, len(blocks), "events tables", "runs"),
            _for_each(tr, len(blocks), "TRs", "runs"),
            _for_each(confounds, len(blocks), "confounds tables", "runs"),
            _for_each("1" if sessions is None else sessions, len(blocks), "session labels", "runs"),
            strict=True,
        )
        runs = [self._run(index + 1, *items, condition=condition) for index, items in enumerate(each)]
        self.runs = [[runs[index] for index in own] for own in owned]
        self.conditions = sorted({name for run in runs for name in run.events["condition"]})
        if not self.conditions:
            raise InputError("The events tables hold no events.")

    def _run(
        self,
        number: int,
        values: np.ndarray,
        events: Any,
        tr: Any,
        confounds: Any,
        session: Any,
        condition: str,
    ) -> Run:
        require_positive("The TR", tr)
        if len(values) < 3:
            raise InputError(f"Run {number} has {len(values)} volume(s), so it is not a time series.")
        table = read_table(events, f"The events of run {number}")
        names = column(table, condition, "--condition").astype(str)
        timing = {name: numbers(table, name) for name in ("onset", "duration")}
        if (timing["duration"] < 0).any():
            raise InputError(f"{table.attrs['source']}: a duration is negative.")
        named = (names != "n/a").to_numpy() & names.notna().to_numpy()
        if not named.all():
            self.note(f"{table.attrs['source']}: skipped {(~named).sum()} rows without a condition.")
        events = pd.DataFrame(timing | {"condition": names.to_numpy()})[named]
        confounds = _confounds(confounds, len(values), number)
        return Run(partial(np.asarray, values), len(values), events, float(tr), confounds, str(session))


class Images(Data):
    """Brain images with the coordinates of their locations.

    Args:
        values: One subject's images (image, location), or a list with an item per subject: its images, or
            a list of runs of them.
        coordinates: (location, axis) in mm: one array for all subjects, or one for each.
        subjects: The subjects' labels.
        space: Where the locations are, in place of `coordinates`.

    Attributes:
        values: Each subject's images, with its runs joined.
        run_lengths: The number of images in each run of each subject.
    """

    def __init__(
        self, values: Any, coordinates: Any = None, *, subjects: Sequence | None = None, space: Any = None
    ) -> None:
        super().__init__()
        if coordinates is not None:
            space = (
                _points(coordinates) if _is_matrix(coordinates) else [_points(each) for each in coordinates]
            )
        blocks, owned = self._group(values, subjects, space)
        self.values = [np.concatenate([blocks[index] for index in own]) for own in owned]
        self.run_lengths = [[len(blocks[index]) for index in own] for own in owned]
        for label, own in zip(self.subjects, self.spaces, strict=True):
            if own.coordinates is None:
                raise InputError(
                    f"Subject {label}: the locations have no coordinates, and sources need them."
                )


def _is_matrix(values: Any) -> bool:
    """Whether `values` has at most two levels."""
    depth = 0
    while isinstance(values, list | tuple) and values:
        depth, values = depth + 1, values[0]
    return depth + np.ndim(values) <= 2


def _matrix(values: Any, subject: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        array = array if array.dtype in (np.float32, np.float64) else array.astype(np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"Subject {subject}: the values are not an array of numbers ({error}).") from error
    if array.ndim != 2 or not array.size:
        raise InputError(f"Subject {subject}: expected observations by locations, got shape {array.shape}.")
    return array


def _points(coordinates: Any) -> Space:
    points = np.array(coordinates, float)
    if points.ndim != 2 or not np.isfinite(points).all():
        raise InputError(f"Coordinates must be finite, and locations by axes; got shape {points.shape}.")
    return Space.of_points(len(points), points)


def _for_each(given: Any, count: int, what: str, owners: str) -> list:
    """One item for each owner, from one for all, or from a list that may be nested."""
    items = _flat(given)
    if len(items) not in (1, count):
        raise InputError(f"Got {len(items)} {what} for {count} {owners}.")
    return items * (count // len(items))


def _flat(given: Any) -> list:
    return [leaf for item in given for leaf in _flat(item)] if isinstance(given, list | tuple) else [given]


def _per_map(table: pd.DataFrame | None, given: Any, what: str, default: np.ndarray) -> np.ndarray:
    if isinstance(given, str) and table is None:
        raise InputError(f"The {what} column {given!r} needs a design table (--design).")
    labels = (
        column(table, given, f"--{what}") if isinstance(given, str) else default if given is None else given
    )
    if np.shape(labels) != default.shape:
        source = table.attrs["source"] if table is not None and isinstance(given, str) else f"`{what}`"
        raise InputError(f"{source} has {np.size(labels)} rows, but each subject has {len(default)} maps.")
    return np.asarray(labels).astype(str)


def _positions(known: list[str], wanted: Any, what: str) -> list[int]:
    labels = known if wanted is None else [str(label) for label in np.atleast_1d(wanted)]
    if not labels or not set(labels) <= set(known):
        raise InputError(f"Choose each {what} from {', '.join(known)}; got {', '.join(labels) or 'none'}.")
    return [known.index(label) for label in labels]


def _confounds(given: Any, n_volumes: int, number: int) -> np.ndarray:
    if given is None:
        return np.empty((n_volumes, 0))
    table = read_table(
        given if isinstance(given, PathLike) else pd.DataFrame(given), f"The confounds of run {number}"
    )
    if len(table) != n_volumes:
        raise InputError(
            f"{table.attrs['source']} has {len(table)} rows, but the run has {n_volumes} volumes."
        )
    return np.column_stack([numbers(table, name) for name in table.columns])
