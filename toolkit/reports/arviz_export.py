"""A fit as ArviZ's groups of draws."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import xarray as xr

from voxelzoo.files.memory import require_memory
from voxelzoo.fitting.family import family_of
from voxelzoo.inference import draws
from voxelzoo.inference.draws import Sites
from voxelzoo.models.checks import InputError

if TYPE_CHECKING:
    from voxelzoo.results import Fit

SMALL = 25_000_000
"""The groups that are as large as the data come unasked if they have no more values than this."""

_LARGE = ("posterior_predictive", "prior_predictive", "log_likelihood", "observed_data", "sample_stats")
_SUBJECT = re.compile(r"(.*)_(\d+)")


def export(fit: Fit, n_draws: int, include: Collection[str]) -> Any:
    """ArviZ's own container, for the version that is installed."""
    import arviz

    groups = {name: _with_chain(group) for name, group in _groups(fit, n_draws, set(include)).items()}
    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )


def log_ratios(fit: Fit, n_draws: int) -> torch.Tensor:
    """log p − log q at draws from the guide."""
    return torch.cat([batch.log_ratio for batch in draws.posterior_batches(*_programs(fit), n_draws)])


def _groups(fit: Fit, n_draws: int, include: set[str]) -> dict[str, xr.Dataset]:
    family = family_of(fit.model)
    leading, offer = family.group_sites(fit), [*_LARGE, *family.site_dims(fit)]
    for name in include - set(offer):
        raise InputError(f"Cannot include {name!r}. There are: {', '.join(offer)}.")
    n_values = n_draws * sum(
        int(np.prod(shape[:1]) * len(kept))
        for shape, kept in zip(fit.layout.shapes, fit.layout.kept, strict=True)
    )
    if n_values <= SMALL and fit.data.subjects[0].values is not None:
        include |= set(_LARGE)
    if not include:
        return _small_groups(fit, n_draws)

    require_memory(
        12 * n_values * len(include), f"Including {', '.join(sorted(include))}", "Take fewer draws."
    )
    model, guide, study = _programs(fit)

    def asked(sites: Sites) -> Sites:
        return {name: value for name, value in sites.items() if name in leading or _stem(name) in include}

    batches = [
        batch._replace(latent=asked(batch.latent))
        for batch in draws.posterior_batches(model, guide, study, n_draws)
    ]
    observed, prior = batches[0].observed, _joined(draws.prior_batches(model, study, n_draws))
    latent, log_ratio = (
        _joined(batch.latent for batch in batches),
        torch.cat([batch.log_ratio for batch in batches]),
    )
    groups = {
        name: family.draws(fit, {site: sites[site] for site in leading}, n_draws).assign(
            _labelled(fit, {site: sites[site] for site in latent if site not in leading})
        )
        for name, sites in (("posterior", latent), ("prior", prior))
    }
    large = {
        "posterior_predictive": _labelled(fit, _joined(batch.predicted for batch in batches)),
        "prior_predictive": _labelled(fit, {name: prior[name] for name in observed}),
        "log_likelihood": _pointwise(fit, _joined(batch.log_likelihood for batch in batches), observed),
        "observed_data": _labelled(fit, observed, drawn=False),
        "sample_stats": xr.Dataset(
            {"log_ratio": ("draw", log_ratio.numpy())}, attrs={"pareto_k": draws.pareto_k(log_ratio)}
        ),
    }
    return groups | {name: group for name, group in large.items() if name in include}


def _small_groups(fit: Fit, n_draws: int) -> dict[str, xr.Dataset]:
    """The posterior and prior of the group-level quantities, at a cost that does not grow with the data."""
    family, blank = family_of(fit.model), fit.data.without_values()
    study = blank.replace(subjects=blank.subjects[:1])
    guide = fit.guide.replace(subjects=fit.guide.subjects[:1])
    return {
        name: family.draws(
            fit, draws.leading_sites(own.clone(), study, family.group_sites(fit), n_draws), n_draws
        )
        for name, own in (("posterior", guide), ("prior", fit.model))
    }


def _programs(fit: Fit) -> tuple[Any, Any, Any]:
    study = fit.data.replace(subjects=list(fit.data.subjects))
    if study.subjects[0].values is None:
        raise InputError(
            "A saved fit has no measurements. Add them with vz.fit(fit.model, data, start=fit, max_iter=0)."
        )
    return fit.model.clone(), fit.guide.clone(), study


def _joined(batches: Iterable[Sites]) -> Sites:
    listed = list(batches)
    return {name: torch.cat([batch[name] for batch in listed]) for name in listed[0]}


def _stem(site: str) -> str:
    return found[1] if (found := _SUBJECT.fullmatch(site)) else site


def _by_stem(sites: Sites) -> dict[str, dict[int, np.ndarray]]:
    """Each subject's values of each kind of site."""
    grouped: dict[str, dict[int, np.ndarray]] = {}
    for name, values in sites.items():
        grouped.setdefault(_stem(name), {})[int(name.rpartition("_")[2])] = values.numpy()
    return grouped


def _labelled(fit: Fit, sites: Sites, drawn: bool = True) -> xr.Dataset:
    """Subjects' sites side by side, at the locations of the posterior, and NaN where a subject has none."""
    layout, known, variables = fit.layout, family_of(fit.model).site_dims(fit), {}
    taken = {dim for dims in known.values() for dim in dims}
    for stem, owned in _by_stem(sites).items():
        dims, arrays = ("draw",) * drawn + known[stem], []
        for j, values in owned.items():
            named: dict[str, Any] = {"location": layout.kept[j], "condition": layout.conditions}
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
    known, seen, variables = family_of(fit.model).site_dims(fit), _by_stem(observed), {}
    for stem, owned in _by_stem(log_likelihood).items():
        axis, arrays = f"{stem}_point", []
        for j, values in owned.items():
            present = np.flatnonzero(np.isfinite(seen[stem][j].reshape(values.shape[1], -1)).any(1))
            position = fit.layout.kept[j][present] if known[stem][0] == "location" else present
            coords = {
                f"{stem}_subject": (axis, [fit.layout.subjects[j]] * len(present)),
                f"{stem}_{known[stem][0]}": (axis, position),
            }
            arrays.append(xr.DataArray(values[:, present], coords, ("draw", axis)))
        joined = xr.concat(arrays, axis)
        variables[stem] = joined.assign_coords({axis: range(joined.sizes[axis])})
    return xr.Dataset(variables)


def _with_chain(group: xr.Dataset) -> xr.Dataset:
    if "draw" not in group.dims:
        return group
    return group.assign_coords(draw=range(group.sizes["draw"])).expand_dims(chain=[0]).copy(deep=True)
