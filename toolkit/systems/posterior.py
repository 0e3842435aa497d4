"""A systems guide as labelled arrays."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from voxelzoo.guides.completion import AtMoments
from voxelzoo.guides.systems import SystemsGuide
from voxelzoo.guides.systems_subjects import BinaryFactors, SignalFactors
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import FunctionalSystems, Model
from voxelzoo.models.study import Study
from voxelzoo.models.systems.priors import SystemPrior, break_sticks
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
        own = factors.memberships()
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
        "weight": ("system", array(_weights(model, guide)[order])),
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
    layer = cast(RegressionLayer, model.signal)
    if not (layer.observes_activations or model.responses.signed) and has_site(guide, "activation_0"):
        result["activation"] = by_subject(
            layout,
            lambda j: cast(BinaryFactors, guide.subjects[j]).marginals()[1],
            condition=len(layout.conditions),
        )
    if layer.regresses:
        result = result.merge(_signal(guide, layout))
    if layer.estimates_hrf:
        reported = zip(*(map(array, layer.reported(own.distribution())) for own in hrfs), strict=True)
        moments = dict(zip(("hrf", "hrf_sd"), reported, strict=True))
        result = result.assign(
            {name: (("subject", "seconds"), np.array(own)) for name, own in moments.items()}
        )
        result = result.assign_coords(seconds=layer.lags().numpy())
    if model.differences is not None and (offsets := model.differences.offsets()) is not None:
        result["offset"] = ("subject", "condition"), array(offsets)
    return result


def has_site(guide: SystemsGuide, site: str) -> bool:
    """False for a site of the hand-written guide that a variant of the model does not draw."""
    return (own := guide.completion) is None or site not in own.hidden or site in own.moments


class _Weights(Model):
    prior: SystemPrior
    n_systems: int
    gamma: float

    def forward(self, study: Study) -> Tensor:
        return self.prior.weights(self.n_systems, torch.tensor(self.gamma, dtype=study.dtype)).flatten()


@torch.no_grad()
def _weights(model: FunctionalSystems, guide: SystemsGuide) -> Tensor:
    """The mean of π, or under a prior without the usual sticks, π at the means of the prior's sites."""
    if has_site(guide, "stick") or guide.completion is None:
        return break_sticks(guide.sticks.distribution().mean)
    weights = _Weights(model.prior, model.max_systems, model.gamma, stored=model.stored)
    with isolated(0), AtMoments(guide.completion.moments):
        return weights(Study([]))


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
        "amplitude": by_session(lambda signal: signal.amplitude().mean),
        "noise_precision": by_session(SignalFactors.noise_precision),
    }
    drawn = {name: own for name, own in variables.items() if has_site(guide, f"{name}_0")}
    return xr.Dataset(drawn, {"session": sessions})


def draws(fit: Fit, sites: Mapping[str, Tensor], n_draws: int) -> xr.Dataset:
    """Draws of the profiles and the group's weights, for the occupied systems."""
    occupied = fit.posterior[["profile"]].isel(system=fit.posterior["occupied"].to_numpy())
    order = occupied["stick"].to_numpy().tolist()
    profile = sites["profile"][:, order]
    if "category" in sites:
        profile = profile @ sites["category"].mT
    variables: dict[str, Any] = {"profile": (("draw", "system", "condition"), array(profile))}
    if "stick" in sites:
        variables["weight"] = ("draw", "system"), array(break_sticks(sites["stick"])[:, order])
    return xr.Dataset(variables, occupied.drop_vars("stick").coords)
