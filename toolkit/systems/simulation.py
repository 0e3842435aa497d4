"""Simulated event-related runs, activation maps and binary activations."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from voxelzoo.data import Maps, Run, Runs
from voxelzoo.files.memory import require_memory
from voxelzoo.files.spaces import Space
from voxelzoo.fitting.draws import condition_names, draw, space_of, stacked
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.checks import InputError, require_count, require_positive
from voxelzoo.models.sites import stem_and_subject
from voxelzoo.models.systems.data import SignalPrior, SubjectActivations, SubjectSeries, SystemsStudy
from voxelzoo.models.systems.priors import DirichletProcess
from voxelzoo.systems.map_source import MapSource, MapTreatment
from voxelzoo.systems.prepare import series_of
from voxelzoo.systems.regression import Piece
from voxelzoo.systems.sources import RunSource, RunTreatment

_SECONDS_BETWEEN_EVENTS = (3.0, 7.0)
_SECONDS_AFTER_EVENTS = 20.0


def simulate(
    model: FunctionalSystems,
    given: dict[str, Any],
    subjects: int = 3,
    locations: Any = 300,
    conditions: int = 12,
    systems: int | None = None,
    categories: int | None = None,
    sessions: int = 1,
    runs: int = 2,
    repeats: int = 5,
    tr: float | None = None,
    noise: float = 0.5,
) -> tuple[Runs | Maps, xr.Dataset]:
    """The options of `vz.simulate` for functional systems.

    Events are impulses in random order, 3 to 7 s apart. Amplitudes are about 1, and so is the HRF's peak.
    `ObservedActivations` gives binary maps. `FixedDesign` gives maps too, unless there is a `tr`.

    Args:
        model: The model. Without a signal layer, it takes `EstimatedHRF()`.
        given: Values for Pyro sites.
        subjects: How many subjects.
        locations: Their number, their coordinates (location, axis), or a mask image.
        conditions: How many conditions.
        systems: Plant this many systems of equal expected size. By default the prior decides.
        categories: Plant this many categories of equal size, if the model co-clusters.
        sessions: How many scanning sessions. As in the paper's study, each has its share of the conditions.
        runs: How many runs each session has, or how many partitions the maps have.
        repeats: How often each condition occurs in a run.
        tr: Seconds between volumes. The default is 2.
        noise: The noise's typical standard deviation.
    """
    counts = {
        "subjects": subjects,
        "conditions": conditions,
        "sessions": sessions,
        "runs": runs,
        "repeats": repeats,
    }
    for name, count in counts.items():
        require_count(name, count)
    require_positive("noise", noise)
    model, given = _planted(model, given, conditions, systems, categories)
    space, names, layer = space_of(locations), condition_names(conditions), model.signal
    assert layer is not None
    of_runs = "runs" in layer.takes and ("maps" not in layer.takes or tr is not None)
    require_positive("tr", tr := 2.0 if tr is None else tr)
    if sessions > (conditions if of_runs else 1):
        raise InputError(f"Cannot simulate {sessions} sessions: each needs runs, and a condition of its own.")

    n_times = conditions * runs * (repeats * max(_SECONDS_BETWEEN_EVENTS) / tr if of_runs else 1)
    n_values = subjects * space.n_locations * (3 * n_times + 4 * conditions + 2 * model.max_systems)
    require_memory(4 * n_values, "This simulation", "Ask for fewer subjects, locations or runs.")

    data: Runs | Maps
    if of_runs:
        plan = [(str(m + 1), names[m::sessions]) for m in range(sessions) for _ in range(runs)]
        plan.sort(key=lambda run: run[0])
        schedules = [[_schedule(*run, repeats, tr) for run in plan] for _ in range(subjects)]
        data, sites = _runs(model, given, space, names, schedules, noise)
    else:
        data, sites = _maps(model, given, space, names, subjects, runs, noise)
    return data, _truth(model, data, sites)


def _planted(
    model: FunctionalSystems,
    given: dict[str, Any],
    n_conditions: int,
    systems: int | None,
    categories: int | None,
) -> tuple[FunctionalSystems, dict[str, Any]]:
    model = model.for_runs().replace(differences=None)
    if systems is not None:
        require_count("systems", systems, minimum=2)
        model = model.replace(max_systems=systems, prior=DirichletProcess())
        given = {"stick": 1 / np.arange(systems, 1, -1)} | given
    if categories is not None:
        require_count("categories", categories)
        if not model.cocluster or categories > n_conditions:
            raise InputError("To plant categories, use cocluster=True and at least as many conditions.")
        given = {"category": np.arange(n_conditions) * categories // n_conditions} | given
    if np.ndim(given.get("category", 0)) == 1:
        given = given | {"category": np.eye(n_conditions)[np.asarray(given["category"])]}
    return model, given


def _runs(
    model: Any,
    given: dict[str, Any],
    space: Space,
    names: list[str],
    schedules: list[list[Run]],
    noise: float,
) -> tuple[Runs, dict[str, Tensor]]:
    source, white = RunSource(model.signal, names), RunTreatment(False, np.ones(1))
    hrf = model.signal.canonical().numpy() if model.signal.estimates_hrf else np.ones(1)
    blanks = [_blank(source.pieces(own, [white] * len(own)), hrf, space, noise) for own in schedules]
    sites = draw(model, SystemsStudy(blanks, len(names)), given)
    values = [
        np.split(
            sites.pop(_data_site(sites, j)).T.contiguous().numpy(),
            np.cumsum([run.n_volumes for run in own])[:-1],
        )
        for j, own in enumerate(schedules)
    ]
    events, sessions = (
        [[getattr(run, name) for run in own] for own in schedules] for name in ("events", "session")
    )
    events = [[table.rename(columns={"condition": "trial_type"}) for table in own] for own in events]
    return Runs(values, events, schedules[0][0].tr, sessions=sessions, space=space), sites


def _maps(
    model: Any,
    given: dict[str, Any],
    space: Space,
    names: list[str],
    n_subjects: int,
    n_partitions: int,
    noise: float,
) -> tuple[Maps, dict[str, Tensor]]:
    partition, condition = np.divmod(np.arange(len(names) * n_partitions), len(names))
    matrix = np.eye(len(names))[condition]
    blank: SubjectActivations | SubjectSeries
    if model.signal.regresses:
        plain = MapTreatment(np.ones(len(partition), bool), np.empty((len(partition), 0)))
        blank = _blank(MapSource(matrix, partition).pieces(None, plain), np.ones(1), space, noise)
    else:
        blank = SubjectActivations(None, space.n_locations, torch.from_numpy(matrix))
    sites = draw(model, SystemsStudy([blank] * n_subjects, len(names)), given)
    values = np.stack([sites[_data_site(sites, j)].T.numpy() for j in range(n_subjects)])
    drawn = slice(values.shape[1])  # a layer that has no use for the design gives one map per condition
    return Maps(values, None, np.array(names)[condition[drawn]], partition[drawn] + 1, space=space), sites


def _data_site(sites: dict[str, Tensor], j: int) -> str:
    """The name of a subject's last site."""
    return [name for name in sites if stem_and_subject(name)[1] == j][-1]


