"""A parcellation's parameters and labels, with named dimensions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
import xarray as xr

from voxelzoo.guides import ParcellationGuide
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import Arrangement, Atlas, Emission, Multinomial, Parcellation, Part, VonMisesFisher
from voxelzoo.parcellation.prepare import MapLayout
from voxelzoo.reports.figures import label_table
from voxelzoo.results.labelled import array, by_subject


def posterior(model: Parcellation, guide: ParcellationGuide, layout: MapLayout) -> xr.Dataset:
    """The group's variables, and each subject's `membership` and `label`."""
    subjects, group = guide.subjects, group_variables(model, layout.datasets)
    if "atlas" not in group:
        group["atlas"] = (
            ("location", "parcel"),
            sum(array(own.membership) for own in subjects) / len(subjects),
        )
    return group.assign_coords(subject=layout.subjects).assign(
        membership=by_subject(layout, lambda j: subjects[j].membership, parcel=model.n_parcels),
        label=by_subject(layout, lambda j: _labels(subjects[j].membership), np.int32),
    )


def group_variables(model: Parcellation, datasets: Sequence[tuple[str, list[str]]]) -> xr.Dataset:
    """The `atlas`, the interaction's parameters, and the emissions'.

    With several data sets, `profile` has the conditions of all, and other names end in the data set's number.
    """
    variables = {}
    if type(model.arrangement).atlas is not Arrangement.atlas:
        with isolated(0):
            variables["atlas"] = xr.Variable(("location", "parcel"), array(model.arrangement.atlas()))
    if not model.normalised:
        variables |= _variables(model.arrangement)
    profiles, names = [], list[str]()
    for d, (emission, (name, conditions)) in enumerate(zip(model.emissions, datasets, strict=True)):
        own = _variables(emission)
        own.pop("profile", None)
        variables |= {key + model.site(d).replace("maps", "_").rstrip("_"): each for key, each in own.items()}
        if isinstance(emission, Multinomial):
            conditions = [f"label {k}" for k in range(1, model.n_parcels + 1)]
        if (profile := _profile(emission)) is not None:
            profiles.append(array(profile))
            names += [f"{name}: {each}" if len(datasets) > 1 else each for each in conditions]
    variables["profile"] = xr.Variable(
        ("parcel", "condition"), np.hstack([np.empty((model.n_parcels, 0)), *profiles])
    )
    return xr.Dataset(variables, {"parcel": range(1, model.n_parcels + 1), "condition": np.array(names, str)})


def parcel_table(model: Parcellation) -> pd.DataFrame:
    """The `index`, `name` and `color` of each parcel. Those of an atlas are kept."""
    table, base = label_table("parcel", model.n_parcels), model.base
    if isinstance(base, Atlas):
        return table.assign(name=base.names or table["name"], color=base.colours or table["color"])
    if base.copies == 2:
        numbers = range(1, model.n_parcels // 2 + 1)
        return table.assign(name=[f"parcel {k} {side}" for side in ("left", "right") for k in numbers])
    return table


def _labels(membership: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(membership.detach().cpu().numpy().argmax(1) + 1)  # NumPy's is ten times faster


def _profile(emission: Emission) -> torch.Tensor | None:
    return (
        emission.confusion().exp()
        if isinstance(emission, Multinomial)
        else emission.parameters().get("profile")
    )


def _variables(part: Part) -> dict[str, xr.Variable]:
    """A part's parameters. The axes of some depend on its settings."""
    axes = {"concentration": part.axes} if isinstance(part, VonMisesFisher) else {}
    if getattr(part, "per_edge", False):
        axes = {"coupling": ("edge",)}
    return {
        name: xr.Variable(axes.get(name, getattr(type(part), name).dims), array(value))
        for name, value in part.parameters().items()
    }
