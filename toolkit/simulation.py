"""`simulate`: data with a known truth, from a model's own Pyro program."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from voxelzoo.family import family_of
from voxelzoo.files.spaces import Space
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import Model
from voxelzoo.models.checks import InputError, require_count
from voxelzoo.models.study import Study


def simulate(
    model: Model, *, seed: int = 0, given: Mapping[str, Any] | None = None, **options: Any
) -> tuple[Any, xr.Dataset]:
    """Run a model's Pyro program. Gives the data, and the truth under the names that a posterior uses.

    Args:
        model: Parameters that it has values for, as the model of a fit does, are used as they are.
        seed: The same seed gives the same data.
        given: Values for Pyro sites, which are then not drawn. "hrf_0" sets the first subject's, and
            "hrf" every subject's. Labels count from 0 here.
        options: The size and noise of the study. Each family's page of the manual lists its own.
    """
    require_count("seed", seed, minimum=0)
    family = family_of(model)
    known = list(inspect.signature(family.simulate).parameters)[2:]
    for name in options.keys() - set(known):
        raise InputError(f"Simulating {type(model).__name__} takes {', '.join(known)}; got {name!r}.")
    with isolated(seed):
        return family.simulate(model.clone(), dict(given or {}), **options)


def draw(model: Model, study: Study, given: Mapping[str, Any]) -> dict[str, Tensor]:
    """The value of every site in one run of the program."""
    with torch.no_grad():
        sites = _values(model, study)
        if not given:
            return sites
        generic = {site: re.sub(r"_\d+$", "", site) for site in sites}
        for name in given.keys() - sites.keys() - set(generic.values()):
            raise InputError(
                f"No site is named {name!r}. There are: {', '.join(dict.fromkeys(generic.values()))}."
            )
        chosen = {site: site if site in given else generic[site] for site in sites}
        fixed = {
            site: _like(sites[site], given[name], name) for site, name in chosen.items() if name in given
        }
        return _values(poutine.condition(model, fixed), study)


def stacked(sites: Mapping[str, Tensor], name: str, n_subjects: int) -> np.ndarray:
    """The subjects' values of a site, along a new first axis."""
    return np.stack([sites[f"{name}_{j}"].numpy() for j in range(n_subjects)])


def space_of(locations: Any) -> Space:
    """The space of a number of locations, of their coordinates (location, axis), or of a mask image."""
    if isinstance(locations, int | np.integer):
        require_count("locations", locations)
        return Space.of_points(int(locations))
    if isinstance(locations, np.ndarray | Tensor):
        return Space.of_points(len(locations), np.array(locations, float))
    return locations if isinstance(locations, Space) else Space.of_mask(locations)


def condition_names(n_conditions: int) -> list[str]:
    """Names that sort in their own order."""
    return [f"c{number:0{len(str(n_conditions))}d}" for number in range(1, n_conditions + 1)]


def _values(model: Any, study: Study) -> dict[str, Tensor]:
    trace = poutine.util.prune_subsample_sites(poutine.trace(model).get_trace(study))
    samples = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    return {name: site["value"] for name, site in samples.items() if not site["infer"].get("is_auxiliary")}


def _like(drawn: Tensor, value: Any, name: str) -> Tensor:
    try:
        return torch.tensor(np.asarray(value)).to(drawn.dtype).expand(drawn.shape)
    except RuntimeError as error:
        raise InputError(f"{name} must have shape {tuple(drawn.shape)}, got {np.shape(value)}.") from error
