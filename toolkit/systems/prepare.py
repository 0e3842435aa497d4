"""From runs or maps to the tensors that functional systems takes."""

import copy
from collections.abc import Sequence
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import block_diag

from voxelzoo.data import Maps, Runs
from voxelzoo.data.designs import match_by_order
from voxelzoo.fitting.family import Prepared
from voxelzoo.inference.subjects import workers
from voxelzoo.models import EstimatedHRF, FixedDesign, FunctionalSystems, ObservedActivations
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import Lazy, chosen
from voxelzoo.models.systems.data import (
    SignalPrior,
    SparseDesign,
    SubjectActivations,
    SubjectSeries,
    SystemsStudy,
)
from voxelzoo.results import Fit
from voxelzoo.results.layout import Layout
from voxelzoo.systems.regression import Piece, Source
from voxelzoo.systems.sources import source_of
from voxelzoo.systems.survey import (
    FTest,
    Survey,
    is_binary,
    left_out_note,
    survey_activations,
    survey_responses,
)

F_TEST = 1e-6
"""The paper's threshold for time series."""


class SystemsLayout(Layout):
    """A layout with the labels of each subject's sessions, and its number of `deactivated` locations."""

    sessions: list[list[str]]
    deactivated: list[int]
    of_runs: bool


def prepare(model: FunctionalSystems, data: Runs | Maps, earlier: Fit | None = None) -> Prepared:
    """The study of some runs or maps. New data takes the conditions of the `earlier` fit."""
    conditions = data.conditions if earlier is None else earlier.layout.conditions
    if isinstance(data, Maps) and match_by_order(conditions, data.conditions):
        data = copy.copy(data)
        data.conditions = list(conditions)
    for name in sorted(set(data.conditions) - set(conditions)):
        raise InputError(f"The fit has no condition {name!r}. It has: {', '.join(conditions)}.")
    if model.cocluster and len(conditions) < 2:
        raise InputError("Co-clustering needs at least 2 conditions, got 1.")
    model, notes = completed(model, data), list[str]()
    people: Sequence[int] = range(len(data.subjects))
    subjects: Sequence
    blanks: Sequence
    layer: Any = model.signal
    if layer.regresses:
        source, items, bare = source_of(layer, data, conditions)
        people, surveys, notes = _responsive(source, FTest.of(model), data, items)
        subjects = Lazy.map(partial(_measured, source), surveys, chosen(items, people))
        blanks = Lazy.map(partial(_blank, source), surveys, chosen(bare, people))
    else:
        assert isinstance(data, Maps)
        surveys, subjects, blanks = _as_they_are(data, conditions, layer.observes_activations)
    layout = SystemsLayout(
        [data.subjects[j] for j in people],
        conditions,
        [data.spaces[j] for j in people],
        kept=[own.kept for own in surveys],
        shapes=[own.shape for own in surveys],
        sessions=[own.sessions for own in surveys],
        deactivated=[own.deactivated for own in surveys],
        of_runs=isinstance(data, Runs),
    )
    study = SystemsStudy(subjects, len(conditions), blanks=blanks)
    return Prepared(model, study, layout, notes + _notes(layout, surveys))


def completed(model: FunctionalSystems, data: Runs | Maps) -> FunctionalSystems:
    """The model with the signal layer and the F-test that suit the data, where it leaves them open."""
    signal = model.signal or _signal_for(data)
    if (kind := "runs" if isinstance(data, Runs) else "maps") not in signal.takes:
        zoo = (EstimatedHRF, FixedDesign, ObservedActivations)
        suited = " or ".join(f"{layer.__name__}()" for layer in zoo if kind in layer.takes)
        raise InputError(f"{type(data).__name__} take signal={suited}, got {type(signal).__name__}.")
    if not signal.regresses and model.f_test not in (None, 1):
        raise InputError(f"{type(signal).__name__} has no F-test. Leave out f_test (--f-test).")
    return model.replace(signal=signal, f_test=model.f_test or (F_TEST if isinstance(data, Runs) else 1.0))


