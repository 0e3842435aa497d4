"""What the families' simulators share: one run of a program, and names and places for its result."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from voxelzoo.files.spaces import Space
from voxelzoo.models import Model
from voxelzoo.models.checks import InputError, require_count
from voxelzoo.models.study import Study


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
