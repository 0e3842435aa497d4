"""A fit as ArviZ's groups of draws."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import xarray as xr

from voxelzoo.files.memory import require_memory
from voxelzoo.inference import draws
from voxelzoo.inference.draws import Drawer, Sites, joined
from voxelzoo.models.checks import InputError
from voxelzoo.models.sites import stem_and_subject
from voxelzoo.models.study import Study
from voxelzoo.reports.arviz_import import import_arviz

if TYPE_CHECKING:
    from voxelzoo.results import Fit

SMALL = 25_000_000
"""The groups that are as large as the data come unasked if they have no more values than this."""

_LARGE = ("posterior_predictive", "prior_predictive", "log_likelihood", "observed_data", "sample_stats")


def export(fit: Fit, n_draws: int, include: Collection[str]) -> Any:
    """ArviZ's own container, for the version that is installed."""
    arviz = import_arviz()
    groups = {name: _with_chain(group) for name, group in _groups(fit, n_draws, set(include)).items()}
    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )


def log_ratios(fit: Fit, n_draws: int) -> torch.Tensor:
    """log p − log q at draws from the guide."""
    model, guide, study = _programs(fit)
    return torch.cat([batch.log_ratio for batch in _drawer(fit, study, n_draws).posterior(model, guide)])


def _groups(fit: Fit, n_draws: int, include: set[str]) -> dict[str, xr.Dataset]:
    leading, added = _group_sites(fit), (stem_and_subject(own)[0] for own in _added_sites(fit))
    offer = list(dict.fromkeys([*_LARGE, *fit.family.site_dims(fit), *added]))
    for name in include - set(offer):
        raise InputError(f"Cannot include {name!r}. There are: {', '.join(offer)}.")
    n_values = n_draws * sum(
        int(np.prod(shape[:1]) * len(kept))
        for shape, kept in zip(fit.layout.shapes, fit.layout.kept, strict=True)
    )
    if n_values <= SMALL and fit.data.subjects[0].values is not None and fit.guide.completion is None:
        include |= set(_LARGE)
    if not include:
        return _small_groups(fit, n_draws)

    require_memory(
        12 * n_values * len(include), f"Including {', '.join(sorted(include))}", "Take fewer draws."
    )
    model, guide, study = _programs(fit)
    drawer = _drawer(fit, study, n_draws)

    def asked(sites: Sites) -> Sites:
        return {
            name: value
            for name, value in sites.items()
            if name in leading or stem_and_subject(name)[0] in include
        }

    batches = [batch._replace(latent=asked(batch.latent)) for batch in drawer.posterior(model, guide)]
    observed, prior = batches[0].observed, joined(drawer.prior(model))
    latent, log_ratio = (
        joined(batch.latent for batch in batches),
        torch.cat([batch.log_ratio for batch in batches]),
    )
    groups = {
        name: _of_group(fit, {site: sites[site] for site in leading}, n_draws).assign(
            _labelled(fit, {site: sites[site] for site in latent if site not in leading})
        )
        for name, sites in (("posterior", latent), ("prior", prior))
    }
    large = {
        "posterior_predictive": _labelled(fit, joined(batch.predicted for batch in batches)),
        "prior_predictive": _labelled(fit, {name: prior[name] for name in observed}),
        "log_likelihood": _pointwise(fit, joined(batch.log_likelihood for batch in batches), observed),
        "observed_data": _labelled(fit, observed, drawn=False),
        "sample_stats": xr.Dataset(
            {"log_ratio": ("draw", log_ratio.numpy())}, attrs={"pareto_k": draws.pareto_k(log_ratio)}
        ),
    }
    return groups | {name: group for name, group in large.items() if name in include}


def _small_groups(fit: Fit, n_draws: int) -> dict[str, xr.Dataset]:
    """The posterior and prior of the group-level quantities, at a cost that does not grow with the data."""
    study, guide = fit.data.without_values(), fit.guide
    if guide.completion is None:
        study, guide = study.replace(subjects=study.subjects[:1]), guide.replace(subjects=guide.subjects[:1])
    drawer = _drawer(fit, study, n_draws)
    return {
        name: _of_group(fit, drawer.leading_sites(own.clone(), _group_sites(fit)), n_draws)
        for name, own in (("posterior", guide), ("prior", fit.model))
    }


def _drawer(fit: Fit, study: Study, n_draws: int) -> Drawer:
    return Drawer(study, n_draws, broadcast=fit.guide.completion is None)


def _added_sites(fit: Fit) -> list[str]:
    """The sites that the family's own guide does not have."""
    completion = fit.guide.completion
    return [name for name in completion.moments if name not in completion.hidden] if completion else []


