"""`voxelzoo inspect`."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voxelzoo.cli.common import add_reading_options, given
from voxelzoo.cli.options import add_map_options, add_run_options

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 60
_PATHS = ("file", "right_file", "events", "confounds", "mask")


def add_to(commands: Any) -> None:
    """Add the command."""
    summary = "show who and what each file is, without reading its values"
    command = commands.add_parser("inspect", help=summary, description=f"{summary.capitalize()}.")
    command.set_defaults(run=_run)
    add = command.add_argument
    add("files", nargs="+", metavar="FILE", help="image files, folders, or an inventory to check")
    add("--out", type=Path, metavar="TSV", help="save the table, to edit it and pass it as --inventory")
    add("--overwrite", action="store_true", help="replace an inventory at --out")
    add_reading_options(add)
    add_map_options(add)
    add("--condition", metavar="COL", help="column of the design that names the condition (condition)")
    add_run_options(add, columns=False)


def _run(arguments: Namespace) -> None:
    from voxelzoo.files.atomic import replacing
    from voxelzoo.files.tables import write_table
    from voxelzoo.reading.inspection import inspect

    if arguments.out:
        _check_out(arguments)
    names = ("design", "condition", "partition", "mask", "events", "confounds", "tr", "task", "space", "kind")
    table = inspect(arguments.files, **given(arguments, *names))
    print(_shown(table))
    if arguments.out:
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(arguments.out) as partial:
            write_table(partial, table)
        print(f"\nSaved as {arguments.out}. Fit from it with --inventory {arguments.out}")


def _check_out(arguments: Namespace) -> None:
    from voxelzoo.models.checks import InputError
    from voxelzoo.reading.saved import is_inventory

    out = arguments.out
    if out.suffix.lower() not in (".tsv", ".txt"):
        raise InputError(f"{out}: the inventory is saved with tabs, so name it with .tsv.")
    if not out.exists():
        return
    inputs = [
        path for name in ("files", "design", "events", "confounds") for path in getattr(arguments, name) or []
    ]
    if not is_inventory(out) or any(Path(path).exists() and out.samefile(path) for path in inputs):
        raise InputError(
            f"{out} is an input, or is not an inventory, so it is not replaced. Choose another --out."
        )
    if not arguments.overwrite:
        raise InputError(
            f"{out} exists, and may have been edited. Choose another --out, or pass --overwrite."
        )


def _shown(table: pd.DataFrame) -> str:
    """A few lines of totals, the rows without their empty columns, and what was passed over."""
    from voxelzoo.files.tables import listed

    home = Path(
        os.path.commonpath(
            [Path(name).absolute().parent for key in ("file", "events") for name in table[key].dropna()]
        )
    )
    table = table.assign(
        **{
            name: table[name].str.replace(f"{home}{os.sep}", "", regex=False)
            for name in _PATHS
            if table[name].notna().any()
        }
    )
    rows, skipped = table[table["skipped"].isna()], table[table["skipped"].notna()]
    runs = (rows["kind"] == "bold").all()
    n = len(rows.drop_duplicates(["subject", "session", "run"])) if runs else len(rows)
    subjects, conditions = rows["subject"].unique(), rows["condition"].dropna().unique()
    lines = [
        f"{n} {'runs' if runs else 'maps'} of {len(subjects)} subjects in {home}",
        f"Subjects: {listed(subjects, most=40)}",
    ]
    lines += [f"Conditions: {listed(conditions, most=40)}"] * bool(len(conditions))
    idle = [
        name
        for name, usual in (("start_time", 0), ("session", "1"), ("volumes", 1))
        if (rows[name] == usual).all()
    ]
    shown = rows.drop(columns=idle).dropna(axis=1, how="all").head(_MOST_ROWS).astype(object).fillna("n/a")
    lines += ["", shown.to_string(index=False)]
    if len(rows) > _MOST_ROWS:
        lines.append(f"... and {len(rows) - _MOST_ROWS} more rows. --out saves them all.")
    lines += ["", "Passed over:"] * bool(len(skipped))
    for reason, own in skipped.groupby("skipped", sort=False):
        lines.append(f"  {reason} ({len(own)}): {listed(own['file'].unique(), most=3)}")
    return "\n".join(lines)
