"""Simulated images."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from voxelzoo.containers import Images
from voxelzoo.models import TFA
from voxelzoo.models.checks import require_count, require_positive
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages
from voxelzoo.simulation import draw, space_of
from voxelzoo.tfa.posterior import source_coords


def simulate(
    model: TFA, given: dict[str, Any], images: int = 100, locations: Any = 1000, noise: float = 0.5
) -> tuple[Images, xr.Dataset]:
    """The options of `vz.simulate` for topographic factor analysis.

    The default prior is vague, and would put sources outside the mask. So where the model leaves it open,
    centres are well-spread locations, log widths lie near the prior's mean, and weights have an SD of 1.

    Args:
        model: The model.
        given: Values for Pyro sites.
        images: How many images.
        locations: Their coordinates (location, axis), a mask image, or their number on a cube's 3 mm grid.
        noise: The noise's standard deviation, unless the model has one.
    """
    require_count("images", images)
    require_positive("noise", noise)
    space = space_of(locations)
    if space.coordinates is None:
        side = int(np.ceil(space.n_locations ** (1 / 3) - 1e-9))
        space = space_of(3.0 * np.argwhere(np.ones((side,) * 3))[: space.n_locations])
    coordinates, prior = torch.tensor(space.coordinates), model.prior
    model = model.replace(
        prior=prior.replace(weight_sd=prior.weight_sd or 1.0).scaled_to(coordinates, model.n_sources)
    )
    if prior.centre_sd is None:
        given = {"centre": _spread_out(coordinates, model.n_sources)} | given
    if prior.log_width_mean is None:
        typical = model.prior.distributions(coordinates)[1].mean
        given = {"log_width": typical + 0.2 * coordinates.new_empty(model.n_sources).normal_()} | given
    if not model.parameters():
        model = model.replace(noise_variance=coordinates.new_tensor(model.noise_sd or noise) ** 2)

    sites = draw(model, ImageStudy([SubjectImages(None, coordinates, images)]), given)
    truth = {
        "centre": (("source", "axis"), sites["centre_0"].numpy()),
        "log_width": ("source", sites["log_width_0"].numpy()),
        "width": ("source", sites["log_width_0"].exp().numpy()),
        "weight": (("image", "source"), sites["weight_0"].numpy()),
        "noise_sd": float(model.noise_variance.sqrt()),
    }
    return Images(sites["images_0"].numpy(), space=space), xr.Dataset(
        truth, source_coords(*sites["centre_0"].shape)
    )


def _spread_out(coordinates: torch.Tensor, n_sources: int) -> torch.Tensor:
    """Random locations, each the farthest of a few candidates from those before it."""
    candidates = coordinates[torch.randint(len(coordinates), (n_sources, 5))]
    chosen = candidates[0, :1]
    for options in candidates[1:]:
        chosen = torch.cat([chosen, options[torch.cdist(options, chosen).amin(1).argmax()].unsqueeze(0)])
    return chosen
