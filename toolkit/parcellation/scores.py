"""How well a parcellation predicts maps that it was not fitted to."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from voxelzoo.data import Maps
from voxelzoo.models.checks import InputError, require_choice, require_instance, require_positive
from voxelzoo.parcellation.labels import in_order

_PAIRS_AT_ONCE = 2**22


def held_out_error(labels: Any, train: Maps, test: Maps) -> float:
    """The mean of 1 − cosine between each location's test vector and its parcel's training profile.

    A parcel's profile is the normalised sum of its locations' unit-length training vectors, over subjects.

    Args:
        labels: Each subject's labels (subject, location), or one map for all (location,). Every value,
            even 0, is a parcel.
        train: The maps that the labels were fitted to.
        test: Other maps of the same subjects and conditions.
    """
    labels = _for_subjects(labels, train)
    if train.conditions != test.conditions or train.subjects != test.subjects:
        raise InputError("The training and test maps must have the same subjects and conditions.")
    parcel = np.unique(labels, return_inverse=True)[1].reshape(labels.shape) + 1
    return cosine_error(parcel, mean_directions(parcel, train, parcel.max()), test)


def cosine_error(parcels: Any, profile: Any, test: Maps, weighting: str = "equal") -> float:
    """The mean of 1 − cosine between each location's test vector y and its parcel's profile.

    Args:
        parcels: Whole labels from 1 (subject, location) give the hard error; 0 is left out. Probabilities
            (subject, location, parcel) give the expected one. Without the first axis they serve all subjects.
        profile: Only its direction matters. (parcel, condition)
        test: Maps with the profile's conditions, in its order.
        weighting: "equal"; "adjusted", which weights by ‖y‖² and is half the mean squared error; or
            "relative", which is the adjusted error over the mean of ‖y‖².
    """
    require_choice("weighting", weighting, ("equal", "adjusted", "relative"))
    direction, parcels = (
        np.nan_to_num(_unit(np.asarray(profile, float))),
        _for_subjects(parcels, test, soft=True),
    )
    soft = parcels.ndim == 3
    n_parcels = parcels.shape[2] if soft else max(int(parcels.max()), len(direction))
    if direction.shape != (n_parcels, len(test.conditions)):
        raise InputError(
            f"Expected profiles of shape {(n_parcels, len(test.conditions))}, got {direction.shape}."
        )
    error = count = size = 0.0
    for j, vectors in enumerate(_estimates(test)):
        own = np.asarray(parcels[j])
        prediction = own @ direction if soft else direction[own.astype(int) - 1]
        square = np.square(vectors).sum(1)
        used = (square > 0) & (own.any(1) if soft else own > 0)
        weight = np.ones(used.sum()) if weighting == "equal" else square[used]
        error += weight @ (1 - (prediction * _unit(vectors)).sum(1)[used])
        count, size = count + used.sum(), size + weight.sum()
    return float(error / (size if weighting == "relative" else count))


def mean_directions(labels: np.ndarray, maps: Maps, n_parcels: int) -> np.ndarray:
    """The sum of the unit-length vectors of each label from 1, over subjects. (parcel, condition)"""
    total = np.zeros((n_parcels + 1, len(maps.conditions)))
    for own, vectors in zip(labels, _estimates(maps), strict=True):
        np.add.at(total, own, np.nan_to_num(_unit(vectors)))
    return total[1:]


def dcbc(
    labels: Any, test: Maps, max_distance: float = 35, bin_width: float = 1, distance: Any = None
) -> np.ndarray:
    """Each subject's distance-controlled boundary coefficient (Zhi et al., 2022). Higher is better.

    It is the correlation of profiles within parcels minus that between them, among pairs of locations at
    the same distance, so that smooth data does not flatter compact parcels.

    Args:
        labels: Each subject's labels (subject, location), or one map for all. 0 is left out.
        test: Maps that the labels were not fitted to.
        max_distance: Pairs further apart than this many mm are left out.
        bin_width: In mm.
        distance: A sparse matrix of distances, such as geodesic ones. By default they are straight lines.
    """
    require_positive("max_distance", max_distance)
    require_positive("bin_width", bin_width)
    labels, (first, second, apart) = _for_subjects(labels, test), _pairs(test, max_distance, distance)
    bins, n_bins = np.ceil(apart / bin_width - 1e-6).astype(int), int(max_distance / bin_width) + 2
    scores = []
    for own, vectors in zip(labels, _estimates(test), strict=True):
        centred = (vectors - vectors.mean(1, keepdims=True)).astype(np.float32)
        spread = np.linalg.norm(centred, axis=1)
        usable, sums = (spread > 0) & (own != 0), np.zeros((3, 2 * n_bins))
        for start in range(0, len(bins), step := _PAIRS_AT_ONCE // centred.shape[1]):
            i, j, where = (each[start : start + step] for each in (first, second, bins))
            i, j, where = (each[usable[i] & usable[j]] for each in (i, j, where))
            terms = (None, np.einsum("pc,pc->p", centred[i], centred[j]), spread[i] * spread[j])
            sums += [np.bincount(2 * where + (own[i] == own[j]), term, 2 * n_bins) for term in terms]
        count, covariance, scale = sums.reshape(3, -1, 2)[:, sums[0].reshape(-1, 2).all(1)]
        weight, gain = count.prod(1) / count.sum(1), np.diff(covariance / scale)[:, 0]
        scores.append(np.average(gain, weights=weight) if len(gain) else np.nan)
    return np.array(scores)


def _pairs(maps: Maps, max_distance: float, distance: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    space = maps.spaces[0]
    if distance is not None:
        if not sparse.issparse(distance) or distance.shape != (space.n_locations,) * 2:
            raise InputError(f"distance must be a sparse matrix with {space.n_locations} rows and columns.")
        upper = sparse.triu(sparse.csr_array(distance).maximum(distance.T), 1, "coo")
        near = upper.data <= max_distance
        return upper.row[near], upper.col[near], upper.data[near]
    if (points := space.coordinates) is None:
        raise InputError("DCBC needs distances. Give the maps coordinates or a mesh, or pass `distance`.")
    first, second = KDTree(points).query_pairs(max_distance, output_type="ndarray").T.astype(np.int32)
    return first, second, np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in points.T))


def _for_subjects(parcels: Any, maps: Maps, soft: bool = False) -> Any:
    """Labels or probabilities with an axis for subjects. A lazy array of probabilities stays lazy."""
    require_instance("The maps", maps, Maps)
    parcels, wanted = in_order(parcels, maps.subjects), (len(maps.subjects), maps.spaces[0].n_locations)
    if not (soft and getattr(parcels, "ndim", 0) == 3):
        parcels = np.asarray(parcels)
        for_all = parcels.ndim == 1 or (soft and parcels.ndim == 2 and parcels.shape != wanted)
        parcels = np.broadcast_to(parcels, (wanted[0], *parcels.shape)) if for_all else parcels
    if parcels.shape[:2] != wanted or parcels.ndim > 2 + soft:
        raise InputError(f"The maps have {wanted} subjects and locations, but the parcels {parcels.shape}.")
    return parcels


def _estimates(maps: Maps) -> Iterator[np.ndarray]:
    """Each subject's condition estimates (location, condition), from the maps that it has.

    They are NaN where one of those has a gap, and everywhere if the subject lacks a condition.
    """
    rank = np.linalg.matrix_rank(maps.matrix)
    for own in maps.values:
        rows = (finite := np.isfinite(own)).any(1)
        if not rows.any() or np.linalg.matrix_rank(maps.matrix[rows]) < rank:
            yield np.full((own.shape[1], len(maps.conditions)), np.nan)
        else:
            yield np.where(finite, own, np.nan)[rows].T @ np.linalg.pinv(maps.matrix[rows]).T


def _unit(vectors: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
