"""The part of a posterior that is derived from a program's own sites and parameters."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.models import Model
from voxelzoo.models.records import built_in
from voxelzoo.models.sites import stem_and_subject
from voxelzoo.results.labelled import array
from voxelzoo.results.layout import Layout


def with_declared(posterior: xr.Dataset, model: Model, guide: Guide, layout: Layout) -> xr.Dataset:
    """A family's posterior, with whatever else the model declares.

    A site gives NAME and NAME_sd, or if it is categorical, NAME (from 0) and NAME_probability.
    """
    values: dict[str, Tensor] = {}
    if (completion := guide.completion) is not None:
        for site, moments in completion.moments.items():
            if site not in completion.hidden:
                values |= dict(_named(site, moments))
    posterior = with_values(with_parameters(posterior, model), values, layout.subjects)
    by_subject = posterior.sizes.get("subject") == len(layout.subjects)
    return posterior.assign_coords(subject=layout.subjects) if by_subject else posterior


def with_parameters(dataset: xr.Dataset, model: Model) -> xr.Dataset:
    """A dataset with the parameters of the user's own classes, and those of `pyro.param` statements."""
    for _, slot in model.slots():
        parameter = slot.parameter
        if parameter.name and not built_in(parameter.owner) and parameter.name not in dataset.variables:
            value = array(slot.current())
            dataset = dataset.assign(
                {parameter.name: (_dims(dataset, parameter.name, value, parameter.dims), value)}
            )
    return with_values(dataset, model.stored.values() if model.stored else {}, [])


def with_values(dataset: xr.Dataset, values: Mapping[str, Tensor], subjects: list[str]) -> xr.Dataset:
    """A dataset with the values of some sites. Those of subjects are stacked, and padded with NaN.

    They are named subject_NAME if there is a shared site NAME too.
    """
    by_subject: dict[str, dict[int, np.ndarray]] = {}
    for site, value in values.items():
        stem, j = stem_and_subject(site)
        if j is not None and j < len(subjects):
            by_subject.setdefault(f"subject_{stem}" if stem in values else stem, {})[j] = array(value)
        else:
            name = _unused(dataset, site)
            dataset = dataset.assign({name: (_dims(dataset, name, array(value)), array(value))})
    for stem, owned in by_subject.items():
        name, stacked = _unused(dataset, stem), _stacked([owned.get(j) for j in range(len(subjects))])
        dims = ("subject", *_dims(dataset, name, stacked[0]))
        dataset = dataset.assign({name: (dims, stacked)}).assign_coords(subject=subjects)
    return dataset


def _unused(dataset: xr.Dataset, name: str) -> str:
    return f"{name}_site" if name in dataset.variables or name in dataset.dims else name


def _named(site: str, moments: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    stem, j = stem_and_subject(site)
    ending = "" if j is None else f"_{j}"
    yield site, moments["mean"] if "mean" in moments else moments["probability"].argmax(-1)
    yield from ((f"{stem}_{name}{ending}", own) for name, own in moments.items() if name != "mean")


def _dims(dataset: xr.Dataset, name: str, value: np.ndarray, declared: tuple[str, ...] = ()) -> list[str]:
    """The declared axes where they suit. Systems are reordered in a posterior, so theirs never does."""
    stem = name.removesuffix("_sd").removesuffix("_probability")
    wanted = declared if len(declared) == value.ndim else [f"{stem}_dim_{axis}" for axis in range(value.ndim)]
    return [
        dim if dim != "system" and dataset.sizes.get(dim, size) == size else f"{name}_{dim}"
        for dim, size in zip(wanted, value.shape, strict=True)
    ]


def _stacked(arrays: list[np.ndarray | None]) -> np.ndarray:
    present = [own for own in arrays if own is not None]
    if len(present) == len(arrays) and len({own.shape for own in present}) == 1:
        return np.stack(present)
    stacked = np.full((len(arrays), *np.max([own.shape for own in present], 0).astype(int)), np.nan)
    for j, own in enumerate(arrays):
        if own is not None:
            stacked[j, ...][tuple(slice(size) for size in own.shape)] = own
    return stacked
