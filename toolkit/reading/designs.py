"""Giving each map its row of a design table: by file, by name, or else by position."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.files.formats import ENDINGS
from voxelzoo.files.tables import (
    Table,
    column,
    has_column,
    is_nested,
    is_table,
    missing,
    numbers,
    read_table,
    rows_of,
    where,
)
from voxelzoo.models.checks import InputError
from voxelzoo.reading.called import Called
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory, as_list, grouped
from voxelzoo.reading.names import parts_of, stem, unpadded, words
from voxelzoo.reading.order import Rows, check_order
from voxelzoo.reading.pairing import paired


def is_numeric(design: Any) -> bool:
    """Whether a design is given as numbers, and not as one table or several."""
    if isinstance(design, list | tuple):
        return not all(map(is_table, design))
    return not isinstance(design, Table | None)


def names_images(design: Any) -> bool:
    """Whether a design, or each of several, has a column with the names of image files."""
    if is_numeric(design) or not (sources := as_list(design)):
        return False
    tables = (read_table(source, "The design") for source in sources)
    return all(any(cell.lower().endswith(ENDINGS) for cell in _files_in(table)) for table in tables)


def tables_for(
    inventory: Inventory, design: Any, condition: Any, partition: Any
) -> tuple[dict[str, pd.DataFrame], str, str | None]:
    """Each subject's design, and its columns of conditions and partitions.

    A design is for all, or one among several, or has a subject column. A list of conditions or partitions
    becomes a column.
    """
    owned = inventory.by_subject()
    given = {"condition": "condition" if condition is None else condition, "partition": partition}
    lists = {f"`{what}`": own for what, own in given.items() if not isinstance(own, str | None)}
    names = [f"`{what}`" if f"`{what}`" in lists else own for what, own in given.items()]
    if design is None and isinstance(partition, str):
        raise InputError(f"The partition column {partition!r} needs a design table (--design).")
    sources = list(design) if isinstance(design, list | tuple) else [{} if design is None else design]
    inventory.consulted += sources
    title = "`condition`" if design is None else "The design"
    read = {id(source): read_table(source, title, [name for name in names if name]) for source in sources}
    chosen = paired(inventory, [own[0] for own in owned.values()], sources, "designs", per_subject=True)
    tables = {
        label: rows_of(read[id(own)], {"subject": label}) for label, own in zip(owned, chosen, strict=True)
    }
    for name, items in lists.items():
        nested = is_nested(items := list(items))
        if nested and len(items) != len(owned):
            raise InputError(f"{name} has {len(items)} lists, but there are {len(owned)} subjects.")
        made: dict[int, pd.DataFrame] = {}
        for position, (label, table) in enumerate(tables.items()):
            cells = list(items[position]) if nested else items
            if len(table.columns) and len(cells) != len(table):
                raise InputError(
                    f"{name} has {len(cells)} rows, but {table.attrs['source']} has {len(table)}."
                )
            wider = table.assign(**{name: np.array(cells, object)})
            tables[label] = wider if nested else made.setdefault(id(table), wider)
    return tables, names[0], names[1]


def apply_designs(
    inventory: Inventory,
    called: dict[Entry, Called],
    tables: dict[str, pd.DataFrame],
    condition: str,
    partition: str | None,
) -> None:
    """Give each map the condition and partition of its row. One that gets no condition is passed over."""
    unnamed, by_position = {}, []
    for label, own in inventory.by_subject().items():
        table = tables[label]
        conditions = column(table, condition, "--condition")
        parts = column(table, partition, "--partition") if partition else pd.Series(["1"] * len(table))
        rows = _by_file(inventory, own, table)
        if rows is None:
            rows, named = _by_name(inventory, own, called, table, conditions, parts if partition else None)
            by_position += [] if named else [(table, own, rows)]
        no_condition, no_partition = missing(conditions), missing(parts)
        for entry in own:
            if (row := rows.get(entry)) is None or no_condition[row]:
                unnamed[entry] = "the design gives it no condition"
            elif no_partition[row]:
                raise InputError(f"{where(table, row)}: the partition is missing.")
            else:
                entry.condition, entry.partition = str(conditions.iloc[row]), str(parts.iloc[row])
        if all(entry in unnamed for entry in own):
            raise InputError(f"{table.attrs['source']}: no map of subject {label} has a condition.")
    check_order(inventory, called, by_position)
    if unnamed:
        most = max(map(len, grouped(unnamed, lambda entry: entry.subject).values()))
        inventory.warnings.append(f"Skipped {most} maps without a condition.")
        inventory.drop(unnamed)


def _files_in(table: pd.DataFrame) -> list[str]:
    """The cells of a design's column of files, if it has one."""
    names = (name for name in ("file", "filename", "file_name", "path") if has_column(table, name))
    return next((list(map(str, column(table, name))) for name in names), [])


