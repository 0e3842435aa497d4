"""Reading an inventory that was saved, and perhaps edited or written by hand."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from voxelzoo.files.grids import Grid
from voxelzoo.files.images import ImageFile, open_image
from voxelzoo.files.tables import PathLike, as_typed, column, has_column, missing, numbers, read_table, where
from voxelzoo.models.checks import InputError
from voxelzoo.reading.inventory import COLUMNS, Entry, Inventory
from voxelzoo.reading.names import entities, unpadded
from voxelzoo.reading.series import both_sides

_ENDINGS = (".tsv", ".csv", ".txt", ".xlsx")
_REQUIRED = ("file", "subject")


def is_inventory(source: Any) -> bool:
    """Whether something is a table with a column of files."""
    if isinstance(source, PathLike) and str(source).lower().endswith(_ENDINGS) and Path(source).is_file():
        source = read_table(source, wanted=_REQUIRED)
    elif isinstance(source, dict):
        return "file" in source
    return (
        isinstance(source, pd.DataFrame)
        and has_column(source, "file")
        and not has_column(source, "sub-brick")
    )


def kinds_in(source: Any) -> set[str]:
    """Whether the rows that are read are runs ("bold") or maps ("map"), as far as the table says."""
    table = read_table(source, "The inventory", _REQUIRED)
    cells = (
        _texts(table, name) if has_column(table, name) else [""] * len(table)
        for name in ("kind", "condition", "skipped")
    )
    rows = [
        (kind, condition) for kind, condition, skipped in zip(*cells, strict=True) if not _is_skipped(skipped)
    ]
    return {"bold" if kind == "bold" else "map" for kind, condition in rows if kind or condition}


def read_inventory(inventory: Inventory, source: Any, like: Grid | None) -> None:
    """Make an entry of each row that is not marked as skipped. Only `file` and `subject` must be there."""
    table = read_table(source, "The inventory", _REQUIRED)
    inventory.consulted.append(source)
    home = Path(source).parent if isinstance(source, PathLike) else Path()
    for name in _REQUIRED:
        column(table, name)
    if has_column(table, "data_set") and column(table, "data_set").nunique() > 1:
        raise InputError(f"{table.attrs['source']} lists several data sets. Give each its own inventory.")
    cells = {name: _texts(table, name) for name in COLUMNS if has_column(table, name)}
    figures = {
        name: numbers(table, name, optional=True) for name in ("volume", "tr", "start_time") if name in cells
    }
    opened: dict[Path, ImageFile] = {}
    seen: dict[tuple, int] = {}
    for position in range(len(table)):
        row = {name: own[position] for name, own in cells.items() if own[position]}
        place = where(table, position)
        if _is_skipped(row.get("skipped", "")):
            inventory.skipped.append(row)
            continue
        for name in (name for name in _REQUIRED if name not in row):
            raise InputError(f"{place}: the {name} is missing. Fill it in, or write a reason under skipped.")
        paths = [_found(row[name], home, place) for name in ("file", "right_file") if name in row]
        files = [opened.get(path) or opened.setdefault(path, open_image(path, like)) for path in paths]
        entry = _entry(row, both_sides(files))
        for name in (name for name in ("events", "confounds", "mask") if name in row):
            several = [] if (home / row[name]).exists() else row[name].split(";")
            found = [_found(own.strip(), home, place) for own in several or [row[name]]]
            setattr(entry, name, found if found[1:] else found[0])
        own = {
            name: float(values[position]) for name, values in figures.items() if pd.notna(values[position])
        }
        entry.tr, entry.start_time = own.get("tr"), own.get("start_time", 0.0)
        if "volume" in own and own["volume"] not in range(1, files[0].n_volumes + 1):
            raise InputError(
                f"{place}: the volume is {own['volume']:g}, but the file has 1 to {files[0].n_volumes}."
            )
        entry.volume = int(own["volume"]) - 1 if "volume" in own and files[0].n_volumes > 1 else None
        for key in ((path.resolve(), volume) for path in paths for volume in entry.taken()):
            if seen.setdefault(key, position) != position:
                raise InputError(f"{place}: {entry.name} is given twice, also in row {seen[key] + 1}.")
        inventory.entries.append(entry)
    if not inventory.entries:
        raise InputError(f"{table.attrs['source']}: every row is skipped.")


def _is_skipped(cell: str) -> bool:
    return cell.lower() not in ("", "no", "false", "0")


def _texts(table: pd.DataFrame, name: str) -> list[str]:
    """A column as text, without the apostrophes that kept a spreadsheet from running it."""
    cells = column(table, name)
    texts = (f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return ["" if gap else as_typed(text) for text, gap in zip(texts, missing(cells), strict=True)]


def _found(cell: str, home: Path, place: str) -> Path:
    """A path, which may be relative to the table or to the working folder."""
    written = [Path(cell).expanduser(), Path(cell.replace("\\", "/"))]
    if not (found := [path for own in written for path in (home / own, own) if os.access(path, os.F_OK)]):
        raise InputError(f"{place}: there is no file {cell}.")
    return found[0]


def _entry(row: dict[str, str], files: list[ImageFile]) -> Entry:
    stated = entities(files[0].name)
    subject, session = (
        _restored(row.get(name, "1").removeprefix(f"{key}-"), stated.get(key))
        for name, key in (("subject", "sub"), ("session", "ses"))
    )
    run = unpadded(row.get("run", "").removeprefix("run-"))
    return Entry(
        files,
        row.get("kind", ""),
        (session, run, files[0].name if files[0].n_volumes > 1 else None),
        {key: value for key, value in (("ses", "session" in row and session), ("run", run)) if value},
        subject,
        session,
        run,
        condition=row.get("condition"),
        partition=row.get("partition"),
    )


def _restored(label: str, stated: str | None) -> str:
    """A label with the leading zeros that a spreadsheet took off."""
    return stated if stated and stated.isdecimal() and unpadded(stated) == label else label
