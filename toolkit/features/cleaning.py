"""Cleaning of resting runs: censoring, filtering and the regression of confounds, in one projection."""

import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from voxelzoo.data import Data, Run, Runs
from voxelzoo.files.events import no_events
from voxelzoo.models.checks import InputError, require_count, require_instance, require_positive
from voxelzoo.systems.design import nuisance_terms, orthonormal

HIGH_PASS = 0.008
"""In Hz. It is the default wherever the TR is known."""

_LEAST_FREEDOM = 15
"""With fewer degrees of freedom left, a correlation has a standard error above 0.25."""


@dataclasses.dataclass(frozen=True)
class Cleaning:
    """What is removed from each run, besides its own confounds, its mean and a linear trend.

    Attributes:
        global_signal: Whether to regress out the mean over locations.
        high_pass: Cosines up to this frequency in Hz are regressed out, and 0 means none. By default it is
            0.008 if the TR is known.
        low_pass: The cut-off in Hz of a Butterworth filter. 0 means none.
        max_displacement: Volumes with a larger framewise displacement in mm are left out. 0 keeps them all.
        min_volumes: A run that keeps fewer volumes is left out, with a warning.
    """

    global_signal: bool = True
    high_pass: float | None = None
    low_pass: float = 0.0
    max_displacement: float = 0.5
    min_volumes: int = 40

    def __post_init__(self) -> None:
        require_positive("high_pass", self.high_pass or 0, or_zero=True)
        require_positive("low_pass", self.low_pass, or_zero=True)
        require_positive("max_displacement", self.max_displacement, or_zero=True)
        require_count("min_volumes", self.min_volumes)
        if 0 < self.low_pass <= (high_pass := HIGH_PASS if self.high_pass is None else self.high_pass):
            raise InputError(
                f"The low-pass cut-off ({self.low_pass:g} Hz) must be above the high-pass cut-off "
                f"({high_pass:g} Hz), or nothing is left."
            )

    def suited(self, runs: Runs) -> "Cleaning":
        """The same, with the high-pass cut-off settled."""
        if self.high_pass is not None:
            return self
        timed = all(np.isfinite(run.tr) for own in runs.runs for run in own)
        return dataclasses.replace(self, high_pass=HIGH_PASS if timed else 0.0)


def clean(runs: Runs, cleaning: Cleaning | None = None) -> Runs:
    """The runs without their confounds and censored volumes, and with each location z-scored.

    A run is cleaned whenever its values are read. A location that does not vary becomes NaN.
    `provenance["volumes"]` says how much of each run was kept.

    Args:
        runs: Their events are ignored.
        cleaning: By default `Cleaning()`.
    """
    require_instance("runs", runs, Runs)
    require_instance("cleaning", cleaning := cleaning or Cleaning(), Cleaning)
    cleaning, result, rows = cleaning.suited(runs), copy.copy(runs), []
    result.runs, result.conditions, result.notes = [], [], list(runs.notes)
    for subject, own in zip(runs.subjects, runs.runs, strict=True):
        usable, faults = [], []
        for number, run in enumerate(own, 1):
            name = run.name or f"Run {number} of subject {subject}"
            kept = kept_volumes(run, cleaning.max_displacement)
            _check_filters(name, run, cleaning)
            if fault := _shortage(run, kept, cleaning):
                faults.append(f"{name} {fault}")
            else:
                usable.append(_cleaned_run(name, run, kept, cleaning))
                if kept.mean() < 0.5:
                    result.note(f"{name} keeps only {kept.sum()} of its {len(kept)} volumes after censoring.")
            rows.append(volume_row(subject, number, run, 0 if fault else int(kept.sum())))
        if not usable:
            raise InputError(
                f"Subject {subject} has no usable run: {'; '.join(faults)}. Leave the subject out, or clean "
                "less (--max-displacement, --min-volumes, --confound-columns, --low-pass)."
            )
        for fault in faults:
            result.note(f"{fault}, so it is left out.")
        result.runs.append(usable)
    # Runs that come with no motion at all are worth a warning only if a limit was asked for.
    asked = cleaning.max_displacement != Cleaning.max_displacement
    if cleaning.max_displacement and (asked or _knows_motion(rows)):
        note_unknown_motion(result, rows)
    result.provenance = runs.provenance | {"volumes": rows}
    return result


def kept_volumes(run: Run, max_displacement: float) -> np.ndarray:
    """Which volumes have neither moved too far, nor been marked by fMRIPrep as not yet steady."""
    unsteady = [i for i, name in enumerate(run.confound_names) if name.startswith("non_steady_state")]
    kept = np.count_nonzero(run.confounds[:, unsteady], axis=1) == 0
    if max_displacement and run.displacement is not None:
        kept &= ~(run.displacement > max_displacement)
    return kept


def volume_row(subject: str, number: int, run: Run, n_kept: int) -> dict[str, Any]:
    """A run's row in the table of what was kept."""
    moved = None if run.displacement is None else round(float(np.nanmean(run.displacement)), 3)
    return {
        "subject": subject,
        "run": number,
        "volumes": run.n_volumes,
        "kept": n_kept,
        "percent kept": round(100 * n_kept / run.n_volumes, 1),
        "mean displacement": moved,
        "confounds": run.confounds.shape[1],
    }