def _group_sites(fit: Fit) -> list[str]:
    shared = (name for name in _added_sites(fit) if stem_and_subject(name)[1] is None)
    return [*fit.family.group_sites(fit), *shared]


def _of_group(fit: Fit, sites: Sites, n_draws: int) -> xr.Dataset:
    own = fit.family.group_sites(fit)
    added = {
        name: (("draw", *_unnamed(name, value.ndim - 1)), value.numpy())
        for name, value in sites.items()
        if name not in own
    }
    drawn = fit.family.draws(fit, {name: sites[name] for name in own}, n_draws)
    return drawn.drop_vars([f"{name}_sd" for name in added], errors="ignore").assign(added)


def _unnamed(site: str, n_axes: int) -> tuple[str, ...]:
    return tuple(f"{site}_dim_{axis}" for axis in range(n_axes))


def _programs(fit: Fit) -> tuple[Any, Any, Any]:
    study = fit.data.replace(subjects=list(fit.data.subjects))
    if study.subjects[0].values is None:
        raise InputError(
            "A saved fit has no measurements. Add them with vz.fit(fit.model, data, start=fit, max_iter=0)."
        )
    return fit.model.clone(), fit.guide.clone(), study


def _places(fit: Fit, j: int) -> np.ndarray:
    """The posterior's `location` of each location that subject j's sites have."""
    kept = fit.layout.kept[j]
    return fit.posterior["location"].to_numpy()[kept] if "location" in fit.posterior.dims else kept


def _by_stem(sites: Sites) -> dict[str, dict[int, np.ndarray]]:
    """Each subject's values of each kind of site."""
    grouped: dict[str, dict[int, np.ndarray]] = {}
    for name, values in sites.items():
        stem, j = stem_and_subject(name)
        assert j is not None
        grouped.setdefault(stem, {})[j] = values.numpy()
    return grouped


def _labelled(fit: Fit, sites: Sites, drawn: bool = True) -> xr.Dataset:
    """Subjects' sites side by side, at the locations of the posterior, and NaN where a subject has none."""
    layout, known, variables = fit.layout, fit.family.site_dims(fit), {}
    taken = {dim for dims in known.values() for dim in dims}
    for stem, owned in _by_stem(sites).items():
        n_axes = next(iter(owned.values())).ndim - drawn
        axes = known[stem] if len(known.get(stem, ())) == n_axes > 0 else _unnamed(stem, n_axes)
        dims, arrays = ("draw",) * drawn + axes, []
        for j, values in owned.items():
            named: dict[str, Any] = {"location": _places(fit, j), "condition": layout.conditions}
            sizes = dict(zip(dims, values.shape, strict=True))
            coords = {
                dim: own if len(own := named.get(dim, ())) == size else range(size)
                for dim, size in sizes.items()
            }
            arrays.append(
                xr.DataArray(values, coords, dims).expand_dims(subject=[layout.subjects[j]], axis=int(drawn))
            )
        stacked = xr.concat(arrays, "subject", join="outer")
        # Sites are in Pyro's order, which is not the posterior's, so their labels get an axis of their own.
        own_axes = {dim: f"{dim}_index" for dim in ("system", "source", "parcel") if dim in dims}
        variables[f"{stem}_label" if stem in taken else stem] = stacked.rename(own_axes)
    return xr.Dataset(variables)


def _pointwise(fit: Fit, log_likelihood: Sites, observed: Sites) -> xr.Dataset:
    """A value for each subject's location or image that has data, along one axis without gaps."""
    known, seen, variables = fit.family.site_dims(fit), _by_stem(observed), {}
    for stem, owned in _by_stem(log_likelihood).items():
        axis, arrays, along = f"{stem}_point", [], known.get(stem, ("index",))[0]
        for j, values in owned.items():
            present = np.flatnonzero(np.isfinite(seen[stem][j].reshape(values.shape[1], -1)).any(1))
            position = _places(fit, j)[present] if along == "location" else present
            coords = {
                f"{stem}_subject": (axis, [fit.layout.subjects[j]] * len(present)),
                f"{stem}_{along}": (axis, position),
            }
            arrays.append(xr.DataArray(values[:, present], coords, ("draw", axis)))
        points = xr.concat(arrays, axis)
        variables[stem] = points.assign_coords({axis: range(points.sizes[axis])})
    return xr.Dataset(variables)


def _with_chain(group: xr.Dataset) -> xr.Dataset:
    if "draw" not in group.dims:
        return group
    return group.assign_coords(draw=range(group.sizes["draw"])).expand_dims(chain=[0]).copy(deep=True)
