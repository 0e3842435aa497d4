"""The scores by which individual networks are judged (Kong et al., 2019). Give them held-out data."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from voxelzoo.data import Data, Maps, Runs
from voxelzoo.models.checks import InputError, require_instance
from voxelzoo.parcellation.labels import in_order, named_subjects


def homogeneity(labels: Any, runs: Runs) -> np.ndarray:
    """Each subject's mean correlation of a location with the others in its parcel. Higher is better.

    It is the mean over locations, and then over runs. It rises with the number of parcels.

    Args:
        labels: Each subject's labels (subject, location), or one map for all. 0 is left out.
        runs: They are scored as they are, so pass them through `vz.features.clean` first.
    """
    require_instance("runs", runs, Runs)
    pairs = zip(_of_each(labels, runs), runs.runs, strict=True)
    return np.array([np.mean([_homogeneity(own, run.values) for run in series]) for own, series in pairs])


def task_inhomogeneity(labels: Any, maps: Maps) -> np.ndarray:
    """Each subject's standard deviation of a map within its parcels. Lower is better.

    It is the mean over parcels, weighted by their sizes, and then over maps. It has the maps' units.

    Args:
        labels: Each subject's labels (subject, location), or one map for all. 0 is left out.
        maps: Activation maps of the same subjects.
    """
    require_instance("maps", maps, Maps)
    scores = []
    for own, values in zip(_of_each(labels, maps), maps.values, strict=True):
        finite = np.where(np.isfinite(values), values, np.nan)
        parcels = pd.DataFrame(finite.T[own > 0], dtype=float).groupby(own[own > 0])
        spread, size = parcels.std(), parcels.count()
        scores.append(((spread * size).sum() / size.where(size > 1).sum()).mean())
    return np.array(scores)


def dice(first: Any, second: Any) -> pd.DataFrame:
    """Each subject's Dice overlap between two of its maps (`within`), and with others' maps (`between`).

    Maps that show real individual differences have `within` above `between`. Both are means over parcels.

    Args:
        first: Labels (subject, location) from one part of the data. 0 is left out.
        second: The same subjects' labels from another part, under the same fit or after `align`.
    """
    second = in_order(second, subjects := named_subjects(first))
    if subjects is not None and named_subjects(second) not in (None, subjects):
        raise InputError("Dice needs the same subjects in both maps.")
    first, second = _whole(first), _whole(second)
    if first.shape != second.shape or first.ndim != 2 or len(first) < 2:
        raise InputError(
            "Dice needs labels (subject, location) of at least 2 subjects, with the same shape in both; "
            f"got {first.shape} and {second.shape}."
        )
    overlap = np.array([_dice(*pair) for pair in product(first, second)]).reshape(len(first), -1)
    within = overlap.diagonal()
    between = (overlap.sum(0) + overlap.sum(1) - 2 * within) / (2 * len(first) - 2)
    return pd.DataFrame({"within": within, "between": between}, subjects).rename_axis("subject")


def _homogeneity(labels: np.ndarray, values: np.ndarray) -> float:
    """The correlations within a parcel add up to the squared length of its unit-length courses' sum."""
    with np.errstate(invalid="ignore"):
        centred = values - values.mean(0, dtype=np.float64)
    length = np.linalg.norm(centred, axis=0)
    used = np.flatnonzero((labels > 0) & np.isfinite(length) & (values != values[0]).any(0))
    size = np.bincount(labels[used], minlength=1)
    if not (several := size > 1).any():
        raise InputError("No parcel has two locations that vary in the run.")
    member = sparse.csr_array((1 / length[used], (labels[used], used)), (len(size), len(labels)))
    total = np.square(member @ centred.T).sum(1)[several]
    return float(((total - size[several]) / (size[several] - 1)).sum() / size[several].sum())


def _dice(first: np.ndarray, second: np.ndarray) -> float:
    both = (first > 0) & (second > 0)
    first, second, n_labels = first[both], second[both], max(first.max(), second.max()) + 1
    sizes = np.bincount(first, minlength=n_labels) + np.bincount(second, minlength=n_labels)
    shared = np.bincount(first[first == second], minlength=n_labels)
    return float(np.mean(2 * shared[sizes > 0] / sizes[sizes > 0]))


def _of_each(labels: Any, data: Data) -> np.ndarray:
    """Labels that name their subjects, as a posterior's do, are taken by name."""
    if (known := named_subjects(labels)) is not None:
        for subject in (subject for subject in data.subjects if subject not in known):
            raise InputError(f"There are no labels for subject {subject}, only for {', '.join(known)}.")
        labels = labels.sel(subject=data.subjects)
    labels, space = _whole(labels), data.spaces[0]
    if not all(np.array_equal(own.index, space.index) for own in data.spaces):
        raise InputError("The subjects have different locations. Read them with one mask for all.")
    wanted = (len(data.subjects), space.n_locations)
    if labels.shape not in (wanted, wanted[1:]):
        raise InputError(f"The data has {wanted} subjects and locations, but the labels {labels.shape}.")
    return np.broadcast_to(labels, wanted)


def _whole(labels: Any) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.dtype.kind not in "iuf" or not ((labels >= 0) & (labels == labels.round())).all():
        raise InputError("Labels must be whole numbers from 1, with 0 for none.")
    return labels.astype(int)
