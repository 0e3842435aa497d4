"""A fit's 90% intervals: the resampled ones if it has any, and otherwise the guide's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

if TYPE_CHECKING:
    from voxelzoo.results.fit import Fit

_NORMAL_90 = 1.645


class Interval(NamedTuple):
    """The ends of 90% intervals, laid out as the variable is in the posterior, and their `kind` in words."""

    low: xr.DataArray
    high: xr.DataArray
    kind: str


def interval(fit: Fit, name: str) -> Interval:
    """The intervals of a variable that was resampled, or that has NAME_sd in the posterior."""
    if (resampled := fit.intervals) is not None and f"{name}_low" in resampled:
        low, high = resampled[f"{name}_low"], resampled[f"{name}_high"]
        return Interval(low, high, f"90% intervals from resampling {low.attrs['over']}")
    mean, half = fit.posterior[name], _NORMAL_90 * fit.posterior[f"{name}_sd"]
    return Interval(mean - half, mean + half, "90% posterior intervals, which assume independent noise")


def resampled_over(fit: Fit) -> dict[str, str]:
    """What was left out, for each variable that was resampled."""
    found = {} if fit.intervals is None else fit.intervals
    return {str(name)[:-4]: own.attrs["over"] for name, own in found.items() if str(name).endswith("_low")}


def describe_resampling(fit: Fit) -> str:
    """A sentence for a methods section, which is empty unless the fit has been resampled."""
    by_unit: dict[str, list[str]] = {}
    for name, over in resampled_over(fit).items():
        by_unit.setdefault(over, []).append(name.replace("_", " "))
    clauses = "; and ".join(f"over {over} for {', '.join(names)}" for over, names in by_unit.items())
    return clauses and f" 90% intervals were found by a jackknife with Student's t: {clauses}."


def as_plain(intervals: xr.Dataset) -> dict[str, Any]:
    """What `Fit.resampled` holds. A saved fit keeps numbers as arrays, and labels as lists."""
    plain = intervals.to_dict(data="array")
    return plain | {"coords": intervals.coords.to_dataset().to_dict()["coords"]}
