import numpy as np
import pytest
import xarray as xr

import voxelzoo as vz
from voxelzoo.parcellation import dice, homogeneity, task_inhomogeneity


def test_homogeneity_is_the_mean_correlation_with_the_rest_of_the_parcel():
    random = np.random.default_rng(0)
    labels = np.array([1, 1, 1, 1, 2, 2, 2, 0, 5, 1, 2])
    values = 100 + random.normal(size=(50, 11)) + random.normal(size=(50, 6))[:, labels]
    values[:, 9], values[3, 10] = 3, np.nan
    matrix = np.corrcoef(values[:, :7].T)
    means = [np.mean([matrix[i, j] for j in range(7) if j != i and labels[j] == labels[i]]) for i in range(7)]
    assert homogeneity(labels, vz.Runs(values)) == pytest.approx([np.mean(means)])


def test_task_inhomogeneity_weights_parcels_by_their_size():
    maps = vz.Maps(np.array([[0.0, 2, 4, 1, 5, 9, np.nan], [1, 4, 7, 3, 3, 0, np.nan]]))
    first, second = (3 * 2 + 2 * np.sqrt(8)) / 5, (3 * 3 + 2 * 0) / 5
    assert task_inhomogeneity([1, 1, 1, 2, 2, 0, 2], maps) == pytest.approx([(first + second) / 2])


def test_dice_within_and_between():
    scores = dice([[1, 1, 2, 2], [1, 2, 2, 2]], [[1, 1, 2, 2], [2, 2, 2, 1]])
    assert scores["within"].tolist() == pytest.approx([1, (0 + 4 / 6) / 2])
    assert scores["between"].tolist() == pytest.approx([((0 + 2 / 5) / 2 + (2 / 3 + 4 / 5) / 2) / 2] * 2)


def test_labels_that_name_their_subjects_are_taken_by_name():
    labels = xr.DataArray([[1, 1, 2, 2], [1, 2, 1, 2]], {"subject": ["a", "b"]}, ("subject", "location"))
    maps = vz.Maps([np.array([[0.0, 1, 0, 1], [2, 3, 2, 3]])], subjects=["b"])
    assert task_inhomogeneity(labels, maps) == [0]
    assert dice(labels, labels[::-1])["within"].to_dict() == {"a": 1, "b": 1}
    with pytest.raises(vz.InputError, match="no labels for subject b"):
        task_inhomogeneity(labels[:1], maps)
    with pytest.raises(vz.InputError, match="whole numbers"):
        task_inhomogeneity([0.5, 1, 1, 1], maps)
