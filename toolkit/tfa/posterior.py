"""A TFA guide as labelled arrays."""

from typing import Any

import xarray as xr
from torch.distributions import LogNormal

from voxelzoo.guides import TFAGuide
from voxelzoo.labelled import array
from voxelzoo.models import TFA
from voxelzoo.results import Fit
from voxelzoo.tfa.prepare import ImageLayout


def source_coords(n_sources: int, n_axes: int) -> dict[str, Any]:
    """Sources count from 1, and axes are x, y and z."""
    axes = list("xyz"[:n_axes]) if n_axes <= 3 else [f"x{axis + 1}" for axis in range(n_axes)]
    return {"source": range(1, n_sources + 1), "axis": axes}


def posterior(model: TFA, guide: TFAGuide, layout: ImageLayout, earlier: Fit | None = None) -> xr.Dataset:
    """The posterior, with weights and noise in the data's own units."""
    q, unit = guide.subjects[0], layout.unit(0)
    log_width = q.log_width()
    factors = {
        "centre": (("source", "axis"), q.centre(), 1.0),
        "log_width": (("source",), log_width, 1.0),
        "width": (("source",), LogNormal(log_width.mean, log_width.stddev), 1.0),
        "weight": (("image", "source"), q.weight(), unit),
    }
    variables: dict[str, Any] = {"noise_sd": unit * float(model.noise_variance.sqrt())}
    for name, (dims, factor, scale) in factors.items():
        variables |= {
            name: (dims, scale * array(factor.mean)),
            f"{name}_sd": (dims, scale * array(factor.stddev)),
        }
    return xr.Dataset(variables, source_coords(*q.centre_mean.shape))


def draws(fit: Fit, n_draws: int) -> xr.Dataset:
    """Draws of the centres and widths."""
    q = fit.guide.subjects[0]
    variables = {
        "centre": (("draw", "source", "axis"), array(q.centre().sample([n_draws]))),
        "width": (("draw", "source"), array(q.log_width().sample([n_draws]).exp())),
    }
    return xr.Dataset(variables, source_coords(*q.centre_mean.shape))
