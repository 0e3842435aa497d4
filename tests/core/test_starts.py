import numpy as np
import pytest
import torch
from sklearn.cluster import AgglomerativeClustering, KMeans

from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.starts import kmeans, ward

RANDOM = np.random.default_rng(0)
SIZES = [90, 60, 35, 15]
POINTS = np.repeat(RANDOM.normal(0, 3, (4, 5)), SIZES, axis=0) + RANDOM.normal(size=(200, 5)) + 1000


def largest_first(labels):
    return [POINTS[labels == own].mean(0) for own in np.argsort(-np.bincount(labels))]


def test_kmeans_finds_the_centres_that_scikit_learn_does():
    expected = largest_first(KMeans(4, n_init=10, random_state=0).fit_predict(POINTS))
    with isolated(0):
        np.testing.assert_allclose(kmeans(torch.tensor(POINTS), 4), expected, atol=1e-9, rtol=0)


def test_wards_method_finds_the_centres_that_scikit_learn_does():
    expected = largest_first(AgglomerativeClustering(6).fit_predict(POINTS))
    np.testing.assert_allclose(ward(torch.tensor(POINTS), 6), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("cluster", [kmeans, ward])
def test_fewer_distinct_points_than_clusters_still_give_every_centre(cluster):
    with isolated(0):
        centres = cluster(torch.tensor([[0.0], [1.0]]).repeat(5, 1), 4)
    assert centres.shape == (4, 1)
    assert set(centres.flatten().tolist()) == {0, 1}
