"""A TFA guide as labelled arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor
from torch.distributions import LogNormal

from voxelzoo.guides.tfa import ImageFactors, SourceFactors, TFAGuide
from voxelzoo.models import TFA
from voxelzoo.results import Fit
from voxelzoo.results.labelled import array
from voxelzoo.tfa.frame import Frame, axis_names
from voxelzoo.tfa.prepare import ImageLayout, layout_of

Variables = dict[str, xr.Variable]


def source_coords(n_sources: int, frame: Frame) -> dict[str, Any]:
    """Sources count from 1, and axes are x, y and z."""
    coords = {"source": range(1, n_sources + 1), "axis": axis_names(len(frame.origin))}
    return coords | {frame_dim(frame): frame.names}


def frame_dim(frame: Frame) -> str:
    """The name of the dimension of a frame's axes."""
    return "plane_axis" if frame.flat else "axis"


def width_dims(model: TFA, frame: Frame) -> tuple[str, ...]:
    """The dimensions of the sources' widths."""
    return ("source", frame_dim(frame)) if model.shape.widths(len(frame.basis)) else ("source",)


def posterior(model: TFA, guide: TFAGuide, layout: ImageLayout, earlier: Fit | None = None) -> xr.Dataset:
    """The posterior, with weights and noise in the data's own units."""
    frame, subjects = layout.frame, list(guide.subjects)
    variables = _sources(model, frame, guide.template or subjects[0])
    coords = source_coords(model.n_sources, frame)
    noise_sd, units = model.noise_variance.sqrt().tolist(), np.array([own.unit for own in layout.scalings])
    own = [
        _weights(q, noise_sd[j], units[j]) | _location_noise(q, noise_sd[j] * units[j], layout, j)
        for j, q in enumerate(subjects)
    ]
    estimates = part_estimates(model, units)
    coords |= {"condition": layout.conditions} if layout.conditions else {}
    if guide.template is None:
        estimates = {name: values.isel(subject=0) for name, values in estimates.items()}
        return xr.Dataset(variables | own[0] | estimates, coords)
    sources = _stacked([_sources(model, frame, q) for q in subjects])
    centre_sd, log_width_sd = (float(variance.sqrt()) for variance in model.jitter_variances())
    jitter = {"centre_jitter": centre_sd, "log_width_jitter": log_width_sd}
    variables |= {f"subject_{name}": values for name, values in sources.items()} | _stacked(own)
    return xr.Dataset({**variables, **jitter, **estimates}, coords | {"subject": layout.subjects})


def part_estimates(model: TFA, units: np.ndarray) -> Variables:
    """The parameters of the weights' prior, given what 1 stands for in each subject's data."""
    return {
        name: xr.Variable(dims, array(values)) * xr.Variable("subject", units**power)
        for name, (dims, values, power) in model.weights.estimates().items()
    }


def group_sites(fit: Fit) -> tuple[str, ...]:
    """The sites of the template's sources, or of the only subject's."""
    return ("centre_0", "log_width_0") if fit.guide.template is None else ("centre", "log_width")


def draws(fit: Fit, sites: Mapping[str, Tensor], n_draws: int) -> xr.Dataset:
    """Draws of `group_sites` as centres and widths."""
    (centre, log_width), frame = (array(sites[name]) for name in group_sites(fit)), layout_of(fit).frame
    variables = {
        "centre": (("draw", "source", "axis"), frame.restore(centre)),
        "width": (("draw", *width_dims(fit.model, frame)), np.exp(log_width)),
    }
    return xr.Dataset(variables, source_coords(fit.model.n_sources, frame))


def _sources(model: TFA, frame: Frame, q: SourceFactors) -> Variables:
    centre, log_width = q.centre(), q.log_width()
    variables = {
        "centre": xr.Variable(("source", "axis"), frame.restore(array(centre.mean))),
        "centre_sd": xr.Variable(("source", "axis"), np.sqrt(array(centre.variance) @ frame.basis**2)),
    }
    for name, factor in {
        "log_width": log_width,
        "width": LogNormal(log_width.mean, log_width.stddev),
    }.items():
        variables[name] = xr.Variable(width_dims(model, frame), array(factor.mean))
        variables[f"{name}_sd"] = xr.Variable(width_dims(model, frame), array(factor.stddev))
    return variables


def _weights(q: ImageFactors, noise_sd: float, unit: float) -> Variables:
    return {
        "weight": xr.Variable(("image", "source"), unit * array(q.weight().mean)),
        "weight_sd": xr.Variable(("image", "source"), unit * array(q.weight().stddev)),
        "noise_sd": xr.Variable((), unit * noise_sd),
    }


def _location_noise(q: ImageFactors, noise_sd: float, layout: ImageLayout, j: int) -> Variables:
    if q.noise is None:
        return {}
    sd = np.full(layout.spaces[j].n_locations, np.nan, np.float32)
    sd[layout.kept[j]] = noise_sd / np.sqrt(array(q.noise.precision().mean))
    return {"location_noise_sd": xr.Variable("location", sd)}


def _stacked(subjects: list[Variables]) -> Variables:
    """The subjects' variables along a new first dimension. NaN stands for what a subject lacks."""

    def stack(own: list[xr.Variable]) -> xr.Variable:
        for dim in {"image", "location"} & set(own[0].dims):
            most = max(map(len, own))
            own = [variable.pad({dim: (0, most - len(variable))}) for variable in own]
        return xr.Variable.concat(own, "subject")

    return {name: stack([own[name] for own in subjects]) for name in subjects[0]}
