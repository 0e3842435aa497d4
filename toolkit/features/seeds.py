"""Seeds: weighted sums of locations, with whose time courses every location is correlated."""

from collections.abc import Callable
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from voxelzoo.data import Runs
from voxelzoo.files.names import distinct
from voxelzoo.files.spaces import Space
from voxelzoo.models.checks import InputError, require_count
from voxelzoo.parcellation.atlas import read_atlas


class Seeds(NamedTuple):
    """The seeds' names, their weights (seed, location), and what they are in words."""

    names: list[str]
    weights: sparse.csr_array
    words: str

    def saved(self) -> dict[str, Any]:
        """As plain values."""
        weights = self.weights
        arrays = {"weight": weights.data, "location": weights.indices, "start": weights.indptr}
        return {"names": self.names, "words": self.words} | arrays

    @classmethod
    def loaded(cls, saved: dict[str, Any], n_locations: int) -> "Seeds":
        """From what `saved` gave."""
        arrays = saved["weight"], saved["location"], saved["start"]
        weights = sparse.csr_array(arrays, (len(saved["names"]), n_locations))
        return cls(saved["names"], weights, saved["words"])


def seeds_of(given: Any, runs: Runs, space: Space, note: Callable[[str], None]) -> Seeds:
    """From a number of locations, an image, or an array of labels (location,) or maps (seed, location)."""
    if isinstance(given, Integral):
        return _sample(int(given), runs, space)
    if isinstance(given, np.ndarray) or (
        isinstance(given, list | tuple) and np.asarray(given).dtype.kind in "iuf"
    ):
        seeds = _of_array(np.nan_to_num(np.asarray(given, np.float32)), space)
    else:
        atlas, notes = read_atlas(given), list[str]()
        values = atlas.values_at(space, notes)
        seeds = (
            _of_maps(values, atlas.names)
            if atlas.labels is None
            else _of_labels(values[0], atlas.labels, atlas.names)
        )
        for own in notes:
            note(own)
    used = np.flatnonzero(np.diff(seeds.weights.indptr))
    if len(used) < 2:
        raise InputError(
            f"Connectivity needs at least 2 seeds, but {len(used)} of the {len(seeds.names)} lie within the "
            "runs' locations. Check that both are in the same space, and that the mask covers the seeds."
        )
    if len(used) < len(seeds.names):
        note(f"{len(seeds.names) - len(used)} seeds lie outside the runs' locations, and are left out.")
    return Seeds(distinct([seeds.names[i] for i in used]), seeds.weights[used], seeds.words)


def _sample(count: int, runs: Runs, space: Space) -> Seeds:
    """Evenly spaced among the locations that all subjects have."""
    require_count("The number of seeds", count, minimum=2)
    indices = (own.index for own in runs.spaces if own.grid.matches(space.grid))
    shared = np.flatnonzero(np.isin(space.index, reduce(np.intersect1d, indices)))
    if len(shared) < 2:
        raise InputError("The subjects have no locations in common. They must be in the same space.")
    chosen = shared[np.linspace(0, len(shared) - 1, min(count, len(shared))).round().astype(int)]
    entries = np.ones(len(chosen), np.float32), (np.arange(len(chosen)), chosen)
    regions = getattr(space.grid, "regions", None)
    names = [regions[place] if regions else f"location {place}" for place in space.index[chosen]]
    words = "locations" if len(chosen) == len(shared) else "evenly spaced locations"
    return Seeds(names, sparse.csr_array(entries, (len(chosen), space.n_locations)), words)


def _of_array(values: np.ndarray, space: Space) -> Seeds:
    if values.ndim not in (1, 2) or values.shape[-1] != space.n_locations:
        raise InputError(
            f"Seeds are labels ({space.n_locations},) or maps (seed, {space.n_locations}), "
            f"got shape {values.shape}."
        )
    if values.ndim == 2:
        return _of_maps(values, [f"seed {number + 1}" for number in range(len(values))])
    if (values != values.round()).any() or values.min() < 0:
        raise InputError("The seeds' labels must be whole numbers from 1, with 0 for none.")
    labels = np.unique(values[values > 0])
    return _of_labels(values, labels, [f"seed {label:g}" for label in labels])


def _of_maps(values: np.ndarray, names: list[str]) -> Seeds:
    return Seeds(names, sparse.csr_array(values.astype(np.float32)), "weighted maps")


def _of_labels(values: np.ndarray, labels: np.ndarray, names: list[str]) -> Seeds:
    inside = np.flatnonzero(np.isin(values, labels))
    entries = np.ones(len(inside), np.float32), (labels.searchsorted(values[inside]), inside)
    return Seeds(names, sparse.csr_array(entries, (len(labels), len(values))), "regions")
