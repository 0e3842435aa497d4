"""From activation maps to the tensors that parcellation takes."""

import numpy as np
import torch

from voxelzoo.containers import Maps
from voxelzoo.family import Layout, Prepared
from voxelzoo.files.spaces import PointGrid, Space
from voxelzoo.models import Parcellation, VonMisesFisher
from voxelzoo.models.checks import InputError
from voxelzoo.models.parcellation.data import Design, MapStudy, SubjectMaps
from voxelzoo.results import Fit


def prepare(model: Parcellation, data: Maps, earlier: Fit | None = None) -> Prepared:
    """The study of some maps. New maps take the conditions and locations of the `earlier` fit."""
    space, conditions, values, notes = data.spaces[0], data.conditions, data.values, list[str]()
    if earlier is not None:
        space, conditions = earlier.layout.spaces[0], earlier.layout.conditions
        values = _moved(data, space, notes)
    if set(conditions) != set(data.conditions):
        raise InputError(f"The fit has the conditions {conditions}, but the new maps have {data.conditions}.")
    matrix = data.matrix[:, [data.conditions.index(name) for name in conditions]]
    design = Design(torch.tensor(matrix), torch.tensor(np.unique(data.partition, return_inverse=True)[1]))
    subjects = [SubjectMaps(torch.from_numpy(own)) for own in values]
    seen = [design.split_missing(torch.from_numpy(own))[1].any(0) for own in values]
    for label, own in zip(data.subjects, seen, strict=True):
        if not own.any():
            raise InputError(f"Subject {label}: no location has data in every map of a partition.")
    if earlier is None and model.n_parcels > (n_seen := int(torch.stack(seen).any(0).sum())):
        raise InputError(f"Cannot make {model.n_parcels} parcels from {n_seen} locations with data.")
    if isinstance(model.emission, VonMisesFisher):
        _check_directions(design, np.unique(data.partition))
    everywhere, n_subjects = np.arange(space.n_locations), len(subjects)
    shapes = [own.shape for own in values]
    layout = Layout(data.subjects, conditions, [space] * n_subjects, [everywhere] * n_subjects, shapes)
    return Prepared(model, MapStudy(subjects, design, space.n_locations), layout, notes)


def _check_directions(design: Design, partitions: np.ndarray) -> None:
    n_conditions = design.matrix.shape[1]
    if n_conditions < 2:
        raise InputError("The von Mises-Fisher emission needs at least 2 conditions, got 1.")
    for name, rank in zip(partitions, torch.linalg.matrix_rank(design.blocks()).tolist(), strict=True):
        if rank < n_conditions:
            raise InputError(
                f"Partition {name} measures {rank} of the {n_conditions} conditions, and the "
                "von Mises-Fisher emission needs all of them in each. Join partitions, or "
                "use the Gaussian emission."
            )


def _moved(data: Maps, space: Space, notes: list[str]) -> list[np.ndarray]:
    """The maps at the locations of `space`, which is on the same grid."""
    own = data.spaces[0]
    if own.n_locations == space.n_locations and PointGrid in (type(own.grid), type(space.grid)):
        return data.values
    if not own.grid.matches(space.grid):
        raise InputError(f"The fit has {space.grid.describe()}, but the new maps have {own.grid.describe()}.")
    if outside := len(np.setdiff1d(own.index, space.index)):
        notes.append(f"{outside} locations of the new maps lie outside the fit's, and are left out.")
    return [own.fill(values, np.nan)[:, space.index] for values in data.values]