def _by_file(inventory: Inventory, own: list[Entry], table: pd.DataFrame) -> Rows | None:
    """By a column of file names, which may leave out folders above and the ending."""
    if not (files := _files_in(table)):
        return None
    cells = [tuple(map(stem, Path(file.replace("\\", "/")).parts)) for file in files]
    listing = grouped(
        range(len(cells)), lambda row: tuple(part for part in cells[row] if part not in ("", ".."))
    )
    volumes = numbers(table, "volume", optional=True) if has_column(table, "volume") else None
    rows: Rows = {}
    for key, same in grouped(own, lambda entry: _listed_as(entry, listing)).items():
        if not (found := listing.get(key, []) if key else []):
            continue
        if volumes is not None and np.isfinite(volumes[found]).all():
            first = 0 if np.nanmin(volumes) == 0 else 1
            rows |= {e: row for e in same for row in found if volumes[row] - first == (e.volume or 0)}
        elif len(found) in (1, len(same)):
            rows |= dict(zip(same, found * (len(same) // len(found)), strict=True))
        else:
            raise InputError(
                f"{table.attrs['source']} has {len(found)} rows for {same[0].name}, which has {len(same)} "
                "maps."
            )
    if not rows and names_images(table):
        inventory.refuse(f"{table.attrs['source']}: none of its files is of subject {own[0].subject}.")
    return rows or None


def _listed_as(entry: Entry, listing: dict[tuple, list[int]]) -> tuple | None:
    paths = [tuple(parts_of(file.name))[1:] for file in entry.files]
    return next((parts[at:] for parts in paths for at in range(len(parts)) if parts[at:] in listing), None)


def _by_name(
    inventory: Inventory,
    own: list[Entry],
    called: dict[Entry, Called],
    table: pd.DataFrame,
    conditions: pd.Series,
    parts: pd.Series | None,
) -> tuple[Rows, bool]:
    """Each map takes the first row that its name and run allow. Also says whether names had a say."""
    everything = set(range(len(table)))
    named = _named_rows([called[entry].name for entry in own], table, conditions)
    complete = all(named)
    allowed = [rows if complete else everything for rows in named]
    for key, position in (("session", 0), ("run", 2)):
        cells = column(table, key) if has_column(table, key) else parts
        labels = [unpadded(called[entry].repeat[position]) for entry in own]
        rows = (
            {}
            if cells is None
            else grouped(
                everything, [unpadded(re.sub("^(run|ses)-?", "", str(c))) for c in cells].__getitem__
            )
        )
        fits = set(labels) <= set(rows) and (
            complete or all(labels.count(own) == len(rows[own]) for own in set(labels))
        )
        if fits and (len(set(labels)) > 1 or len(own) < len(table)):
            narrower = [before & set(rows[label]) for before, label in zip(allowed, labels, strict=True)]
            allowed = narrower if all(narrower) else allowed
    if len(own) != len(table) and (len(own) > len(table) or allowed[0] == everything):
        raise InputError(
            f"{table.attrs['source']} has {len(table)} rows, but subject {own[0].subject} has {len(own)} "
            "maps."
        )
    chosen: Rows = {}
    free = set(everything)
    for entry, candidates, by_name in zip(own, allowed, named, strict=True):
        row = min(candidates & free, default=None)
        if row is None or (by_name and row not in by_name and not missing(conditions.iloc[[row]])[0]):
            inventory.refuse(
                f"{entry.name} holds {called[entry].name!r}, but {table.attrs['source']} has no such row in "
                f"its place. Add a file column to the design. Or: {REMEDY}"
            )
            return dict(zip(own, range(len(table)), strict=False)), True
        chosen[entry] = row
        free.remove(row)
    if len(own) == len(table) and list(chosen.values()) != sorted(everything):
        inventory.remarks.append(
            f"{table.attrs['source']}: its rows are matched with the maps by name, not in order."
        )
    return chosen, complete


def _named_rows(names: list[str], table: pd.DataFrame, conditions: pd.Series) -> list[set[int]]:
    """The rows that each name may be of: by a column of such names, or by the condition in the name."""
    keys = list(map(words, names))
    if not all(any(not word.isdecimal() for word in key) for key in keys):
        return [set() for _ in keys]
    for cells in (conditions, *(table.iloc[:, position] for position in range(table.shape[1]))):
        for form in (str, words):
            rows = grouped(range(len(table)), [form(str(cell)) for cell in cells].__getitem__)
            if len(set(keys)) > 1 and all(form(name) in rows for name in names):
                return [set(rows[form(name)]) for name in names]
    rows = grouped(range(len(table)), [words(str(cell)) for cell in conditions].__getitem__)
    found = []
    for key in keys:
        within = [
            own
            for own in rows
            if not "".join(own).isdecimal() and f" {' '.join(own)} " in f" {' '.join(key)} "
        ]
        longest = [own for own in within if len(own) == max(map(len, within))]
        found.append(set(rows[longest[0]]) if len(longest) == 1 and len(set(keys)) > 1 else set())
    return (
        found
        if len(set(map(frozenset, found))) > 1 and not set.intersection(*found)
        else [set() for _ in keys]
    )
