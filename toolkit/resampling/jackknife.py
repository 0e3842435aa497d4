"""The delete-a-group jackknife (Quenouille, 1956; Tukey, 1958), and over blocks of time (Künsch, 1989)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from pyro.distributions import constraints
from scipy import special

from voxelzoo.models.parameters import elementary

LEVEL = 0.9

Spread = xr.DataArray | float

_ENOUGH_VALUES = 6
"""Fewer values than this can lie astray by chance."""


class Scale(NamedTuple):
    """The scale on which a variable's intervals are symmetric, and the way back from it."""

    forward: Callable[[xr.DataArray], xr.DataArray]
    back: Callable[[xr.DataArray], xr.DataArray]


LINEAR = Scale(np.positive, np.positive)
LOG = Scale(np.log, np.exp)
PROBABILITY = Scale(np.positive, lambda values: values.clip(0, 1))
COSINE = Scale(np.positive, lambda values: values.clip(-1, 1))


def scale_within(support: constraints.Constraint) -> Scale:
    """The scale whose intervals stay in a support: a log scale above a bound, or else one that is cut off."""
    support = elementary(support)
    if support is constraints.simplex or support is constraints.boolean or support is constraints.one_hot:
        return PROBABILITY
    if support is constraints.sphere:
        return COSINE
    low = float(torch.as_tensor(getattr(support, "lower_bound", -np.inf)).min())
    high = float(torch.as_tensor(getattr(support, "upper_bound", np.inf)).max())
    if low > -np.inf and high == np.inf and not support.is_discrete:
        return Scale(lambda values: LOG.forward(values - low), lambda values: LOG.back(values) + low)
    return Scale(np.positive, lambda values: values.clip(low, high))


def groups(n_units: int, at_most: int) -> list[np.ndarray]:
    """The units that each refit leaves out. They are consecutive, and as even in number as can be."""
    return np.array_split(np.arange(n_units), min(n_units, at_most))


def standard_error(refits: xr.DataArray) -> xr.DataArray:
    """√((n − 1)/n Σ (refit − mean)²) along `refit`. It is NaN where a refit lacks the value."""
    return refits.std("refit", skipna=False) * np.sqrt(refits.sizes["refit"] - 1)


def lie_astray(estimate: xr.DataArray, refits: xr.DataArray) -> bool:
    """Whether the refits' mean, which should be the estimate, is mostly over a standard error from it."""
    error = standard_error(refits)
    off = abs(refits.mean("refit") - estimate) > error
    return int((error > 0).sum()) >= _ENOUGH_VALUES and bool(off.where(error > 0).mean() > 0.5)


def intervals(
    estimate: xr.DataArray, refits: xr.DataArray, scale: Scale, unseen: Spread, least: Spread
) -> dict[str, xr.DataArray]:
    """The `low` and `high` ends around an estimate by Student's t with n − 1 degrees of freedom, and `sd`.

    Args:
        estimate: From all of the data.
        refits: The same along `refit`.
        scale: That on which the intervals are symmetric.
        unseen: The SD of an error that all refits share, and so cannot show.
        least: The posterior's own SD. Where the prior decides a value, refits agree on it, however unsure.
    """
    tail, centre = (1 + LEVEL) / 2, scale.forward(estimate)
    seen = special.stdtrit(refits.sizes["refit"] - 1, tail) * standard_error(scale.forward(refits))
    shared, own = (special.ndtri(tail) * (scale.forward(estimate + sd) - centre) for sd in (unseen, least))
    half = np.hypot(np.maximum(seen, own), shared)
    return {
        "low": scale.back(centre - half),
        "high": scale.back(centre + half),
        "sd": (standard_error(refits).clip(min=least) ** 2 + unseen**2) ** 0.5,
    }
