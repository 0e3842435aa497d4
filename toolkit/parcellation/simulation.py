"""Simulated activation maps."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from voxelzoo.containers import Maps
from voxelzoo.labelled import array, parameter_variables
from voxelzoo.models import Parcellation
from voxelzoo.models.checks import InputError, require_count, require_positive
from voxelzoo.models.parcellation.data import Design, MapStudy, SubjectMaps
from voxelzoo.simulation import condition_names, draw, space_of, stacked


def simulate(
    model: Parcellation,
    given: dict[str, Any],
    subjects: int = 6,
    locations: Any = 600,
    conditions: int = 12,
    partitions: int = 2,
    noise: float = 1.0,
) -> tuple[Maps, xr.Dataset]:
    """The options of `vz.simulate` for a parcellation.

    An arrangement without parameters gets an atlas of compact parcels with soft borders. An emission
    without parameters gets standard normal profiles.

    Args:
        model: The model.
        given: Values for Pyro sites.
        subjects: How many subjects.
        locations: Their number, their coordinates (location, axis), or a mask image.
        conditions: How many conditions.
        partitions: How often each condition is measured.
        noise: The noise's standard deviation, as a multiple of the profiles'.
    """
    for name, count in {"subjects": subjects, "conditions": conditions, "partitions": partitions}.items():
        require_count(name, count)
    require_positive("noise", noise)
    space, n_parcels = space_of(locations), model.n_parcels
    if not model.arrangement.parameters():
        places = np.arange(space.n_locations)[:, None] if space.coordinates is None else space.coordinates
        model = model.replace(
            arrangement=model.arrangement.replace(probability=_compact_atlas(places, n_parcels))
        )
    profile = model.emission.parameters().get(
        "profile", torch.randn(n_parcels, conditions, dtype=torch.float64)
    )
    emission = model.emission.start(profile, profile.new_tensor(noise)).replace(**model.emission.parameters())
    model, conditions, atlas = model.replace(emission=emission), profile.shape[1], model.arrangement.atlas()
    if atlas.shape != (space.n_locations, n_parcels):
        raise InputError(f"The atlas has shape {tuple(atlas.shape)}, not ({space.n_locations}, {n_parcels}).")

    names, partition = condition_names(conditions), torch.arange(partitions).repeat_interleave(conditions)
    design = Design(torch.eye(conditions, dtype=torch.float64).repeat(partitions, 1), partition)
    sites = draw(model, MapStudy([SubjectMaps(None)] * subjects, design, space.n_locations), given)
    values = [emission.to_maps(sites[f"maps_{j}"], design).numpy() for j in range(subjects)]
    data = Maps(values, condition=names * partitions, partition=partition.numpy() + 1, space=space)
    truth = {
        "label": (("subject", "location"), stacked(sites, "label", subjects) + 1),
        "atlas": (("location", "parcel"), array(atlas)),
    }
    coords = {"subject": data.subjects, "parcel": range(1, n_parcels + 1), "condition": names}
    return data, xr.Dataset(truth | parameter_variables(emission), coords)


def _compact_atlas(places: np.ndarray, n_parcels: int) -> torch.Tensor:
    """Probabilities (location, parcel) that fall with the distance from well-spread seeds."""
    points = torch.tensor(places, dtype=torch.float64)
    seeds = points[torch.randint(len(points), (1,))]
    for _ in range(n_parcels - 1):
        seeds = torch.cat([seeds, points[torch.cdist(points, seeds).amin(1).argmax()].unsqueeze(0)])
    distance = torch.cdist(points, seeds).square()
    return (-2 * distance / distance.amin(1).mean().clamp(min=1e-9)).softmax(1)
