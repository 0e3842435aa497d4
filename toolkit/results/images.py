"""`Fit.image`: a result in the format of the input."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from voxelzoo.models.checks import InputError
from voxelzoo.results.locations import as_image

if TYPE_CHECKING:
    from voxelzoo.results.fit import Fit


def image_of(fit: Fit, variable: str | xr.DataArray, subject: str | None) -> Any:
    """The image of one of the posterior's variables, or of a selection from one."""
    values = _named(fit, variable, subject) if isinstance(variable, str) else variable
    if not isinstance(values, xr.DataArray) or "location" not in values.dims:
        raise InputError(f"An image needs a variable over locations, got {type(values).__name__}.")
    if "subject" in values.coords and not values["subject"].ndim:
        subject = str(values["subject"].item())
    elif "subject" in values.dims and values.sizes["subject"] != len(fit.layout.subjects):
        raise InputError("Give the variable with all of its subjects, or select one with .sel(subject=...).")
    known = fit.posterior.coords
    if "location" in known and "location" in values.coords:  # a selection is 0 elsewhere
        values = values.reindex(location=known["location"].to_numpy(), fill_value=0)
    components = fit.family.components(fit) if values.name == "label" and values.dtype.kind == "i" else None
    return as_image(values, fit.layout, subject, components and components.table)


def _named(fit: Fit, name: str, subject: str | None) -> xr.DataArray:
    offer = [str(own) for own, values in fit.posterior.items() if "location" in values.dims]
    if name in offer:
        return fit.posterior[name]
    components = fit.family.components(fit)
    if components is None or name != components.noun or "membership" in offer:
        offer += [components.noun] if components and "membership" not in offer else []
        raise InputError(f"{name!r} is no variable over locations. There are: {', '.join(offer) or 'none'}.")
    subjects, maps = fit.layout.subjects, list(components.maps.values())
    chosen = maps[subjects.index(subject) - len(subjects)] if subject in subjects else maps[0]
    return xr.DataArray(
        chosen().values, {name: components.table["index"].to_numpy()}, ("location", name), name
    )
