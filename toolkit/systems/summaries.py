"""Tables and maps that sum up a fit."""

import numpy as np
import pandas as pd
import xarray as xr

from voxelzoo.files.spaces import Space
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.checks import InputError, require_instance, require_positive
from voxelzoo.reports.segmentation import subject_membership
from voxelzoo.results import Fit


def occupied(fit: Fit) -> xr.Dataset:
    """The posterior of the systems that win any location."""
    require_instance("fit", fit, Fit)
    require_instance("The fit's model", fit.model, FunctionalSystems)
    return fit.posterior.isel(system=slice(int(fit.posterior["occupied"].sum())))


def profiles(fit: Fit, min_share: float = 0.0) -> pd.DataFrame:
    """The profiles (system, condition) of systems with over `min_share` of all locations.

    They are activation probabilities, or for graded responses, multiples of a location's amplitude.
    """
    require_positive("min_share", min_share, or_zero=True, at_most=1)
    posterior = occupied(fit)
    share = posterior["count"].sum("subject") / fit.posterior["count"].sum()
    return pd.DataFrame(posterior["profile"].to_pandas())[share.to_numpy() > min_share]


def system_order(fit: Fit) -> pd.Series:
    """The coefficient of variation of each system's size across subjects, from the steadiest system on."""
    count = occupied(fit)["count"].astype(float)
    return (
        (count.std("subject") / count.mean("subject"))
        .to_series()
        .sort_values(kind="stable")
        .rename("variation")
    )


def group_average(fit: Fit) -> xr.DataArray:
    """The mean of the subjects' membership maps (location, system), with 0 where a subject has none.

    The subjects must share a grid. The coordinate `location` is the place in that grid.
    """
    systems, space = occupied(fit)["system"].to_numpy(), shared_space(fit)
    if space is None:
        raise InputError("The subjects are on different grids, so their maps cannot be averaged.")
    total = np.zeros((space.n_locations, len(systems)), np.float32)
    for j, own in enumerate(fit.layout.spaces):
        total[np.searchsorted(space.index, own.index)] += subject_membership(fit, j)[:, : len(systems)]
    return xr.DataArray(total / len(fit.layout.spaces), [("location", space.index), ("system", systems)])


def shared_space(fit: Fit) -> Space | None:
    """The locations of any subject, if all are on one grid."""
    spaces = fit.layout.spaces
    if not all(space.grid.matches(spaces[0].grid) for space in spaces):
        return None
    return spaces[0].replace(index=np.unique(np.concatenate([space.index for space in spaces])))
