"""Simulated images."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from voxelzoo.data import Images
from voxelzoo.files.memory import require_memory
from voxelzoo.files.spaces import Space
from voxelzoo.fitting.artefacts import correlated, slow_drift
from voxelzoo.fitting.draws import condition_names, draw, space_of, stacked
from voxelzoo.models import TFA
from voxelzoo.models.axes import sized
from voxelzoo.models.checks import require_count, require_positive
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages
from voxelzoo.results.declared import with_parameters
from voxelzoo.tfa.frame import Frame
from voxelzoo.tfa.posterior import part_estimates, source_coords, width_dims
from voxelzoo.tfa.prepare import with_jitter

_TR = 2.0
_CONDITIONS = 4


def simulate(
    model: TFA,
    given: dict[str, Any],
    subjects: int = 1,
    images: int = 100,
    locations: Any = 1000,
    noise: float = 0.5,
    jitter: float = 3.0,
    fwhm: float = 0.0,
    autocorrelation: float = 0.0,
    drift: float = 0.0,
    conditions: int | None = None,
) -> tuple[Images, xr.Dataset]:
    """The options of `vz.simulate` for topographic factor analysis.

    The default prior is vague, and would put sources outside the mask. So where the model leaves it open,
    centres are well-spread locations, log widths lie near the prior's mean, and weights have an SD of 1.

    Args:
        model: The model.
        given: Values for Pyro sites. With several subjects, "centre" and "log_width" are the template's.
        subjects: How many subjects.
        images: How many images each has.
        locations: Their coordinates (location, axis), a mask image, or their number on a cube's 3 mm grid.
        noise: The noise's standard deviation, unless the model has one.
        jitter: The SD in mm of subjects' centres around the template's, unless the model has one.
        fwhm: Smooth the noise with a Gaussian kernel of this width in mm. It keeps its variance.
        autocorrelation: Make the noise AR(1) over images, with this coefficient.
        drift: Add slow trends whose SD is this multiple of the noise's. The images then have a TR of 2 s.
        conditions: How many conditions the images take in turn. By default 4 if the model has parameters by
            condition, and otherwise none. Such parameters, if they are all 0, are drawn with an SD of 1.
    """
    require_count("subjects", subjects)
    require_count("images", images)
    require_positive("noise", noise)
    require_positive("jitter", jitter)
    require_positive("fwhm", fwhm, or_zero=True)
    require_positive("autocorrelation", autocorrelation, or_zero=True, at_most=1)
    require_positive("drift", drift, or_zero=True)
    space = space_of(locations)
    require_memory(space.n_locations * (16 * subjects * images + 50 * model.n_sources), "This simulation")
    space = _placed(space)
    coordinates = torch.tensor(space.coordinates)
    names = _conditions(model, conditions)
    ready = _ready(_planted(model, subjects, len(names)), coordinates, subjects, noise, jitter)
    vague = not model.prior.overrides()
    if vague and model.prior.centre_sd is None:
        given = {"centre": _spread_out(coordinates, model.n_sources)} | given
    if vague and model.prior.log_width_mean is None:
        spread = coordinates.new_empty(model.n_sources, *model.shape.widths(coordinates.shape[1])).normal_()
        given = {"log_width": ready.prior.distributions(coordinates)[1].mean + 0.2 * spread} | given

    number = torch.arange(images)
    condition = number % len(names) if names else torch.full_like(number, -1)
    blank = SubjectImages(None, coordinates, images, follows=number > 0, condition=condition)
    study = ImageStudy(
        [blank] * subjects, hierarchical=subjects > 1, joint_weights=not model.weights.exchangeable
    )
    sites = draw(ready, study, given)
    values, places = [sites[f"images_{j}"].numpy() for j in range(subjects)], coordinates.numpy()
    for j, own in enumerate(values):
        if fwhm or autocorrelation:
            signal = _signal(ready, study, sites, j)
            own[:] = signal + correlated(own - signal, places, fwhm, autocorrelation)
        if drift:
            own += drift * float(ready.noise_variance[j].sqrt()) * slow_drift(images, places)
    labels = [names[index] for index in condition] if names else None
    data = Images(values, space=space, conditions=labels, tr=_TR if drift else None)
    return data, _truth(ready, sites, data.subjects, names, Frame.identity(coordinates.shape[1]))


def _conditions(model: TFA, count: int | None) -> list[str]:
    if count is not None:
        require_count("conditions", count)
        return condition_names(count)
    for _, slot in model.slots():
        if "condition" in (dims := slot.parameter.dims):
            given = dict(zip(dims[::-1], slot.current().shape[::-1], strict=False))
            return condition_names(given.get("condition", _CONDITIONS))
    return []


def _planted(model: TFA, subjects: int, conditions: int) -> TFA:
    """The model with its parts' parameters at the sizes of the study."""
    model = sized(model, {"subject": subjects, "condition": conditions, "source": model.n_sources})
    by_condition = {
        path: slot.current() for path, slot in model.slots() if "condition" in slot.parameter.dims
    }
    return model.with_values(
        {path: torch.randn_like(own) for path, own in by_condition.items() if not own.any()}
    )


