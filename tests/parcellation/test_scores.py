"""Scores against their definitions, written as loops."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import cdist

import voxelzoo as vz
from voxelzoo.models import Parcellation
from voxelzoo.parcellation import (
    align,
    calibration_error,
    compare_labels,
    cosine_error,
    cross_validate,
    dcbc,
    held_out_error,
)

RANDOM = np.random.default_rng(0)
VALUES, POINTS = RANDOM.normal(size=(2, 4, 30)), RANDOM.uniform(0, 6, (30, 2))
VALUES[0, :, 3] = np.nan
MAPS, MEMBERSHIP = vz.Maps(VALUES, coordinates=POINTS), RANDOM.dirichlet(np.ones(3), (2, 30))
LABELS = MEMBERSHIP.argmax(-1) + 1


@pytest.mark.parametrize("parcels", [LABELS, MEMBERSHIP], ids=["hard", "expected"])
def test_cosine_errors(parcels):
    profile = RANDOM.normal(size=(3, 4))
    y, v = VALUES.transpose(0, 2, 1)[:, :, None], profile / np.linalg.norm(profile, axis=1, keepdims=True)
    q, length = parcels if parcels.ndim == 3 else np.eye(3)[parcels - 1], np.linalg.norm(y, axis=-1)
    plain = np.nanmean((q * (1 - (y * v).sum(-1) / length)).sum(-1))
    squared = np.nanmean((q * np.square(y - v * length[..., None]).sum(-1)).sum(-1))
    assert cosine_error(parcels, profile, MAPS) == pytest.approx(plain)
    assert cosine_error(parcels, profile, MAPS, "adjusted") == pytest.approx(squared / 2)
    assert cosine_error(parcels, profile, MAPS, "relative") == pytest.approx(
        squared / 2 / np.nanmean(length**2)
    )


def test_dcbc():
    distance, wanted = cdist(POINTS, POINTS), []
    for values, labels in zip(VALUES, LABELS, strict=True):
        covariance, gains, weights = np.cov(values.T), [], []
        scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        for low in range(4):
            near = np.triu((distance > low) & (distance <= low + 1) & np.isfinite(scale))
            within, between = near & (labels == labels[:, None]), near & (labels != labels[:, None])
            gains.append(
                np.subtract(*(covariance[own].mean() / scale[own].mean() for own in (within, between)))
            )
            weights.append(within.sum() * between.sum() / near.sum())
        wanted.append(np.average(gains, weights=weights))
    np.testing.assert_allclose(dcbc(LABELS, MAPS, 4), wanted, atol=1e-6)
    np.testing.assert_allclose(dcbc(LABELS, MAPS, 4, distance=sparse.csr_array(distance)), wanted, atol=1e-6)


def test_a_subject_who_lacks_a_partition_is_scored_on_the_others():
    values = np.tile(VALUES, (1, 2, 1))
    values[0, 4:] = np.nan
    uneven = vz.Maps(values, None, MAPS.conditions * 2, np.repeat([1, 2], 4), coordinates=POINTS)
    assert held_out_error(LABELS, uneven, uneven) == pytest.approx(held_out_error(LABELS, MAPS, MAPS))
    assert dcbc(LABELS, uneven, 4) == pytest.approx(dcbc(LABELS, MAPS, 4))


@pytest.mark.parametrize(
    ("score", "parcels"),
    [
        (lambda own: held_out_error(own, MAPS, MAPS), LABELS),
        (lambda own: cosine_error(own, np.eye(3, 4), MAPS), MEMBERSHIP),
        (lambda own: dcbc(own, MAPS, 4), LABELS),
        (lambda own: compare_labels(own, named(LABELS)), LABELS),
        (lambda own: calibration_error(own, named(LABELS)), MEMBERSHIP),
    ],
    ids=["held-out", "cosine", "dcbc", "compare", "calibration"],
)
def test_named_subjects_may_come_in_another_order(score, parcels):
    assert score(named(parcels)[::-1]) == pytest.approx(score(parcels))


def named(parcels):
    return xr.DataArray(
        parcels, {"subject": MAPS.subjects}, ("subject", "location", "parcel")[: parcels.ndim]
    )


def test_labels_are_matched_as_by_trying_every_order():
    reference = RANDOM.integers(1, 4, (2, 30))
    errors = [
        abs(MEMBERSHIP[..., order] - np.eye(3)[reference - 1]).sum(-1).mean()
        for order in itertools.permutations(range(3))
    ]
    assert compare_labels(MEMBERSHIP, reference)["absolute_error"] == pytest.approx(min(errors))
    assert compare_labels(4 - LABELS, LABELS) == pytest.approx(
        {"ari": 1, "nmi": 1, "dice": 1, "absolute_error": 0}
    )
    assert compare_labels([2, 2, 2, 1, 0], [1, 1, 2, 2, 2])["dice"] == pytest.approx((4 / 5 + 2 / 3) / 2)


def test_alignment_renumbers_everything():
    maps, truth = vz.simulate(Parcellation(5), subjects=4, locations=200, noise=0.5)
    posterior = vz.fit(Parcellation(5), maps).posterior
    for reference in (truth, truth.assign_coords(subject=list("abcd"))):
        aligned = align(posterior, reference)
        np.testing.assert_array_equal(aligned["label"], truth["label"])
        np.testing.assert_array_equal(aligned["membership"].idxmax("parcel"), truth["label"])
        np.testing.assert_allclose(aligned["profile"], truth["profile"], atol=0.1)


@pytest.mark.parametrize("over", ["partitions", "subjects"])
def test_cross_validation_prefers_the_planted_number_of_parcels(over):
    maps, _ = vz.simulate(Parcellation(4), subjects=4, locations=200, noise=1.2)
    few, planted, many = (cross_validate(Parcellation(k), maps, over, 2, restarts=2) for k in (2, 4, 12))
    assert len(planted) == 2
    assert planted["individual"].mean() < min(own["individual"].mean() for own in (few, many))
    assert (planted["individual"] < planted["group"]).all()
