"""Tables of regional series: a row for each volume or map, and a column for each region."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from voxelzoo.files.tables import numbers, read_table
from voxelzoo.models.checks import InputError

ENDINGS = (".tsv", ".csv", ".txt", ".1d", ".xlsx")

_COUNTERS = {"time", "t", "tr", "volume", "frame", "index", "timepoint", "unnamed: 0", "file", "sub-brick"}


class Regions(NamedTuple):
    """The values (volume, region), and the regions' names if the table has a header."""

    dataobj: np.ndarray
    names: list[str] | None


def read_regions(source: Path | pd.DataFrame) -> Regions:
    """Read a table. A column that counts the rows is left out, and `n/a` is missing."""
    table = read_table(source, "The table of regions")
    table = table.loc[:, [str(name).lower() not in _COUNTERS for name in table.columns]]
    if not table.size:
        raise InputError(f"{table.attrs['source']}: expected a row per volume and a column per region.")
    for name in table.columns[table.columns.duplicated()][:1]:
        raise InputError(
            f"{table.attrs['source']}: several regions are named {name!r}. Give each its own name."
        )
    try:
        values = table.replace("n/a", "nan").to_numpy().astype(np.float32)
    except (TypeError, ValueError):
        values = np.column_stack([numbers(table, name, optional=True) for name in table.columns])
    if any(isinstance(name, str) for name in table.columns):
        return Regions(values, list(map(str, table.columns)))
    if _is_numbering(values[0]) and (values[1:] != values[1:].round()).any():
        return Regions(values[1:], [str(int(label)) for label in values[0]])
    return Regions(values, None)


def _is_numbering(row: np.ndarray) -> bool:
    return len(row) > 2 and bool((row == row.round()).all() and row[0] >= 0 and (np.diff(row) > 0).all())