def _schedule(session: str, conditions: list[str], repeats: int, tr: float) -> Run:
    """A run with events and a length, but no locations yet."""
    order = torch.randperm(len(conditions) * repeats).numpy() % len(conditions)
    gaps = torch.empty(len(order), dtype=torch.float64).uniform_(*_SECONDS_BETWEEN_EVENTS)
    onset = gaps.cumsum(0).numpy().round(2)
    events = pd.DataFrame({"onset": onset, "duration": 0.0, "condition": np.array(conditions)[order]})
    empty = np.empty((int((onset[-1] + _SECONDS_AFTER_EVENTS) / tr) + 1, 0))
    return Run(empty.copy, len(empty), events, tr, empty, session)


def _blank(pieces: list[Piece], hrf: np.ndarray, space: Space, noise: float) -> SubjectSeries:
    sizes = len({piece.session for piece in pieces}), sum(piece.nuisance.shape[1] for piece in pieces)
    session, regressor = (torch.ones(size, dtype=torch.float64) for size in sizes)
    prior = SignalPrior(
        session, 0.2 * session, 0 * regressor, 3 * noise * regressor, 20 * session, 20 * noise**2 * session
    )
    return series_of(pieces, prior, hrf, space.n_locations)


def _truth(model: Any, data: Runs | Maps, sites: dict[str, Tensor]) -> xr.Dataset:
    n_subjects, per_location = len(data.subjects), ("subject", "location")
    category = sites["category"].argmax(1).numpy() if model.cocluster else slice(None)
    truth = xr.Dataset(
        {
            "profile": (("system", "condition"), sites["profile"].numpy()[:, category]),
            "label": (per_location, stacked(sites, "system", n_subjects) + 1),
        },
        {"subject": data.subjects, "system": range(1, model.max_systems + 1), "condition": data.conditions},
    )
    if "activation_0" in sites:
        truth["activation"] = (*per_location, "condition"), stacked(sites, "activation", n_subjects)
    if isinstance(category, np.ndarray):
        truth["category"] = "condition", category + 1
    if model.signal.regresses:
        truth["session"] = sorted({run.session for run in data.runs[0]}) if isinstance(data, Runs) else ["1"]
    for name in ("amplitude", "noise_precision"):
        if model.signal.regresses and f"{name}_0" in sites:
            truth[name] = (*per_location, "session"), stacked(sites, name, n_subjects)
    if model.signal.estimates_hrf:
        truth["seconds"] = model.signal.lags().numpy()
        truth["hrf"] = ("subject", "seconds"), stacked(sites, "hrf", n_subjects)
    return truth
