"""Simulated event-related runs."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from voxelzoo.containers import Run, Runs
from voxelzoo.models import EstimatedHRF, FunctionalSystems
from voxelzoo.models.checks import require_count, require_positive
from voxelzoo.models.systems.data import RunStudy, SignalPrior, SubjectRuns
from voxelzoo.simulation import condition_names, draw, space_of, stacked
from voxelzoo.systems.prepare import subject_design

_SECONDS_BETWEEN_EVENTS = (3.0, 7.0)
_SECONDS_AFTER_EVENTS = 20.0


def simulate(
    model: FunctionalSystems,
    given: dict[str, Any],
    subjects: int = 3,
    locations: Any = 300,
    conditions: int = 12,
    systems: int | None = None,
    runs: int = 2,
    repeats: int = 5,
    tr: float = 2.0,
    noise: float = 0.5,
) -> tuple[Runs, xr.Dataset]:
    """The options of `vz.simulate` for functional systems.

    Events are impulses in random order, 3 to 7 s apart. Amplitudes are about 1, and so is the HRF's peak.

    Args:
        model: The model.
        given: Values for Pyro sites.
        subjects: How many subjects.
        locations: Their number, their coordinates (location, axis), or a mask image.
        conditions: How many conditions.
        systems: Plant this many systems of equal expected size. By default the prior decides.
        runs: How many runs each subject has.
        repeats: How often each condition occurs in a run.
        tr: Seconds between volumes.
        noise: The noise's typical standard deviation.
    """
    for name, count in {
        "subjects": subjects,
        "conditions": conditions,
        "runs": runs,
        "repeats": repeats,
    }.items():
        require_count(name, count)
    require_positive("tr", tr)
    require_positive("noise", noise)
    if systems is not None:
        model = model.replace(max_systems=systems)
        given = {"stick": 1 / np.arange(systems, 1, -1)} | given
    assert isinstance(model.signal, EstimatedHRF)
    space, names = space_of(locations), condition_names(conditions)
    schedules = [[_schedule(names, repeats, tr) for _ in range(runs)] for _ in range(subjects)]
    blanks = [_blank(model.signal, own, names, space.n_locations, noise) for own in schedules]
    sites = draw(model, RunStudy(blanks, conditions), given)

    values = [
        np.split(sites[f"bold_{j}"].T.numpy(), np.cumsum([run.n_volumes for run in own])[:-1])
        for j, own in enumerate(schedules)
    ]
    events = [[run.events.rename(columns={"condition": "trial_type"}) for run in own] for own in schedules]
    data = Runs(values, events, tr, space=space)
    per_location = ("subject", "location")
    truth = {
        "profile": (("system", "condition"), sites["profile"].numpy()),
        "label": (per_location, stacked(sites, "system", subjects) + 1),
        "activation": ((*per_location, "condition"), stacked(sites, "activation", subjects)),
        "amplitude": (per_location, stacked(sites, "amplitude", subjects)),
        "noise_precision": (per_location, stacked(sites, "noise_precision", subjects)),
        "hrf": (("subject", "seconds"), stacked(sites, "hrf", subjects)),
    }
    coords = {"subject": data.subjects, "system": range(1, model.max_systems + 1), "condition": names}
    return data, xr.Dataset(truth, coords | {"seconds": model.signal.lags().numpy()})


def _schedule(conditions: list[str], repeats: int, tr: float) -> Run:
    """A run with events and a length, but no locations yet."""
    order = torch.randperm(len(conditions) * repeats).numpy() % len(conditions)
    gaps = torch.empty(len(order), dtype=torch.float64).uniform_(*_SECONDS_BETWEEN_EVENTS)
    onset = gaps.cumsum(0).numpy().round(2)
    events = pd.DataFrame({"onset": onset, "duration": 0.0, "condition": np.array(conditions)[order]})
    empty = np.empty((int((onset[-1] + _SECONDS_AFTER_EVENTS) / tr) + 1, 0))
    return Run(empty.copy, len(empty), events, tr, empty)


def _blank(
    layer: EstimatedHRF, runs: list[Run], conditions: list[str], n_locations: int, noise: float
) -> SubjectRuns:
    design, nuisance = map(torch.from_numpy, subject_design(layer, runs, conditions))
    each, number = nuisance.new_ones(nuisance.shape[1]), nuisance.new_tensor
    prior = SignalPrior(
        number(1.0), number(0.2), 0 * each, 3 * noise * each, number(20.0), number(20 * noise**2)
    )
    return SubjectRuns(None, design, nuisance, prior, n_locations)
