"""Data for a model that belongs to no family: each subject's values, as they were given."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from voxelzoo.data import Images, Maps
from voxelzoo.fitting.draws import draw
from voxelzoo.inference.completing import explaining
from voxelzoo.models import Model
from voxelzoo.models.checks import InputError, require_count
from voxelzoo.models.lazy import Lazy
from voxelzoo.models.sites import sites_of, stem_and_subject
from voxelzoo.models.study import Study, SubjectValues
from voxelzoo.results.declared import with_values
from voxelzoo.results.layout import Layout


def study_of(data: Maps | Images) -> tuple[Study, Layout]:
    """A study whose subjects have `values` (observation, location), with NaN where data is missing."""
    if isinstance(data, Maps):
        values, rows, conditions = data.raw, [len(data.matrix)] * len(data.subjects), data.conditions
    else:
        values, rows, conditions = data.values, list(map(sum, data.run_lengths)), []
    shapes: list = [(int(n), space.n_locations) for n, space in zip(rows, data.spaces, strict=True)]
    blanks = [SubjectValues(None, *shape) for shape in shapes]
    kept = [np.arange(space.n_locations) for space in data.spaces]
    layout = Layout(data.subjects, conditions, data.spaces, kept, shapes)
    return Study(Lazy.map(_filled, blanks, values), blanks=blanks), layout


def simulate(
    model: Model, given: dict[str, Any], subjects: int = 6, locations: int = 600, observations: int = 12
) -> tuple[Maps, xr.Dataset]:
    """The options of `vz.simulate` for a new model. The truth holds every other site.

    Args:
        model: The model.
        given: Values for Pyro sites.
        subjects: How many subjects.
        locations: Each subject's `n_locations`, for a model that reads it.
        observations: The same for `n_observations`.
    """
    for name, count in {"subjects": subjects, "locations": locations, "observations": observations}.items():
        require_count(name, count)
    study = Study([SubjectValues(None, observations, locations)] * subjects)
    with explaining(f"Running {type(model).__name__} on subjects whose `values` are None"):
        sites = draw(model, study, given)
    names, values = _data_sites(model, sites, subjects)
    data = Maps([own.numpy() for own in values])
    others = {name: value for name, value in sites.items() if name not in names}
    return data, with_values(xr.Dataset(), others, data.subjects)


def _filled(blank: SubjectValues, values: np.ndarray) -> SubjectValues:
    return blank.replace(values=torch.tensor(np.asarray(values)))


def _data_sites(model: Model, sites: dict[str, torch.Tensor], n_subjects: int) -> tuple[list[str], list]:
    """Each subject's data site and values: those that the model observes again, when it is given them."""
    for stem in reversed(dict.fromkeys(stem_and_subject(name)[0] for name in sites)):
        names = [f"{stem}_{j}" for j in range(n_subjects)]
        if not all(name in sites and sites[name].ndim == 2 for name in names):
            continue
        for values in ([sites[name] for name in names], [sites[name].T for name in names]):
            try:
                with torch.no_grad():
                    again = sites_of(model, Study([SubjectValues(own, *own.shape) for own in values]))
            except (ValueError, RuntimeError, IndexError):
                continue
            if all(again[name]["is_observed"] and again[name]["value"].equal(sites[name]) for name in names):
                return names, values
    raise InputError(
        f"To be simulated, {type(model).__name__} must observe the `values` of subject j, or their "
        'transpose, at one site whose name ends in j, such as f"maps_{j}".'
    )
