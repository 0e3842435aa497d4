"""The tables that go with a run: its events and its confounds."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.files.tables import PathLike, column, has_column, missing, numbers, read_table, where
from voxelzoo.models.checks import InputError

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
DEFAULT_CONFOUNDS = (*_MOTION, "csf", "white_matter", "non_steady_state_outlier*")
"""The columns that are taken from an fMRIPrep table. Any other table is used whole."""


def read_events(
    source: Any, name: str, condition: str, n_volumes: int, tr: float, note: Callable[[str], None]
) -> pd.DataFrame:
    """The `onset`, `duration` and `condition` of the events that begin before the run ends, in order."""
    table = read_table(source, name, wanted=("onset", "duration", condition))
    name = table.attrs["source"]
    column(table, "onset")
    unnamed = missing(column(table, condition, "--condition (condition= in Python)"))
    if unnamed.any():
        note(f"{name}: skipped {unnamed.sum()} rows without a condition.")
    onset, duration = numbers(table, "onset", optional=unnamed), numbers(table, "duration", optional=True)
    for row in np.flatnonzero((duration < 0) & ~unnamed)[:1]:
        raise InputError(f"{where(table, row)}: the duration is negative.")
    events = pd.DataFrame(
        {"onset": onset, "duration": duration, "condition": [str(cell) for cell in column(table, condition)]}
    )[~unnamed]
    if events.empty:
        note(f"{name}: there are no events.")
    if unknown := events["duration"].isna().sum():
        note(f"{name}: {unknown} events have no duration, and are taken as impulses.")
    if repeats := events.duplicated().sum():
        note(f"{name}: {repeats} events are exact duplicates of others. Their responses add.")
    if has_column(table, "modulation"):
        note(f"{name}: the column modulation is ignored, since a condition has one response.")
    events = _within(events.fillna({"duration": 0.0}), name, n_volumes, tr, note)
    return events.sort_values(list(events.columns), ignore_index=True)


def _within(events: pd.DataFrame, name: str, n_volumes: int, tr: float, note: Callable) -> pd.DataFrame:
    end, run = n_volumes * tr, f"the run of {n_volumes} volumes at TR {tr:g} s"
    late = events["onset"] >= end
    if late.mean() > 0.5:
        raise InputError(
            f"{name}: {late.sum()} of {len(late)} onsets (up to {events['onset'].max():g}) are past the end "
            f"of {run}. Are they in milliseconds, or is the TR wrong?"
        )
    if late.any():
        note(f"{name}: left out {late.sum()} events past the end of {run}.")
    if (events["duration"] > 2 * end).any():
        note(f"{name}: a duration of {events['duration'].max():g} s outlasts {run}. Is it in milliseconds?")
    return events[~late]


def read_confounds(source: Any, name: str, n_volumes: int, columns: Sequence[str] | None) -> np.ndarray:
    """Confounds (volume, column). `columns` may have wildcards. A gap in row 1 is filled from row 2."""
    if source is None:
        return np.empty((n_volumes, 0))
    if not isinstance(source, PathLike) and np.ndim(source) > 2:
        raise InputError(f"{name} must be volumes by columns, got shape {np.shape(source)}.")
    wanted = [columns] if isinstance(columns, str) else columns
    table = read_table(
        source if isinstance(source, PathLike) else pd.DataFrame(source), name, wanted or _MOTION
    )
    name = table.attrs["source"]
    if len(table) != n_volumes:
        raise InputError(f"{name} has {len(table)} rows, but the run has {n_volumes} volumes.")
    if wanted is not None:
        chosen = [own for pattern in wanted for own in _matching(table, pattern) or [pattern]]
    elif all(has_column(table, own) for own in (*_MOTION, "framewise_displacement")):
        chosen = [own for pattern in DEFAULT_CONFOUNDS for own in _matching(table, pattern)]
    else:
        chosen = list(table.columns)
    values = np.empty((n_volumes, len(chosen)))
    for position, own in enumerate(chosen):
        column(table, own, "--confound-columns")
        values[:, position] = numbers(table, own, optional=np.arange(n_volumes) == 0)
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    return values


def _matching(table: pd.DataFrame, pattern: str) -> list:
    return [
        name for name in table.columns if fnmatchcase(str(name).lower().replace(" ", "_"), pattern.lower())
    ]
