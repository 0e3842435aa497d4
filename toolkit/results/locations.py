"""Where a posterior's locations are in the input files, and its variables as images in their format."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from voxelzoo.files.spaces import Space
from voxelzoo.models.checks import InputError, require_choice
from voxelzoo.results.layout import Layout


def with_locations(posterior: xr.Dataset, layout: Layout) -> xr.Dataset:
    """The posterior with each location's flat index in the input file, and its x, y and z in mm if known.

    If subjects have different locations, `location` only counts them. The flat index is then `place`, which
    like x, y and z has a row for each subject. Past a subject's last location it is −1, and they are NaN.
    """
    spaces, size = layout.spaces, posterior.sizes.get("location")
    if size != max(space.n_locations for space in spaces):
        return posterior
    if all(space is spaces[0] or space.matches(spaces[0]) for space in spaces):
        own = {axis: ("location", values) for axis, values in _axes(spaces[0]).items()}
        return posterior.assign_coords(own | {"location": spaces[0].index})
    rows = [{"place": space.index} | _axes(space) for space in spaces]
    known = [name for name in rows[0] if all(name in row for row in rows)]
    return posterior.assign_coords(
        {name: (("subject", "location"), [_padded(row[name], size) for row in rows]) for name in known}
    )


def as_image(values: xr.DataArray, layout: Layout, subject: str | None, table: pd.DataFrame | None) -> Any:
    """A variable over locations in the input's format. With a `table` of names and colours it is labels."""
    subjects = layout.subjects
    if subject is None and "subject" in values.dims and len(subjects) > 1:
        raise InputError(
            f"{values.name} differs between subjects. Choose a subject from {', '.join(subjects)}."
        )
    if subject is not None:
        subject = subject if subject in subjects else str(subject).removeprefix("sub-")
        require_choice("subject", subject, subjects)
    j = 0 if subject is None else subjects.index(subject)
    space = layout.spaces[j]
    values = values.isel(subject=j, location=slice(space.n_locations), missing_dims="ignore")
    if table is not None:
        return space.grid.image(space.fill(values.to_numpy()), table=table)
    others = [dim for dim in values.dims if dim != "location"]
    if not others:
        return space.grid.image(space.fill(values.to_numpy()), [str(values.name)])
    stacked = values.stack(map=others).transpose("map", "location")
    names = [
        ", ".join(f"{dim} {own}" for dim, own in zip(others, key, strict=True))
        for key in stacked["map"].values
    ]
    return space.grid.image(space.fill(stacked.to_numpy()), names)


def _axes(space: Space) -> dict[str, np.ndarray]:
    """Voxels have coordinates even beside vertices whose mesh is unknown. Those are NaN."""
    points = space.known_coordinates()
    return {} if points is None else dict(zip("xyz", points.T, strict=False))


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values, (0, size - len(values)), constant_values=np.nan if values.dtype.kind == "f" else -1)
