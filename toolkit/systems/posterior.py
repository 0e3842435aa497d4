"""A systems guide as labelled arrays."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from voxelzoo.family import Layout
from voxelzoo.guides import SystemsGuide
from voxelzoo.labelled import array, by_subject
from voxelzoo.models import EstimatedHRF, FunctionalSystems
from voxelzoo.models.distributions import PositiveNormal
from voxelzoo.models.systems.model import break_sticks
from voxelzoo.results import Fit


def posterior(
    model: FunctionalSystems, guide: SystemsGuide, layout: Layout, earlier: Fit | None = None
) -> xr.Dataset:
    """The posterior. A system is occupied if it wins any location, and labels go by the number won."""
    assert isinstance(model.signal, EstimatedHRF)
    subjects, profile, wins = guide.subjects, guide.profile(), _wins(guide)
    order = wins.argsort(descending=True, stable=True)
    if earlier is not None:
        order = torch.tensor(earlier.posterior["stick"].to_numpy())

    def each(name: str) -> np.ndarray:
        return np.stack([array(getattr(own.signal, name)) for own in subjects])

    def amplitude(j: int) -> Tensor:
        return PositiveNormal(subjects[j].signal.amplitude_loc, subjects[j].signal.amplitude_scale).mean

    variables = {
        "profile": (("system", "condition"), array(profile.mean[order])),
        "profile_sd": (("system", "condition"), array(profile.stddev[order])),
        "weight": ("system", array(break_sticks(guide.stick().mean)[order])),
        "occupied": ("system", array(wins[order] > 0)),
        "count": (
            ("subject", "system"),
            np.stack([array(own.membership.contiguous().sum(0)[order]) for own in subjects]),
        ),
        "hrf": (("subject", "seconds"), each("hrf_mean")),
        "hrf_sd": (("subject", "seconds"), each("hrf_sd")),
        "membership": by_subject(layout, lambda j: subjects[j].membership[:, order], system=len(order)),
        "label": by_subject(layout, lambda j: subjects[j].membership[:, order].argmax(1) + 1, np.int32),
        "activation": by_subject(layout, lambda j: subjects[j].activation, condition=len(layout.conditions)),
        "amplitude": by_subject(layout, amplitude),
        "noise_precision": by_subject(
            layout, lambda j: subjects[j].signal.noise_shape / subjects[j].signal.noise_rate
        ),
    }
    coords = {
        "subject": layout.subjects,
        "system": range(1, len(order) + 1),
        "stick": ("system", array(order)),
        "condition": layout.conditions,
        "seconds": model.signal.lags().numpy(),
    }
    return xr.Dataset(variables, coords)


def draws(fit: Fit, n_draws: int) -> xr.Dataset:
    """Draws of the profiles and the group's weights, for the occupied systems."""
    occupied = fit.posterior[["profile"]].isel(system=fit.posterior["occupied"].to_numpy())
    order = occupied["stick"].to_numpy().tolist()
    variables = {
        "profile": (("draw", "system", "condition"), array(fit.guide.profile().sample([n_draws])[:, order])),
        "weight": (("draw", "system"), array(break_sticks(fit.guide.stick().sample([n_draws]))[:, order])),
    }
    return xr.Dataset(variables, occupied.drop_vars("stick").coords)


def _wins(guide: SystemsGuide) -> Tensor:
    n_systems = len(guide.profile_active)
    return torch.stack(
        [own.membership.argmax(1).bincount(minlength=n_systems) for own in guide.subjects]
    ).sum(0)
