"""How well a parcellation predicts maps that it was not fitted to."""

import numpy as np

from voxelzoo.containers import Maps
from voxelzoo.models.checks import InputError


def held_out_error(labels: np.ndarray, train: Maps, test: Maps) -> float:
    """The mean of 1 − cosine between each location's test vector and its parcel's training profile.

    A parcel's profile is the normalised sum of its locations' unit-length training vectors, over subjects.

    Args:
        labels: Each subject's labels. (subject, location)
        train: The maps that the labels were fitted to.
        test: Other maps of the same subjects and conditions.
    """
    before, after, labels = _directions(train), _directions(test), np.asarray(labels)
    if before.shape != after.shape or labels.shape != before.shape[:2] or train.conditions != test.conditions:
        raise InputError(
            "Labels, training maps and test maps must share subjects, locations and conditions; "
            f"got shapes {labels.shape}, {before.shape} and {after.shape}."
        )
    parcels, parcel = np.unique(labels, return_inverse=True)
    profile = np.zeros((len(parcels), before.shape[-1]))
    np.add.at(profile, parcel, np.nan_to_num(before))
    return float(1 - np.nanmean((np.nan_to_num(_unit(profile))[parcel] * after).sum(-1)))


def _directions(maps: Maps) -> np.ndarray:
    """Unit-length condition estimates, with NaN where data is missing. (subject, location, condition)"""
    return _unit(np.stack([own.T @ np.linalg.pinv(maps.matrix).T for own in maps.values]))


def _unit(vectors: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
