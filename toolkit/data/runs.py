"""BOLD time series with their events."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.data.base import Data, for_each, space_at
from voxelzoo.files.confounds import read_confounds
from voxelzoo.files.events import PLAUSIBLE_TR, events_table, no_events, read_events
from voxelzoo.files.names import number_of
from voxelzoo.files.tables import PathLike, lookalikes
from voxelzoo.models.checks import InputError, require_positive


@dataclass(frozen=True)
class Run:
    """One run.

    Attributes:
        read: Gives the values. It may go to the run's file each time.
        events: With the columns `onset`, `duration` and `condition`. The first volume is at time 0.
        tr: Seconds between volumes. It is NaN if a run without events has none.
        confounds: (volume, column)
        session: The label of the scanning session.
        name: The file, if there is one.
        displacement: The framewise displacement of each volume in mm, if it is known.
    """

    read: Callable[[], np.ndarray]
    n_volumes: int
    events: pd.DataFrame
    tr: float
    confounds: np.ndarray
    session: str = "1"
    name: str = ""
    displacement: np.ndarray | None = None
    confound_names: tuple[str, ...] = ()

    @property
    def values(self) -> np.ndarray:
        """The time series (volume, location). Ask once, and let go of it before the next run's."""
        return self.read()


class Runs(Data):
    """BOLD time series with their events. Subjects may differ in locations, run lengths and TR.

    `events`, `tr`, `confounds`, `sessions` and `start_time` take one value for all runs, or one each.

    Args:
        values: One run (volume, location), or a list with an item per subject: a run, or a list of runs.
        events: A table with `onset` and `duration` in seconds, and a condition column. None for rest.
        tr: Seconds between volumes. Runs without events may leave it out.
        confounds: An array or table with a row per volume.
        confound_columns: The confounds to use, with wildcards. By default all, except from an fMRIPrep table.
        condition: The column of the events that names the condition.
        subjects: A label for each item of `values`. Items with the same label are one subject.
        sessions: The label of the scanning session. By default there is one.
        start_time: The time of the first volume on the events' clock, as after slice timing correction.
        coordinates: Where the locations are, in mm (location, axis): for all subjects, or for each.
        space: Where the locations are, in place of `coordinates`.
        displacement: An array with each volume's framewise displacement in mm. By default the confounds'.
        names: What to call the runs in messages.
        run_labels: What an events table with a `run` column calls each run. By default 1, 2 and so on.

    Attributes:
        runs: Each subject's runs.
        conditions: The names of all conditions, sorted.
    """

    def __init__(
        self,
        values: Any,
        events: Any = None,
        tr: Any = None,
        *,
        confounds: Any = None,
        confound_columns: Sequence[str] | None = None,
        condition: str = "trial_type",
        subjects: Sequence | None = None,
        sessions: Sequence | None = None,
        start_time: Any = 0.0,
        coordinates: Any = None,
        space: Any = None,
        displacement: Any = None,
        names: Sequence[str] | None = None,
        run_labels: Sequence | None = None,
    ) -> None:
        super().__init__()
        blocks, owned = self._group(values, subjects, space if coordinates is None else space_at(coordinates))
        given = {
            "events tables": events,
            "TRs": tr,
            "confounds tables": confounds,
            "start times": start_time,
            "displacements": displacement,
            "names": names,
        }
        each = [for_each(item, len(blocks), what, "runs") for what, item in given.items()]
        owners = self._owners(owned, sessions, run_labels)
        uses = Counter(map(_identity, each[0]))
        runs = []
        for number, (block, owner, table, step, source, start, moved, name) in enumerate(
            zip(blocks, owners, *each, strict=True), 1
        ):
            _check_timing(number, len(block), start)
            step = np.nan if step is None and table is None else plausible_tr(step)
            if table is None:
                table = no_events()
            else:
                table = events_table(
                    table, f"The events of run {number}", condition, owner, uses[_identity(table)] > 1
                )
                table = read_events(table, condition, len(block), step, self.note)
            table["onset"] -= start
            own = read_confounds(source, f"The confounds of run {number}", len(block), confound_columns)
            moved = own.displacement if moved is None else _per_volume(moved, number, len(block))
            read = partial(np.asarray, block)
            runs.append(
                Run(read, len(block), table, step, own.values, owner["session"], name or "", moved, own.names)
            )
        self.runs = [[runs[index] for index in own] for own in owned]
        self.conditions = sorted({name for run in runs for name in run.events["condition"]})
        if not self.conditions and events is not None:
            raise InputError("The events tables hold no events.")
        if doubt := lookalikes(self.conditions):
            self.note(doubt)

    def _owners(self, owned: list[list[int]], sessions: Any, run_labels: Any) -> list[dict[str, str]]:
        """The subject, session and run of each block. Runs without labels are counted within a session."""
        subject = {index: label for label, own in zip(self.subjects, owned, strict=True) for index in own}
        sessions, labels = (
            for_each(given.tolist() if isinstance(given, np.ndarray) else given, len(subject), what, "runs")
            for given, what in ((sessions, "session labels"), (run_labels, "run labels"))
        )
        counts, owners = Counter[tuple](), []
        for index, (session, label) in enumerate(zip(sessions, labels, strict=True)):
            counts[key := (subject[index], "1" if session is None else str(session))] += 1
            owners.append(
                {"subject": key[0], "session": key[1], "run": str(counts[key] if label is None else label)}
            )
        return owners

    def facts(self, j: int) -> dict[str, Any]:
        runs = self.runs[j]
        return {
            "sessions": len({run.session for run in runs}),
            "runs": len(runs),
            "volumes": sum(run.n_volumes for run in runs),
            "TR": ", ".join(f"{tr:g}" for tr in np.unique([run.tr for run in runs])).replace("nan", "n/a"),
            "events": sum(len(run.events) for run in runs),
            "confounds": max(run.confounds.shape[1] for run in runs),
        } | motion_facts([run.displacement for run in runs])


def motion_facts(displacements: Sequence[np.ndarray | None]) -> dict[str, float]:
    """A subject's head motion for an overview, over the runs in which it is known."""
    if not (known := [own[1:] for own in displacements if own is not None and np.isfinite(own[1:]).any()]):
        return {}
    moved = np.concatenate(known)
    return {
        "mean FD (mm)": round(float(np.nanmean(moved)), 2),
        "volumes over 0.5 mm (%)": round(100 * float(np.mean(moved > 0.5)), 1),
    }


def _identity(table: Any) -> Any:
    return str(table) if isinstance(table, PathLike) else id(table)


def plausible_tr(tr: Any) -> float:
    """A TR in seconds, which is refused if no scanner has it."""
    require_positive("The TR", tr)
    if not PLAUSIBLE_TR[0] <= tr <= PLAUSIBLE_TR[1]:
        raise InputError(f"A TR of {tr:g} s is implausible. If that is in milliseconds, give it in seconds.")
    return float(tr)


def _per_volume(displacement: Any, number: int, n_volumes: int) -> np.ndarray:
    if np.shape(displacement) != (n_volumes,):
        raise InputError(
            f"Run {number} has {n_volumes} volumes, but its displacement has shape {np.shape(displacement)}. "
            "Give an array for each run."
        )
    return np.asarray(displacement, float)


def _check_timing(number: int, n_volumes: int, start: Any) -> None:
    if not isinstance(start, Real) or not np.isfinite(float(start)):
        raise InputError(f"The start time of run {number} must be a number of seconds, got {start!r}.")
    if n_volumes < 3:
        raise InputError(f"Run {number} has {number_of(n_volumes, 'volume')}, so it is not a time series.")
