"""The one table reader, and the one table writer."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.files.layouts import GROUPED, NUMBER, key_of, table_in
from voxelzoo.files.names import distinct
from voxelzoo.models.checks import InputError

PathLike = str | os.PathLike
Table = PathLike | pd.DataFrame | dict

_OWNERS = {
    "subject": ("subject", "participant_id", "participant", "subject_id", "sub"),
    "session": ("session", "session_id", "ses"),
    "run": ("run", "run_id", "run_number"),
}


def existing(path: PathLike) -> Path:
    """`path`, which must be a file that can be read."""
    if not os.access(path, os.F_OK):
        raise InputError(f"{path}: no such file.")
    if Path(path).is_dir():
        raise InputError(f"{path}: this is a folder, not a file.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it.")
    return Path(path)


def is_table(item: Any) -> bool:
    """Whether an item of a list is a table or its path. A word that names no file is a label."""
    word = isinstance(item, str) and not Path(item).suffix and not Path(item).is_file()
    return isinstance(item, Table) and not word


def is_nested(labels: Any) -> bool:
    """Whether labels are given as several lists, one for each subject."""
    return isinstance(labels, list | tuple | np.ndarray) and len(labels) > 0 and np.ndim(labels[0]) > 0


def read_table(
    source: Any, name: str = "The table", wanted: Sequence[str] = (), comments: bool = False
) -> pd.DataFrame:
    """A table from a text file or a workbook, with every cell as text. A DataFrame is copied.

    The header is the first row that has a `wanted` column, or else the first that is as wide as most. If
    that row has as many numbers as the next, there is no header, and the columns are numbered.
    With `comments`, rows that begin with # are skipped.
    `attrs` holds what messages need: the `source`, and for a file the `lines` of its rows.
    """
    if isinstance(source, pd.DataFrame | dict):
        table = pd.DataFrame(source, copy=True)
        table.attrs = {"source": name} | getattr(source, "attrs", {})
        return table
    if not isinstance(source, PathLike):
        raise InputError(f"{name} must be a file or a DataFrame, got {type(source).__name__}.")
    return table_in(existing(source), str(source), wanted, comments)


def column(table: pd.DataFrame, name: Any, option: str | None = None) -> pd.Series:
    """A column that must exist, whatever its case and spacing. `option` is how to choose another."""
    found = [own for own in table.columns if own == name]
    found = found or [own for own in table.columns if key_of(own) == key_of(name)]
    if len(found) != 1:
        problem = f"{len(found)} columns are named" if found else "no column"
        remedy = f" Choose one with {option}." if option else ""
        known = ", ".join(str(own)[:40] for own in table.columns[:40])
        raise InputError(f"{table.attrs['source']}: {problem} {name!r}. Its columns are: {known}.{remedy}")
    return table[found[0]]


def has_column(table: pd.DataFrame, name: str) -> bool:
    """Whether `column` would find the name."""
    return key_of(name) in map(key_of, table.columns)


def rows_of(table: pd.DataFrame, owner: dict[str, str]) -> pd.DataFrame:
    """The rows of one subject, session or run, if the table has a column that holds several."""
    for what, label in owner.items():
        name = next((name for name in _OWNERS[what] if has_column(table, name)), None)
        cells = column(table, name) if name else pd.Series([], dtype=object)
        labels = np.array([_plain_label(cell) for cell in cells], object)
        if len(known := dict.fromkeys(labels[~missing(cells)])) > 1:
            if _plain_label(label) not in known:
                raise InputError(
                    f"{table.attrs['source']} has no rows for {what} {label}. Its {name} column has: "
                    f"{listed(known)}."
                )
            table = table[labels == _plain_label(label)]
    return table


def missing(cells: pd.Series) -> np.ndarray:
    """Which cells are empty or `n/a`. `NA` and `None` are ordinary text."""
    return (cells.isna() | cells.astype(str).str.lower().isin(["", "n/a", "#n/a"])).to_numpy()


def numbers(table: pd.DataFrame, name: Any, optional: np.ndarray | bool = False) -> np.ndarray:
    """A column of finite numbers. A missing cell is NaN in `optional` rows, and else an error."""
    cells = column(table, name)
    text = [str(cell).replace("−", "-") for cell in cells]
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan)
    else:
        mark = _decimal_mark(table, name, text)
        values = np.array([_number(cell, mark) for cell in text], float)
    absent = missing(cells) | np.isin(np.char.lower(np.array(text, str)), ["nan", "na"])
    for row in np.flatnonzero(~np.isfinite(values) & ~(absent & optional))[:1]:
        raise InputError(f"{where(table, row)}: {name} is {text[row][:40]!r}, but must be a number.")
    return values


def where(table: pd.DataFrame, row: int) -> str:
    """The file and row, for a message. `row` is a position in the table, which may have lost some rows."""
    if (lines := table.attrs.get("lines")) is None:
        return f"{table.attrs['source']}, row {row + 1}"
    return f"{table.attrs['source']}, row {table.index[row] + 1} (line {lines.of[table.index[row]]})"


def listed(items: Iterable, separator: str = ", ", most: int = 6) -> str:
    """The first few of some items, and how many more there are, for a message."""
    words = list(map(str, items))
    return separator.join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def lookalikes(names: Iterable[str]) -> str | None:
    """A warning that names the conditions which differ only in case or in how a number is written."""
    alike: dict[Any, list[str]] = {}
    for name in names:
        key = float(name) if re.fullmatch(r"\d+(\.\d+)?", name) else name.casefold()
        alike.setdefault(key, []).append(name)
    groups = [" and ".join(map(repr, own)) for own in alike.values() if own[1:]]
    return f"These conditions look alike, but are kept apart: {listed(groups, '; ')}." if groups else None


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write tab-separated UTF-8. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.set_axis(distinct([str(_inert(name)) for name in table.columns]), axis=1)
    for position in np.flatnonzero([not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]):
        table.isetitem(position, table.iloc[:, position].map(_inert))
    table.to_csv(path, sep="\t", index=False, float_format="%.10g", lineterminator="\n", na_rep="n/a")


def as_typed(cell: str) -> str:
    """A cell without the apostrophe that `write_table` may have put before it."""
    return cell[1:] if _inert(cell[1:]) == cell else cell


def _plain_label(cell: Any) -> str:
    """A label without its prefix, its leading zeros, and the .0 of a spreadsheet."""
    padding = r"^(sub|ses|run)-|^(subject|subj|sub|session|ses|run|s|p)[_ ]?(?=\d)|\.0$"
    return re.sub(padding, "", str(cell).casefold()).lstrip("0") or "0"


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and not NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def _decimal_mark(table: pd.DataFrame, name: Any, cells: list[str]) -> str:
    """The mark that this column proves, or else the others, since 1,234 alone could be either."""
    if not any("," in cell for cell in cells):
        return "."
    for evidence in (cells, [str(cell) for cell in table.to_numpy().ravel()]):
        for mark, other in (",.", ".,"):
            if any(
                mark in c and np.isfinite(_number(c, mark)) and np.isnan(_number(c, other)) for c in evidence
            ):
                return mark
    unsure = [row for row, cell in enumerate(cells) if "," in cell and np.isfinite(_number(cell, ","))]
    if unsure and table.attrs.get("separator") != ";":
        raise InputError(
            f"{where(table, unsure[0])}: in {name}, the comma of {cells[unsure[0]]!r} may mark decimals or "
            "thousands. Write numbers with a decimal point and no grouping."
        )
    return ","


def _number(cell: str, mark: str) -> float:
    other = "," if mark == "." else "."
    if GROUPED[other].fullmatch(cell):
        cell = re.sub(rf"[{other} '’\u202f]", "", cell)
    return float(cell.replace(",", ".")) if other not in cell and NUMBER.fullmatch(cell) else np.nan
