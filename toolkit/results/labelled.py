"""Tensors as xarray variables, including those that are computed one subject at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor
from xarray.backends import BackendArray
from xarray.core import indexing

from voxelzoo.results.layout import Layout


def array(tensor: Tensor) -> np.ndarray:
    """A NumPy copy, so that changing a result cannot change the fit."""
    return tensor.detach().cpu().numpy().copy()


def by_subject(
    layout: Layout, compute: Callable[[int], Tensor], dtype: Any = np.float32, **sizes: int
) -> xr.Variable:
    """A lazy variable (subject, location, *sizes). `compute(j)` gives subject j's at its kept locations.

    The variable is 0 at the other locations.
    """
    n_locations = max(space.n_locations for space in layout.spaces)
    shape = (len(layout.subjects), n_locations, *sizes.values())

    def one(j: int) -> np.ndarray:
        values = np.zeros(shape[1:], dtype)
        values[layout.kept[j]] = compute(j).detach().cpu().numpy()
        return values

    return xr.Variable(
        ("subject", "location", *sizes), indexing.LazilyIndexedArray(_BySubject(one, shape, dtype))
    )


def without_subject_maps(posterior: xr.Dataset) -> xr.Dataset:
    """The part of a posterior that is small."""
    large = [name for name, values in posterior.items() if {"subject", "location"} <= set(values.dims)]
    return posterior.drop_vars(large)


class _BySubject(BackendArray):
    def __init__(self, one: Callable[[int], np.ndarray], shape: tuple[int, ...], dtype: Any) -> None:
        self.one, self.shape, self.dtype = one, shape, np.dtype(dtype)

    def __deepcopy__(self, memo: dict) -> "_BySubject":
        return self

    def __reduce__(self) -> tuple:
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),)),)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        subjects, rest = range(self.shape[0])[key[0]], key[1:]
        if isinstance(subjects, int):
            return self.one(subjects)[rest]
        values = np.empty((len(subjects), *np.broadcast_to(0, self.shape[1:])[rest].shape), self.dtype)
        for row, j in enumerate(subjects):
            values[row] = self.one(j)[rest]
        return values
