"""From BOLD runs to the tensors that functional systems takes."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import block_diag

from voxelzoo.containers import Run, Runs, usable
from voxelzoo.family import Layout, Prepared
from voxelzoo.models import EstimatedHRF, FunctionalSystems
from voxelzoo.models.checks import InputError
from voxelzoo.models.systems.data import RunStudy, SubjectRuns
from voxelzoo.results import Fit
from voxelzoo.systems.design import convolution, nuisance_basis
from voxelzoo.systems.glm import fit_glm

F_TEST = 1e-6
"""The paper's threshold for time series."""


def prepare(model: FunctionalSystems, data: Runs, earlier: Fit | None = None) -> Prepared:
    """The study of some runs. New runs take the conditions of the `earlier` fit."""
    conditions = data.conditions if earlier is None else earlier.layout.conditions
    for name in sorted(set(data.conditions) - set(conditions)):
        raise InputError(f"The fit has no condition {name!r}. It has: {', '.join(conditions)}.")
    model = model.replace(f_test=model.f_test or F_TEST)
    subjects, kept, notes = [], [], list[str]()
    for label, runs in zip(data.subjects, data.runs, strict=True):
        own_notes: list[str] = []
        try:
            subject, locations = _prepare_subject(model, runs, conditions, own_notes)
        except InputError as error:
            raise InputError(f"Subject {label}: {error}") from error
        subjects.append(subject)
        kept.append(locations)
        notes += [f"Subject {label}: {note}" for note in own_notes]
    shapes = [(*subject.nuisance.shape, subject.n_locations) for subject in subjects]
    layout = Layout(data.subjects, conditions, data.spaces, kept, shapes)
    return Prepared(model, RunStudy(subjects, len(conditions)), layout, notes)


def subject_design(
    layer: EstimatedHRF, runs: Sequence[Run], conditions: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Ξ (time, condition, lag) and F (time, regressor), for runs put end to end."""
    designs, bases = [], []
    for run in runs:
        times = np.arange(run.n_volumes) * run.tr
        designs.append(convolution(run.events, conditions, times, layer.lags().numpy()))
        bases.append(nuisance_basis(times, run.confounds, layer.drift_order, layer.high_pass))
    return np.concatenate(designs), block_diag(*bases)


def _prepare_subject(
    model: FunctionalSystems, runs: Sequence[Run], conditions: Sequence[str], notes: list[str]
) -> tuple[SubjectRuns, np.ndarray]:
    assert isinstance(model.signal, EstimatedHRF)
    design, nuisance = subject_design(model.signal, runs, conditions)
    if not design.any():
        raise InputError("no event falls within a run. Are the onsets in seconds, and is the TR right?")
    if absent := [name for s, name in enumerate(conditions) if not design[:, s].any()]:
        notes.append(f"no event of {', '.join(absent)} falls within a run.")
    values, locations = _time_series(runs, notes)
    glm = fit_glm(values, design @ model.signal.canonical().numpy(), nuisance)
    kept = np.flatnonzero(glm.p_value() <= model.f_test)
    if not len(kept):
        raise InputError(
            f"none of the {len(locations)} locations passes the F-test at p = {model.f_test:g}. "
            "Check the events and the TR, or raise --f-test."
        )
    tensor = torch.from_numpy
    return SubjectRuns(
        tensor(values[:, kept]), tensor(design), tensor(nuisance), glm.prior(kept), len(kept)
    ), locations[kept]


def _time_series(runs: Sequence[Run], notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The runs end to end (time, location), raw ones as percent signal change, at the usable locations."""
    good = np.all([np.isfinite(run.values).all(0) & usable([run.values]) for run in runs], axis=0)
    if not good.any():
        raise InputError("no location is finite and varies in every run.")
    raw = [_is_raw(run.values[:, good]) for run in runs]
    for run in (run for run, is_raw in zip(runs, raw, strict=True) if is_raw):
        good[good] = run.values[:, good].mean(0) > 0
    if not good.all():
        notes.append(
            f"left out {(~good).sum()} of {len(good)} locations that are missing or constant in a run."
        )
    blocks = (run.values[:, good] for run in runs)
    scaled = [
        100 * (block / block.mean(0) - 1) if is_raw else block
        for block, is_raw in zip(blocks, raw, strict=True)
    ]
    return np.concatenate(scaled), np.flatnonzero(good)


def _is_raw(values: np.ndarray) -> bool:
    """Whether the run still has its baseline, which is then far larger than its fluctuations."""
    return bool(values.mean(dtype=np.float64) > 5 * values.std(0, dtype=np.float64).mean())
