"""The events of a run."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.files.tables import column, has_column, missing, numbers, read_table, where
from voxelzoo.models.checks import InputError


def no_events() -> pd.DataFrame:
    """The events of a run at rest."""
    return pd.DataFrame({"onset": np.empty(0), "duration": np.empty(0), "condition": np.empty(0, object)})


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