def note_unknown_motion(data: Data, rows: list[dict[str, Any]]) -> None:
    """Warn of the runs among some `volume_row`s that cannot be censored."""
    if unknown := sum(row["mean displacement"] is None for row in rows):
        data.note(
            f"{unknown} of the {len(rows)} runs have no framewise displacement, so they are not "
            "censored. It comes from the confounds' framewise_displacement, or their trans_* and rot_*."
        )


def censoring_in_words(max_displacement: float, rows: list[dict[str, Any]]) -> str:
    """A sentence for a methods section, which is empty if no run could be censored."""
    sentence = f"Volumes with a framewise displacement above {max_displacement:g} mm were left out."
    return sentence if max_displacement and _knows_motion(rows) else ""


def standardised(values: np.ndarray, least: np.ndarray | float = 0.0) -> np.ndarray:
    """Columns with mean 0 and variance 1, in place. One whose SD is not above `least` becomes NaN."""
    values -= values.mean(0)
    spread = np.sqrt(np.einsum("tl,tl->l", values, values) / len(values))
    values /= np.where(spread > least, spread, np.nan)
    return values


def _check_filters(name: str, run: Run, cleaning: Cleaning) -> None:
    highest = max(cleaning.high_pass or 0, cleaning.low_pass)
    if highest and np.isnan(run.tr):
        raise InputError(f"{name} has no TR, and filtering needs it. Give it with --tr (tr= in Python).")
    if highest and highest >= 0.5 / run.tr:
        raise InputError(
            f"{name}: a TR of {run.tr:g} s shows frequencies below {0.5 / run.tr:.3g} Hz, "
            f"so it cannot be filtered at {highest:g} Hz."
        )


def _shortage(run: Run, kept: np.ndarray, cleaning: Cleaning) -> str | None:
    if kept.sum() < cleaning.min_volumes:
        return f"keeps {kept.sum()} of its {len(kept)} volumes, and {cleaning.min_volumes} are needed"
    passed = min(kept.sum(), 2 * cleaning.low_pass * run.tr * len(kept)) if cleaning.low_pass else kept.sum()
    freedom = int(passed) - orthonormal(_terms(run, cleaning)[kept]).shape[1] - cleaning.global_signal
    if freedom < _LEAST_FREEDOM:
        return f"has {max(freedom, 0)} degrees of freedom after cleaning, and {_LEAST_FREEDOM} are needed"
    return None


def _knows_motion(rows: list[dict[str, Any]]) -> bool:
    return any(row["mean displacement"] is not None for row in rows)


def _terms(run: Run, cleaning: Cleaning) -> np.ndarray:
    times = np.arange(run.n_volumes) * np.nan_to_num(run.tr, nan=1.0)
    return nuisance_terms(times, run.confounds, 1, cleaning.high_pass or 0.0)


def _cleaned_run(name: str, run: Run, kept: np.ndarray, cleaning: Cleaning) -> Run:
    read = partial(_cleaned, name, run.read, _terms(run, cleaning), kept, run.tr, cleaning)
    n_kept = int(kept.sum())
    return Run(read, n_kept, no_events(), run.tr, np.empty((n_kept, 0)), run.session, name)


def _cleaned(
    name: str, read: Callable, terms: np.ndarray, kept: np.ndarray, tr: float, cleaning: Cleaning
) -> np.ndarray:
    """Confounds are filtered as the data is, so that neither step puts back what the other took."""
    values = read()[kept]
    with np.errstate(invalid="ignore"):
        values -= values[0].copy()  # float32 then loses no digits to the baseline
    values = values.astype(np.float32, copy=False)
    size = np.maximum(values.max(0), -values.min(0))
    good = np.isfinite(size) & (size > 0)
    if not good.any():
        raise InputError(f"{name} is constant or missing at every location. Leave it out.")
    values[:, ~good] = 0
    values /= (unit := size[good].max())
    terms = terms[kept]
    if cleaning.global_signal:
        signal = values.sum(1, dtype=np.float64)
        terms = np.column_stack([terms, signal - signal.mean()])
    if cleaning.low_pass:
        smoother = _low_pass(kept, tr, cleaning.low_pass)
        values, terms = smoother.astype(np.float32) @ values, smoother @ terms
    basis = orthonormal(terms).astype(np.float32)
    values -= basis @ (basis.T @ values)
    if np.isnan(standardised(values, np.where(good, 1e-5 * size / unit, np.inf))[0]).all():
        raise InputError(f"{name}: the confounds explain all of it, so nothing is left after cleaning.")
    return values


def _low_pass(kept: np.ndarray, tr: float, cut_off: float) -> np.ndarray:
    """The filter (kept, kept). Censored volumes are bridged by straight lines, so that they cannot ring."""
    from nilearn.signal import butterworth

    index = np.flatnonzero(kept)
    lines = scipy.interpolate.make_interp_spline(index, np.eye(len(index)), k=1)
    bridged = lines(np.arange(index[0], index[-1] + 1))
    return butterworth(bridged, 1 / tr, low_pass=cut_off, copy=True)[index - index[0]]
