"""The events of a run."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.files.tables import (
    PathLike,
    column,
    existing,
    has_column,
    missing,
    numbers,
    read_table,
    rows_of,
    where,
)
from voxelzoo.models.checks import InputError, InputWarning

PLAUSIBLE_TR = (0.01, 30.0)


def no_events() -> pd.DataFrame:
    """The events of a run at rest."""
    return pd.DataFrame({"onset": np.empty(0), "duration": np.empty(0), "condition": np.empty(0, object)})


def has_three_columns(source: Any) -> bool:
    """Whether a file is in FSL's form: an onset, a duration and a weight in each row, and no header."""
    if not isinstance(source, PathLike):
        return False
    if existing(source).stat().st_size == 0:
        return Path(source).suffix != ".tsv"
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return list(read_table(source, wanted=("onset", "duration")).columns) == [0, 1, 2]


def from_three_columns(path: PathLike, condition: str) -> pd.DataFrame:
    """The events in one of FSL's files. A weight of 0 means that there is no event."""
    names, values = ("onset", "duration", "weight"), np.empty((3, 0))
    if existing(path).stat().st_size:
        table = read_table(path).set_axis(names, axis=1)
        values = np.array([numbers(table, name) for name in names])
    events = pd.DataFrame(dict(zip(names, values[:, values[2] != 0], strict=True))).assign(
        trial_type=condition
    )
    events.attrs = {"source": str(path)}
    return events


def events_table(source: Any, name: str, condition: str, owner: dict[str, str], shared: bool) -> pd.DataFrame:
    """The rows of one run, which `owner` gives the subject, session and run of.

    A table that is not `shared` with other runs is taken whole, unless its clock starts again with each run.
    """
    if has_three_columns(source):
        return from_three_columns(source, Path(source).stem)
    table = read_table(source, name, wanted=("onset", "duration", condition))
    if list(table.columns) == list(range(table.shape[1])) and isinstance(source, PathLike):
        raise InputError(f"{source} has no header. Name its columns onset, duration and trial_type.")
    column(table, "onset")
    if not shared and has_column(table, "run") and not has_column(table, "subject"):
        onsets = pd.Series(numbers(table, "onset", optional=True)).groupby(column(table, "run").to_numpy(str))
        spans = onsets.agg(["min", "max"]).sort_values("min").to_numpy()
        if (spans[1:, 0] > spans[:-1, 1]).all():
            return table
    return rows_of(table, owner) if shared or has_column(table, "run") else table


def read_events(
    table: pd.DataFrame, condition: str, n_volumes: int, tr: float, note: Callable[[str], None]
) -> pd.DataFrame:
    """The `onset`, `duration` and `condition` of the events that begin before the run ends, in order."""
    name = table.attrs["source"]
    if condition == "trial_type" and table.shape[1] == 2 and has_column(table, "duration"):
        table = table.assign(trial_type="event")
    unnamed = missing(column(table, condition, "--condition (condition= in Python)"))
    if unnamed.any():
        note(f"{name}: skipped {unnamed.sum()} rows without a condition.")
    if (untimed := missing(column(table, "onset")) & ~unnamed).any():
        note(f"{name}: skipped {untimed.sum()} rows without an onset.")
    unnamed = unnamed | untimed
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
    for own in (own for own in ("modulation", "amplitude", "weight") if has_column(table, own)):
        if not set(column(table, own)[~unnamed].astype(str)) <= {"1", "1.0", "1,0"}:
            note(f"{name}: the column {own} is ignored, since a condition has one response.")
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
