"""Comparing parcellations whose labels are in different orders."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from voxelzoo.models.checks import InputError, require_count
from voxelzoo.parcellation.labels import in_order, named_subjects
from voxelzoo.reports.segmentation import most_probable


def compare_labels(found: Any, reference: Any) -> dict[str, float]:
    """The `ari`, `nmi`, mean `dice` and `absolute_error` of a parcellation against another.

    The last two match labels by the Hungarian algorithm. The absolute error is the mean over locations of
    Σ_k |reference_k − found_k|, which is from 0 to 2.

    Args:
        found: Labels from 1 of any shape, or probabilities with one more axis, for parcels.
        reference: Labels from 1. A location that is 0 in either is left out.
    """
    from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

    found, reference = _arrays(found, reference)
    soft = found.ndim == reference.ndim + 1
    labels = most_probable(found) if soft else found
    overlap, both = _overlap(labels, reference)
    rows, columns = scipy.optimize.linear_sum_assignment(overlap, maximize=True)
    sizes = overlap.sum(1)[rows] + overlap.sum(0)[columns]
    n_parcels = max(overlap.any(0).sum(), overlap.any(1).sum())
    dice = (2 * overlap[rows, columns] / sizes.clip(min=1)).sum() / n_parcels
    if soft:
        overlap = np.zeros((len(overlap), found.shape[-1]))
        np.add.at(overlap, reference[both].astype(int) - 1, found[both])
    return {
        "ari": float(adjusted_rand_score(reference[both], labels[both])),
        "nmi": float(normalized_mutual_info_score(reference[both], labels[both])),
        "dice": float(dice),
        "absolute_error": float(
            2 - 2 * overlap[scipy.optimize.linear_sum_assignment(overlap, maximize=True)].sum() / both.sum()
        ),
    }


def calibration_error(membership: Any, reference: Any, bins: int = 10) -> float:
    """The mean gap between a label's probability and how often such labels are right. 0 is calibrated.

    Args:
        membership: Probabilities (..., parcel), whose parcels are matched to the reference's.
        reference: The true labels from 1. A location that is 0 is left out.
        bins: The number of equal ranges of probability within which the two are compared.
    """
    require_count("bins", bins)
    membership, reference = _arrays(membership, reference)
    labels = most_probable(membership)
    overlap, both = _overlap(labels, reference, n_parcels=max(membership.shape[-1], int(reference.max())))
    matched = scipy.optimize.linear_sum_assignment(overlap.T, maximize=True)[1] + 1
    top, right = membership.max(-1)[both], matched[labels[both] - 1] == reference[both]
    return float(
        np.abs(np.bincount(np.minimum(top * bins, bins - 1).astype(int), top - right)).sum() / len(top)
    )


def align(posterior: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """A posterior with its parcels renumbered to match those of another posterior, or of a truth.

    Parcels are matched by the labels of the subjects that both have, or else by the atlases.
    """
    n_parcels = posterior.sizes["parcel"]
    if any(posterior.sizes[axis] != reference.sizes[axis] for axis in ("parcel", "location")):
        raise InputError(
            "Both must have the same numbers of parcels and locations, "
            f"got {dict(posterior.sizes)} and {dict(reference.sizes)}."
        )
    if len(subjects := np.intersect1d(posterior["subject"], reference["subject"])):
        labels = (each["label"].sel(subject=subjects).to_numpy() for each in (posterior, reference))
        overlap, _ = _overlap(*labels, n_parcels=n_parcels)
    else:
        overlap = reference["atlas"].to_numpy().T @ posterior["atlas"].to_numpy()
    order = scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1]
    label = posterior["label"].copy(data=np.r_[0, order.argsort() + 1].astype(np.int32)[posterior["label"]])
    return (
        posterior.isel(parcel=order).assign_coords(parcel=posterior["parcel"].to_numpy()).assign(label=label)
    )


def _arrays(found: Any, reference: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(in_order(found, named_subjects(reference))), np.asarray(reference)


def _overlap(
    found: np.ndarray, reference: np.ndarray, *, n_parcels: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Counts (reference label, found label), and where both have a label."""
    if found.shape != reference.shape:
        raise InputError(f"The labels must have the same shape, got {found.shape} and {reference.shape}.")
    if not (both := (found > 0) & (reference > 0)).any():
        raise InputError("No location has a label in both. Labels count from 1.")
    rows, columns = reference[both].astype(int) - 1, found[both].astype(int) - 1
    overlap = np.zeros((max(rows.max() + 1, n_parcels), max(columns.max() + 1, n_parcels)))
    np.add.at(overlap, (rows, columns), 1)
    return overlap, both
