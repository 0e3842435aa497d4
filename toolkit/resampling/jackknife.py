"""The delete-a-group jackknife (Quenouille, 1956; Tukey, 1958), and over blocks of time (Künsch, 1989)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats

LEVEL = 0.9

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
    estimate: xr.DataArray, refits: xr.DataArray, scale: Scale, unseen: xr.DataArray | float = 0.0
) -> dict[str, xr.DataArray]:
    """The `low` and `high` ends around an estimate by Student's t with n − 1 degrees of freedom, and `sd`.

    `unseen` is the SD on `scale` of an error that all refits share, which they therefore cannot show.
    """
    tail = (1 + LEVEL) / 2
    seen = stats.t.ppf(tail, refits.sizes["refit"] - 1) * standard_error(scale.forward(refits))
    centre, half = scale.forward(estimate), np.hypot(seen, special.ndtri(tail) * unseen)
    spread = (scale.back(centre + unseen) - scale.back(centre - unseen)) / 2
    return {
        "low": scale.back(centre - half),
        "high": scale.back(centre + half),
        "sd": np.hypot(standard_error(refits), spread),
    }
