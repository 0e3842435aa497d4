"""A systems guide as labelled arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from voxelzoo.guides.systems import SignalFactors, SystemsGuide
from voxelzoo.models import EstimatedHRF, FunctionalSystems
from voxelzoo.models.systems.model import break_sticks
from voxelzoo.models.systems.signal import RegressionLayer
from voxelzoo.results import Fit
from voxelzoo.results.labelled import array, by_subject
from voxelzoo.systems.prepare import SystemsLayout


def posterior(
    model: FunctionalSystems, guide: SystemsGuide, layout: SystemsLayout, earlier: Fit | None = None
) -> xr.Dataset:
    """The posterior. A system is occupied if it wins any location, and labels go by the number won."""
    n_systems = model.max_systems

    def membership(factors: Any) -> Tensor:
        own = factors.marginals()[0]
        return torch.nn.functional.pad(own, (0, n_systems - own.shape[1])).contiguous()

    counts, wins, hrfs = [], 0, list[Any]()
    for factors in guide.subjects:
        counts.append(array((own := membership(factors)).sum(0)))
        wins = wins + own.argmax(1).bincount(minlength=n_systems).cpu().numpy()
        hrfs.append(factors.signal and factors.signal.hrf)
    order = np.argsort(-np.array(wins), kind="stable")[: np.flatnonzero(np.sum(counts, 0))[-1] + 1]
    order = (order if earlier is None else earlier.posterior["stick"].to_numpy()).tolist()

    profile = guide.profile()
    mean = guide.by_condition(profile.mean)
    variance = guide.by_condition(profile.variance) + (guide.by_condition(profile.mean**2) - mean**2).clamp(
        min=0
    )
    variables = {
        "profile": (("system", "condition"), array(mean[order])),
        "profile_sd": (("system", "condition"), array(variance.sqrt()[order])),
        "weight": ("system", array(break_sticks(guide.sticks.distribution().mean)[order])),
        "occupied": ("system", np.array(wins)[order] > 0),
        "count": (("subject", "system"), np.array(counts)[:, order]),
        "membership": by_subject(
            layout, lambda j: membership(guide.subjects[j])[:, order], system=len(order)
        ),
        "label": by_subject(
            layout, lambda j: membership(guide.subjects[j])[:, order].argmax(1) + 1, np.int32
        ),
    }
    coords = {"subject": layout.subjects, "system": range(1, len(order) + 1), "condition": layout.conditions}
    result = xr.Dataset(variables, coords | {"stick": ("system", order)})
    if guide.categories is not None:
        result = result.merge(_categories(guide.categories.membership))
    if isinstance(model.signal, RegressionLayer):
        result = result.merge(_signal(guide, layout))
    if isinstance(model.signal, EstimatedHRF):
        moments = {"hrf": [array(own.mean) for own in hrfs], "hrf_sd": [array(own.sd) for own in hrfs]}
        result = result.assign(
            {name: (("subject", "seconds"), np.array(own)) for name, own in moments.items()}
        )
        result = result.assign_coords(seconds=model.signal.lags().numpy())
    return result


def _categories(membership: Tensor) -> xr.Dataset:
    """Categories count from 1, from the largest down."""
    probability, winner = membership.max(1)
    rank = winner.bincount().argsort(descending=True, stable=True).argsort()
    return xr.Dataset(
        {
            "category": ("condition", array(rank[winner] + 1)),
            "category_probability": ("condition", array(probability)),
        }
    )


def _signal(guide: SystemsGuide, layout: SystemsLayout) -> xr.Dataset:
    """A subject's amplitudes and noise precisions are 0 in a session that it lacks."""
    sessions = sorted({name for own in layout.sessions for name in own})

    def by_session(moment: Callable[[SignalFactors], Tensor]) -> xr.Variable:
        def one(j: int) -> Tensor:
            signal = guide.subjects[j].signal
            assert signal is not None
            own = moment(signal).T
            values = own.new_zeros(len(own), len(sessions))
            values[:, [sessions.index(name) for name in layout.sessions[j]]] = own
            return values

        return by_subject(layout, one, session=len(sessions))

    variables = {
        "activation": by_subject(
            layout, lambda j: guide.subjects[j].marginals()[1], condition=len(layout.conditions)
        ),
        "amplitude": by_session(lambda signal: signal.amplitude().mean),
        "noise_precision": by_session(SignalFactors.noise_precision),
    }
    return xr.Dataset(variables, {"session": sessions})


def draws(fit: Fit, sites: Mapping[str, Tensor], n_draws: int) -> xr.Dataset:
    """Draws of the profiles and the group's weights, for the occupied systems."""
    occupied = fit.posterior[["profile"]].isel(system=fit.posterior["occupied"].to_numpy())
    order = occupied["stick"].to_numpy().tolist()
    profile, weight = sites["profile"][:, order], break_sticks(sites["stick"])[:, order]
    if "category" in sites:
        profile = profile @ sites["category"].mT
    variables = {
        "profile": (("draw", "system", "condition"), array(profile)),
        "weight": (("draw", "system"), array(weight)),
    }
    return xr.Dataset(variables, occupied.drop_vars("stick").coords)