def series_of(
    pieces: Sequence[Piece], prior: SignalPrior, hrf: np.ndarray, n_locations: int
) -> SubjectSeries:
    """A subject with no measurements yet."""
    entries = sparse.vstack([piece.design for piece in pieces], "csr").sorted_indices().tocoo()
    time, condition, lag = (
        torch.from_numpy(index).long() for index in (entries.row, *np.divmod(entries.col, len(hrf)))
    )
    shape = (entries.shape[0], entries.shape[1] // len(hrf), len(hrf))
    sizes = dict[str, Any]()
    for piece in pieces:
        sizes[piece.session] = np.add(sizes.get(piece.session, 0), piece.nuisance.shape)
    times, regressors = np.transpose(list(sizes.values())).tolist()
    return SubjectSeries(
        values=None,
        n_locations=n_locations,
        design=SparseDesign(shape, time, condition, lag, torch.from_numpy(entries.data)),
        nuisance=torch.from_numpy(block_diag(*(piece.nuisance for piece in pieces))),
        session_times=times,
        session_regressors=regressors,
        prior=prior,
        rough_hrf=torch.from_numpy(hrf),
    )


def _signal_for(data: Runs | Maps) -> EstimatedHRF | FixedDesign | ObservedActivations:
    if isinstance(data, Runs):
        return EstimatedHRF()
    observed = _one_map_each(data) and all(workers().map(is_binary, data.raw))
    return ObservedActivations() if observed else FixedDesign()


def _responsive(
    source: Source, f_test: FTest, data: Runs | Maps, items: Sequence
) -> tuple[list[int], list[Survey], list[str]]:
    """The subjects in whom some location is kept, their surveys, and a note that names the others."""
    sizes = [space.n_locations for space in data.spaces]
    surveys = workers().map(partial(survey_responses, source, f_test), data.subjects, sizes, items)
    found = {j: own for j, own in enumerate(surveys) if own is not None}
    silent = [label for j, label in enumerate(data.subjects) if j not in found]
    return list(found), list(found.values()), [left_out_note(silent, len(sizes), f_test)] if silent else []


def _blank(source: Source, survey: Survey, item: Any) -> SubjectSeries:
    return series_of(source.pieces(item, survey.treatment), survey.prior, survey.hrf, len(survey.kept))


def _measured(source: Source, survey: Survey, item: Any) -> SubjectSeries:
    values = source.values(item, survey.treatment, survey.kept)
    return _blank(source, survey, item).replace(values=torch.from_numpy(values))


def _one_map_each(data: Maps) -> bool:
    return np.array_equal(data.matrix[data.matrix.argmax(0)], np.eye(len(data.matrix)))


def _row_of_each(conditions: list[str], data: Maps) -> np.ndarray:
    if not _one_map_each(data) or len(data.conditions) != len(conditions):
        raise InputError(
            f"Observed activations need one map for each of the {len(conditions)} conditions, but there are "
            f"{len(data.matrix)} maps of {len(data.conditions)}. For repeated measures use FixedDesign()."
        )
    return data.matrix.argmax(0)[[data.conditions.index(name) for name in conditions]]


def _as_they_are(
    data: Maps, conditions: list[str], observed: bool
) -> tuple[list[Survey], Sequence, Sequence]:
    """The surveys, subjects and blanks for a layer that takes maps with no regression."""
    in_order = observed or (_one_map_each(data) and len(data.conditions) == len(conditions))
    order = _row_of_each(conditions, data) if in_order else np.arange(len(data.matrix))
    rows = [order if observed else order[has[order]] for has in data.present]
    matrices = [data.matrix[own] @ np.equal.outer(data.conditions, conditions) for own in rows]
    values = Lazy.map(getitem, data.raw, rows)
    surveys = workers().map(partial(survey_activations, observed), data.subjects, matrices, values)
    blanks = [
        SubjectActivations(None, len(own.kept), None if observed else torch.from_numpy(matrix).double())
        for own, matrix in zip(surveys, matrices, strict=True)
    ]
    return surveys, Lazy.map(_filled, blanks, surveys, values), blanks


def _filled(blank: SubjectActivations, survey: Survey, values: np.ndarray) -> SubjectActivations:
    return blank.replace(values=torch.from_numpy(values.take(survey.kept, 1)))


def _notes(layout: SystemsLayout, surveys: Sequence[Survey]) -> list[str]:
    """What was left out or is absent. Maps count their own missing locations."""
    names, anywhere, notes = np.array(layout.conditions), np.any([own.occurs for own in surveys], 0), []
    if not anywhere.all():
        notes.append(f"Condition {', '.join(names[~anywhere])} never occurs, so the data say nothing of it.")
    for label, space, own in zip(layout.subjects, layout.spaces, surveys, strict=True):
        if (absent := anywhere & ~own.occurs).any():
            notes.append(f"Subject {label}: condition {', '.join(names[absent])} never occurs.")
        if layout.of_runs and own.unusable:
            notes.append(
                f"Subject {label}: left out {own.unusable} of {space.n_locations} locations that are "
                "missing or constant in a run."
            )
        if layout.of_runs and len({run.raw for run in own.treatment}) > 1:
            notes.append(f"Subject {label}: only some runs have a baseline, so their units may differ.")
    return notes