def _signal(model: TFA, study: ImageStudy, sites: dict[str, Tensor], j: int) -> np.ndarray:
    prefix = "subject_" if study.hierarchical else ""
    centre, log_width = (sites[f"{prefix}{name}_{j}"] for name in ("centre", "log_width"))
    sources = model.shape.images(study.subjects[j].coordinates.to(centre), centre, log_width)
    return (sites[f"weight_{j}"] @ sources).numpy()


def _placed(space: Space) -> Space:
    if space.coordinates is not None:
        return space
    side = int(np.ceil(space.n_locations ** (1 / 3) - 1e-9))
    return space_of(3.0 * np.argwhere(np.ones((side,) * 3))[: space.n_locations])


def _ready(model: TFA, coordinates: Tensor, subjects: int, noise: float, jitter: float) -> TFA:
    """The model with a value for every prior and parameter."""
    own, sds = model.parameters(), {"noise": model.noise_sd or noise, "weight": model.prior.weight_sd or 1.0}
    model = model.replace(prior=model.prior.scaled_to([coordinates], model.n_sources))
    for name, sd in sds.items():
        variance = own.get(f"{name}_variance", coordinates.new_tensor([sd**2]))
        model = model.replace(**{f"{name}_variance": variance.expand(subjects).clone()})
    if "centre_variance" in own:
        return model
    settings = {
        "centre_jitter": model.centre_jitter or jitter,
        "log_width_jitter": model.log_width_jitter or 0.1,
    }
    return with_jitter(model.replace(**settings))


def _spread_out(coordinates: Tensor, n_sources: int) -> Tensor:
    """Random locations, each the farthest of a few candidates from those before it."""
    candidates = coordinates[torch.randint(len(coordinates), (n_sources, 5))]
    chosen = candidates[0, :1]
    for options in candidates[1:]:
        chosen = torch.cat([chosen, options[torch.cdist(options, chosen).amin(1).argmax()].unsqueeze(0)])
    return chosen


def _truth(
    model: TFA, sites: dict[str, Tensor], subjects: list[str], conditions: list[str], frame: Frame
) -> xr.Dataset:
    dims = {"centre": ("source", "axis"), "log_width": width_dims(model, frame)}
    truth = xr.Dataset(coords=source_coords(model.n_sources, frame) | {"subject": subjects})
    truth["weight"] = ("subject", "image", "source"), stacked(sites, "weight", len(subjects))
    truth["noise_sd"] = "subject", model.noise_variance.sqrt().numpy()
    truth = truth.assign(part_estimates(model, np.ones(len(subjects))))
    if "condition" in truth.dims:
        truth = truth.assign_coords(condition=conditions)
    if "noise_precision_0" in sites:
        precision = stacked(sites, "noise_precision", len(subjects))
        truth["location_noise_sd"] = (
            truth["noise_sd"] * xr.DataArray(precision, dims=("subject", "location")) ** -0.5
        )
    for name, own in dims.items():
        truth[name] = own, sites[name if len(subjects) > 1 else f"{name}_0"].numpy()
    truth["width"] = np.exp(truth["log_width"])
    if len(subjects) == 1:
        return with_parameters(truth.squeeze("subject", drop=True), model)
    for name, own in dims.items():
        truth[f"subject_{name}"] = ("subject", *own), stacked(sites, f"subject_{name}", len(subjects))
    return with_parameters(truth.assign(subject_width=np.exp(truth["subject_log_width"])), model)
