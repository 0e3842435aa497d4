"""A parcellation's parameters and labels, with named dimensions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
import xarray as xr

from voxelzoo.guides import Guide, ParcellationGuide
from voxelzoo.inference.held import at_posterior
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import Arrangement, Parcellation, Part
from voxelzoo.parcellation.prepare import MapLayout
from voxelzoo.reports.palette import label_table
from voxelzoo.results.labelled import array, by_subject


def posterior(model: Parcellation, guide: ParcellationGuide, layout: MapLayout) -> xr.Dataset:
    """The group's variables, and each subject's `membership` and `label`."""
    subjects, group = guide.subjects, group_variables(model, layout.datasets, guide)
    if "atlas" not in group:
        group["atlas"] = (
            ("location", "parcel"),
            sum(array(own.membership) for own in subjects) / len(subjects),
        )
    return group.assign_coords(subject=layout.subjects).assign(
        membership=by_subject(layout, lambda j: subjects[j].membership, parcel=model.n_parcels),
        label=by_subject(layout, lambda j: _labels(subjects[j].membership), np.int32),
    )


def group_variables(
    model: Parcellation, datasets: Sequence[tuple[str, list[str]]], guide: Guide | None = None
) -> xr.Dataset:
    """The `atlas`, the interaction's parameters, and the emissions'.

    With several data sets, `profile` has the conditions of all, and other names end in the data set's number.
    """
    with isolated(0), at_posterior(model, guide or Guide()) as fitted:
        return _group_variables(fitted, datasets)


def _group_variables(model: Parcellation, datasets: Sequence[tuple[str, list[str]]]) -> xr.Dataset:
    variables = {}
    if type(model.arrangement).atlas is not Arrangement.atlas:
        variables["atlas"] = xr.Variable(("location", "parcel"), array(model.arrangement.atlas()))
    if not model.normalised:
        variables |= _variables(model.arrangement)
    profiles, names = [], list[str]()
    for d, (emission, (name, conditions)) in enumerate(zip(model.emissions, datasets, strict=True)):
        own = {key: (emission.axes_of(key), value) for key, value in emission.parameters().items()}
        own.pop("profile", None)
        ending = model.site(d).replace("maps", "_").rstrip("_")
        for key, (dims, value) in (own | emission.derived()).items():
            variables[key + ending] = xr.Variable([_axis(dim, ending) for dim in dims], array(value))
        if emission.sample_space == "labels":
            conditions = [f"label {k}" for k in range(1, model.n_parcels + 1)]
        if (profile := emission.shown_profile()) is not None:
            profiles.append(array(profile))
            names += [f"{name}: {each}" if len(datasets) > 1 else each for each in conditions]
    variables["profile"] = xr.Variable(
        ("parcel", "condition"), np.hstack([np.empty((model.n_parcels, 0)), *profiles])
    )
    return xr.Dataset(variables, {"parcel": range(1, model.n_parcels + 1), "condition": np.array(names, str)})


def parcel_table(model: Parcellation) -> pd.DataFrame:
    """The `index`, `name` and `color` of each parcel. Those of an atlas are kept."""
    table, base = label_table("parcel", model.n_parcels), model.base
    if base.is_given:
        names, colours = (getattr(base, own, None) for own in ("names", "colours"))
        return table.assign(name=names or table["name"], color=colours or table["color"])
    if base.copies == 2:
        numbers = range(1, model.n_parcels // 2 + 1)
        return table.assign(name=[f"parcel {k} {side}" for side in ("left", "right") for k in numbers])
    return table


def _labels(membership: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(membership.detach().cpu().numpy().argmax(1) + 1)  # NumPy's is ten times faster


def _axis(name: str, ending: str) -> str:
    """Fused data sets share some axes, and differ in the size of the others."""
    if name in ("subject", "parcel", "location"):
        return name
    return "condition" if (name, ending) == ("feature", "") else name + ending


def _variables(part: Part) -> dict[str, xr.Variable]:
    """An interaction's parameters."""
    axes = {"coupling": ("edge",)} if getattr(part, "per_edge", False) else {}
    return {
        name: xr.Variable(axes.get(name, getattr(type(part), name).dims), array(value))
        for name, value in part.parameters().items()
    }
