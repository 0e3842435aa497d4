"""The one table reader, and the one table writer."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voxelzoo.files.names import distinct
from voxelzoo.files.text import MAX_CELLS, Reading, Rows, readings
from voxelzoo.models.checks import InputError

PathLike = str | os.PathLike

_OWNERS = {
    "subject": ("subject", "participant_id", "participant", "subject_id", "sub"),
    "session": ("session", "session_id", "ses"),
    "run": ("run", "run_id", "run_number"),
}
_NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+−]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"-?[1-9][0-9]{{0,2}}([{mark} '’\u202f][0-9]{{3}})+([^{mark}0-9][0-9]*)?")
    for mark in ",."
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
    keys = set(map(_key, wanted))
    layouts = [_layout(own, keys) for own in readings(existing(source), comments) if own.sample]
    if not layouts:
        raise InputError(f"{source}: the table is empty.")
    return _table(str(source), max(layouts, key=lambda layout: layout.merit))


def column(table: pd.DataFrame, name: Any, option: str | None = None) -> pd.Series:
    """A column that must exist, whatever its case and spacing. `option` is how to choose another."""
    found = [own for own in table.columns if own == name] or [
        c for c in table.columns if _key(c) == _key(name)
    ]
    if len(found) != 1:
        problem = f"{len(found)} columns are named" if found else "no column"
        remedy = f" Choose one with {option}." if option else ""
        listed = ", ".join(str(own)[:40] for own in table.columns[:40])
        raise InputError(f"{table.attrs['source']}: {problem} {name!r}. Its columns are: {listed}.{remedy}")
    return table[found[0]]


def has_column(table: pd.DataFrame, name: str) -> bool:
    """Whether `column` would find the name."""
    return _key(name) in map(_key, table.columns)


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
        alike.setdefault(float(name) if re.fullmatch(r"\d+(\.\d+)?", name) else name.casefold(), []).append(
            name
        )
    groups = [" and ".join(map(repr, own)) for own in alike.values() if own[1:]]
    return f"These conditions look alike, but are kept apart: {listed(groups, '; ')}." if groups else None


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write tab-separated UTF-8. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.set_axis(distinct([str(_inert(name)) for name in table.columns]), axis=1)
    for position in np.flatnonzero([not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]):
        table.isetitem(position, table.iloc[:, position].map(_inert))
    table.to_csv(path, sep="\t", index=False, float_format="%.10g", lineterminator="\n", na_rep="n/a")


def _plain_label(cell: Any) -> str:
    """A label without its prefix, its leading zeros, and the .0 of a spreadsheet."""
    return (
        re.sub(
            r"^(sub|ses|run)-|^(subject|subj|sub|session|ses|run|s|p)[_ ]?(?=\d)|\.0$",
            "",
            str(cell).casefold(),
        ).lstrip("0")
        or "0"
    )


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


class _Lines:
    """Line numbers, which pandas need not copy each time that it copies a table's `attrs`."""

    def __init__(self, of: list[int]) -> None:
        self.of = of

    def __deepcopy__(self, memo: dict) -> "_Lines":
        return self


class _Layout(NamedTuple):
    """One way to read a file: how to split it, the line of its first row, and how well that works."""

    reading: Reading
    first: int
    headed: bool
    merit: tuple


def _layout(reading: Reading, wanted: set[str]) -> _Layout:
    separator, rows = reading.separator, reading.sample
    top = list(rows.items())[:50]
    usual = Counter(len(cells) for cells in rows.values()).most_common(1)[0][0]
    hits = {line: len(wanted & set(map(_key, cells))) for line, cells in top}
    if any(hits.values()):
        first = max(hits, key=hits.__getitem__)
    else:
        wide = (line for line, cells in top if len(cells) >= usual and not _is_title(cells, rows, line))
        first = next(wide, top[0][0])
    header, *body = (cells for line, cells in rows.items() if line >= first)
    headed = bool(hits[first]) or _numeric(header) < max(_numeric(body[0]) if body else 0, 1)
    fitting = np.mean(
        [len(header) == len(c) or (separator != " " and len(header) > len(c)) for c in body or [header]]
    )
    plain = all(_numeric(cells) == len(cells) for cells in body[:50] or [header])
    # Splitting "0,5" at its comma leaves numbers too, but loses the header of that single column.
    spoilt = separator == "," and not headed and first > top[0][0] and len(header) == 2
    # Splitting "ROI name" at its space finds a wanted word, in a header that fits no row.
    found = hits[first] if fitting or separator != " " else 0
    merit = (found, len(header) > 1 and not spoilt, fitting > 0.9, not spoilt and plain)
    return _Layout(reading, first, headed, merit)


def _is_title(cells: list[str], rows: Rows, line: int) -> bool:
    """Whether a wide row is a comment, or text with more text between it and a table of numbers."""
    below = [own for number, own in rows.items() if line < number <= line + 50]
    return cells[0].startswith("#") or (
        len(below) > 1
        and not _numeric(cells)
        and not _numeric(below[0])
        and _numeric(below[-1]) == len(below[-1])
    )


def _table(source: str, layout: _Layout) -> pd.DataFrame:
    separator = layout.reading.separator
    if not (rows := {line: cells for line, cells in layout.reading.whole().items() if line >= layout.first}):
        raise InputError(f"{source}: the table cannot be split into cells. Check its quotes.")
    first = next(iter(rows))
    header: list = rows.pop(first) if layout.headed else list(range(len(rows[first])))
    if len(rows) * len(header) > MAX_CELLS:
        raise InputError(f"{source}: a table may have up to {MAX_CELLS:,} cells, but this has more.")
    for line, cells in rows.items():
        if len(cells) > len(header) or (separator == " " and len(cells) < len(header)):
            raise InputError(
                f"{source}, line {line}: found {len(cells)} values, but the table has {len(header)} columns. "
                "Check for a missing value, or a separator inside one."
            )
    filled = [cells + [""] * (len(header) - len(cells)) for cells in rows.values()]
    table = pd.DataFrame(filled, columns=header, dtype=object).loc[:, [name != "" for name in header]]
    table.attrs = {"source": source, "lines": _Lines(list(rows)), "separator": separator}
    return table


def _numeric(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) or cell.lower() in ("n/a", "nan") for cell in cells)


def _key(name: Any) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())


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
    if _GROUPED[other].fullmatch(cell):
        cell = re.sub(rf"[{other} '’\u202f]", "", cell)
    return float(cell.replace(",", ".")) if other not in cell and _NUMBER.fullmatch(cell) else np.nan
