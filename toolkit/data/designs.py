"""What each map measures, and one design that holds the maps of every subject."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voxelzoo.data.base import is_matrix
from voxelzoo.files.tables import Table, column, is_nested, is_table, missing, read_table, where
from voxelzoo.models.checks import InputError


class Row(NamedTuple):
    """A row of a design.

    Attributes:
        measures: A condition's name, or a row of a design matrix.
        repeat: How many earlier maps of the subject measure the same in this partition.
    """

    partition: str
    measures: str | tuple[float, ...]
    repeat: int


def own_rows(design: Any, condition: Any, partition: Any, n_maps: dict[str, int]) -> list[list[Row | None]]:
    """The row of each map of each subject. A map without a condition has none.

    `design`, `condition` and `partition` are each for all subjects, or a list with an item for each.
    """
    given = {"designs": design, "lists of conditions": condition, "lists of partitions": partition}
    apart = [is_list_of_designs(design), is_nested(condition), is_nested(partition)]
    if not any(apart[:2]):
        (first, n), *others = n_maps.items()
        for label, other in ((label, other) for label, other in others if other != n):
            raise InputError(
                f"Subject {label} has {other} maps, but subject {first} has {n}. "
                "Give each subject its own design (--design), so that its maps can be told apart."
            )
    if not any(apart):
        return [_rows(design, condition, partition, n, "each subject")] * len(n_maps)
    for (what, items), own in zip(given.items(), apart, strict=True):
        if own and len(items) != len(n_maps):
            raise InputError(f"Got {len(items)} {what} for {len(n_maps)} subjects.")
    each = (items if own else [items] * len(n_maps) for items, own in zip(given.values(), apart, strict=True))
    return [
        _rows(table, names, parts, n, f"subject {label}")
        for (label, n), table, names, parts in zip(n_maps.items(), *each, strict=True)
    ]


def design_matrix(rows: Sequence[Row]) -> tuple[list[str], np.ndarray]:
    """The conditions in order of first appearance, and the matrix (row, condition)."""
    if all(isinstance(row.measures, str) for row in rows):
        codes, names = pd.factorize(np.array([row.measures for row in rows], object))
        return list(names), (codes[:, None] == np.arange(len(names))).astype(float)
    if len({np.shape(row.measures) for row in rows}) > 1:
        raise InputError("The subjects' design matrices must have the same columns.")
    matrix = np.array([row.measures for row in rows])
    return _numbered(matrix.shape[1]), matrix


def match_by_order(fitted: Sequence[str], new: Sequence[str]) -> bool:
    """Whether a fit's conditions have only numbers and as many new ones have names, so that order decides."""
    return list(fitted) == _numbered(len(new)) and set(fitted).isdisjoint(new)


def is_list_of_designs(design: Any) -> bool:
    """Whether there is a table or a matrix for each subject."""
    if isinstance(design, np.ndarray):
        return design.ndim == 3
    if not isinstance(design, list | tuple) or not design:
        return False
    return all(map(is_table, design)) or not is_matrix(design)


def _numbered(n_conditions: int) -> list[str]:
    return [str(number + 1) for number in range(n_conditions)]


def _rows(design: Any, condition: Any, partition: Any, n_maps: int, owner: str) -> list[Row | None]:
    table = None
    if isinstance(design, Table):
        condition = "condition" if condition is None else condition
        table = read_table(design, "The design", [n for n in (condition, partition) if isinstance(n, str)])
    names = _per_map(table, condition, "condition", np.arange(1, n_maps + 1), owner)
    parts, named = _per_map(table, partition, "partition", np.ones(n_maps, int), owner), ~missing(names)
    for row in np.flatnonzero(missing(parts) & named)[:1]:
        place = f"Map {row + 1}" if table is None else where(table, row)
        raise InputError(f"{place}: the partition is missing.")
    if not named.any():
        raise InputError(f"No map of {owner} has a condition.")
    measures: Iterable[Any] = (
        map(str, names) if design is None or table is not None else map(tuple, _matrix(design, n_maps))
    )
    seen: Counter = Counter()
    rows: list[Row | None] = []
    for key, has_name in zip(zip(map(str, parts), measures, strict=True), named, strict=True):
        rows.append(Row(*key, seen[key]) if has_name else None)
        seen[key] += int(has_name)
    return rows


def _per_map(table: pd.DataFrame | None, given: Any, what: str, default: np.ndarray, owner: str) -> pd.Series:
    source, labels = f"`{what}`", default if given is None else given
    if isinstance(given, str):
        if table is None:
            raise InputError(f"The {what} column {given!r} needs a design table (--design).")
        source, labels = table.attrs["source"], column(table, given, f"--{what}")
    if np.shape(labels) != default.shape:
        raise InputError(f"{source} has {np.size(labels)} rows, but {owner} has {len(default)} maps.")
    return pd.Series(np.asarray(labels).tolist(), dtype=object)


def _matrix(design: Any, n_maps: int) -> list[list[float]]:
    try:
        matrix = np.asarray(design, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The design must be a table or a matrix of numbers. Names go in `condition`."
        ) from error
    if matrix.ndim != 2 or len(matrix) != n_maps or not np.isfinite(matrix).all():
        raise InputError(f"The design matrix must be finite with {n_maps} rows, got shape {matrix.shape}.")
    return matrix.tolist()
