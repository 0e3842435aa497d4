"""The one table reader, and the one table writer."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from voxelzoo.models.checks import InputError

PathLike = str | os.PathLike


def existing(path: PathLike) -> Path:
    """`path`, which must be a file."""
    if not Path(path).is_file():
        raise InputError(
            f"{path}: {'this is a folder, not a file' if Path(path).is_dir() else 'no such file'}."
        )
    return Path(path)


def read_table(source: PathLike | pd.DataFrame, name: str = "The table") -> pd.DataFrame:
    """A table from a file, with every cell as text. `attrs["source"]` names it for messages.

    A file whose first row is all numbers has no header, and gets numbered columns.
    """
    if isinstance(source, pd.DataFrame):
        table = source.copy()
        table.attrs.setdefault("source", name)
        return table
    try:
        text = existing(source).read_text(encoding="utf-8-sig")
        separator = next((mark for mark in "\t," if mark in text.partition("\n")[0]), r"\s+")
        table = pd.read_csv(source, sep=separator, dtype=str, header=None, keep_default_na=False)
    except (UnicodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(f"{source}: cannot be read as a table ({str(error).strip()}).") from error
    if pd.to_numeric(table.iloc[0], errors="coerce").isna().any():
        table = table.iloc[1:].set_axis(table.iloc[0].str.strip().tolist(), axis=1).reset_index(drop=True)
    table.attrs["source"] = str(source)
    return table


def column(table: pd.DataFrame, name: str, option: str | None = None) -> pd.Series:
    """A column that must exist. `option` is how the user would choose another."""
    if name not in table.columns:
        remedy = f" Choose one with {option}." if option else ""
        found = ", ".join(map(str, table.columns))
        raise InputError(f"{table.attrs['source']}: no column {name!r}. Its columns are: {found}.{remedy}")
    return table[name]


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column that must hold finite numbers."""
    cells = column(table, name)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"{table.attrs['source']}, row {row + 1}: {name} is {cells.iloc[row]!r}, not a number."
        )
    return values


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write tab-separated UTF-8."""
    table.to_csv(path, sep="\t", index=False, float_format="%.10g", lineterminator="\n")
