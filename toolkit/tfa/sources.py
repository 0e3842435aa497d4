"""Fitted sources as images, and images as sums of them."""

import numpy as np
import torch
import xarray as xr

from voxelzoo.data import Images
from voxelzoo.inference.held import at_posterior
from voxelzoo.models.checks import InputError, require_choice
from voxelzoo.results import Fit
from voxelzoo.tfa.prepare import coordinates_of, layout_of, prepare_again

_BLOCK = 1000


def source_images(
    fit: Fit, coordinates: np.ndarray | None = None, *, subject: str | None = None
) -> np.ndarray:
    """Each source at its mean centre and log width. (source, location)

    Args:
        fit: A fit of `TFA`.
        coordinates: (location, axis) in mm. By default all locations of the subject, or of the first one.
        subject: A subject's label. By default the sources are the template's, or the only subject's.
    """
    layout = layout_of(fit)
    if subject is not None:
        require_choice("subject", subject, layout.subjects)
    j = 0 if subject is None else layout.subjects.index(subject)
    places = coordinates_of(layout.spaces[j]) if coordinates is None else np.asarray(coordinates, float)
    if places.ndim != 2 or not np.isfinite(places).all():
        raise InputError(f"Coordinates must be finite, and locations by axes; got shape {places.shape}.")
    return _images_of(fit, fit.posterior if subject is None else own(fit.posterior, j), places)


def reconstruct(fit: Fit, images: Images) -> Images:
    """The images as the fit sees them: weights times sources, plus each run's baseline, in the data's units.

    They may be the fitted images or any that `fit.transform` takes. Locations that were left out are NaN.
    """
    (study, layout), posterior = prepare_again(fit, images), fit.transform(images)
    subjects = []
    for j, (space, kept, scaling) in enumerate(zip(images.spaces, layout.kept, layout.scalings, strict=True)):
        q, values = own(posterior, j), np.array(images.values[j])
        modelled = q["weight"].to_numpy() @ _images_of(fit, q, coordinates_of(space)[kept])
        residual = np.full_like(values, np.nan)
        residual[:, kept] = (np.asarray(study.subjects[j].values) - modelled / scaling.unit) * scaling.scale
        subjects.append(np.split(values - residual, np.cumsum(images.run_lengths[j])[:-1]))
    return Images(subjects, subjects=images.subjects, space=images.spaces)


def own(posterior: xr.Dataset, j: int) -> xr.Dataset:
    """Subject j's part of a posterior, laid out as the posterior of a single subject is."""
    if "subject" not in posterior["weight"].dims:
        return posterior
    names = {
        name: str(name).removeprefix("subject_") for name in posterior if "subject" in posterior[name].dims
    }
    return posterior[list(names)].isel(subject=j, drop=True).rename(names).dropna("image", subset=["weight"])


def _images_of(fit: Fit, posterior: xr.Dataset, places: np.ndarray) -> np.ndarray:
    """The images (source, location) of a posterior's `centre` and `log_width`, at places in mm."""
    frame = layout_of(fit).frame
    centre, log_width = frame.project(posterior["centre"].to_numpy()), posterior["log_width"].to_numpy()
    images = np.empty((len(centre), len(places)))
    with at_posterior(fit.model, fit.guide) as model:
        for first in range(0, len(places), _BLOCK):
            arguments = frame.project(places[first : first + _BLOCK]), centre, log_width
            images[:, first : first + _BLOCK] = model.shape.images(*map(torch.tensor, arguments))
    return images
