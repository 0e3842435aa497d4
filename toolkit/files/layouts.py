"""Finding a table in a file: its separator, its header and its rows."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voxelzoo.files.text import MAX_CELLS, Reading, Rows, readings
from voxelzoo.models.checks import InputError

NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+−]?[0-9]+)?")
GROUPED = {
    mark: re.compile(rf"-?[1-9][0-9]{{0,2}}([{mark} '’\u202f][0-9]{{3}})+([^{mark}0-9][0-9]*)?")
    for mark in ",."
}


def table_in(path: Path, name: str, wanted: Sequence[str], comments: bool) -> pd.DataFrame:
    """The table by the layout that works best."""
    keys = set(map(key_of, wanted))
    layouts = [_layout(own, keys) for own in readings(path, comments) if own.sample]
    if not layouts:
        raise InputError(f"{name}: the table is empty.")
    return _table(name, max(layouts, key=lambda layout: layout.merit))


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
    hits = {line: len(wanted & set(map(key_of, cells))) for line, cells in top}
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
    forms = (NUMBER, *GROUPED.values())
    return sum(
        any(form.fullmatch(cell) for form in forms) or cell.lower() in ("n/a", "nan") for cell in cells
    )


def key_of(name: Any) -> str:
    """A column's name, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())
