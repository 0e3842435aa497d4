"""Choosing some of a space's locations, and moving values from one space to another on its grid."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from voxelzoo.data.runs import Run
from voxelzoo.files.images import mask_index
from voxelzoo.files.spaces import Space
from voxelzoo.models.checks import InputError


def inside(mask: Any, what: str, space: Space, owner: str) -> np.ndarray:
    """Which of the locations of `owner` lie in a mask, which is an image or a boolean for each."""
    if not (isinstance(mask, np.ndarray) and mask.ndim == 1):
        return np.isin(space.index, mask_index(mask, space.grid, owner)[1])
    if mask.dtype != bool or len(mask) != space.n_locations:
        raise InputError(f"{what} must be {space.n_locations} booleans, got {len(mask)} of {mask.dtype}.")
    return mask


def columns_for(wanted: Space, own: Space) -> np.ndarray:
    """The column of values on `own` that holds each location of `wanted`, or −1."""
    return own.fill(np.arange(own.n_locations), -1)[wanted.index]


def at_columns(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Some columns of values (observation, location), with NaN for −1."""
    values = values.take(columns, 1)
    values[:, columns < 0] = np.nan
    return values


def run_at_columns(columns: np.ndarray, run: Run) -> Run:
    """The same for a run, which is still read only when it is asked for."""
    return dataclasses.replace(run, read=partial(_read_at, columns, run.read))


def _read_at(columns: np.ndarray, read: Callable[[], np.ndarray]) -> np.ndarray:
    return at_columns(columns, read())
