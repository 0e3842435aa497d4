"""`simulate`: data with a known truth, from a model's own Pyro program."""

import inspect
from collections.abc import Mapping
from typing import Any

import xarray as xr

from voxelzoo.fitting.family import family_of
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import Model
from voxelzoo.models.checks import InputError, require_count
from voxelzoo.models.store import Store
from voxelzoo.results.declared import with_parameters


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
        model = model.replace(stored=model.stored or Store()).clone()
        data, truth = family.simulate(model, dict(given or {}), **options)
    return data, with_parameters(truth, model)
