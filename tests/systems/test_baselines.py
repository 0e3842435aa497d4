"""Tensorial ICA, the finite mixture's consistency, and classification scores compared between methods."""

import itertools

import numpy as np
import pandas as pd
import pytest

import voxelzoo as vz


@pytest.fixture(scope="module")
def trilinear():
    """Sparse maps that four subjects share. Each component's loadings vary more than the one before."""
    random = np.random.default_rng(0)
    profile = random.normal(size=(3, 12))
    profile -= profile.mean(1, keepdims=True)
    maps = random.exponential(size=(3, 1500)) * (random.random((3, 1500)) < 0.2)
    loading = 1 + np.outer([-1, 1, 0.5, -0.5], [0, 0.4, 0.9])
    signal = np.einsum("jk,kc,kl->jcl", loading, profile, maps)
    values = np.tile(signal, (1, 4, 1)) + random.normal(size=(4, 48, 1500))
    values[1, :, :20] = np.nan
    data = vz.Maps(values, condition=list(range(12)) * 4, partition=np.repeat(range(4), 12))
    return data, profile, maps, loading


def test_tensorial_ica_finds_planted_components_with_their_number_signs_and_order(trilinear):
    data, profile, maps, loading = trilinear
    found = vz.systems.tensorial_ica(data)
    assert found.profile.shape == (3, 12)
    assert np.corrcoef(found.profile, profile)[:3, 3:].diagonal().min() > 0.99
    assert np.corrcoef(found.maps.T, maps)[:3, 3:].diagonal().min() > 0.97
    np.testing.assert_allclose(found.loading / found.loading.mean(), loading, atol=0.06)
    np.testing.assert_allclose(found.variation, loading.std(0), atol=0.03)


def test_tensorial_ica_refuses_unaligned_subjects_and_too_many_components(trilinear):
    data = trilinear[0]
    with pytest.raises(vz.InputError, match="at most 11 components"):
        vz.systems.tensorial_ica(data, 12)
    with pytest.raises(vz.InputError, match="needs aligned subjects"):
        vz.systems.tensorial_ica(vz.Maps([data.values[0], data.values[2][:, :99]]))


def test_the_finite_mixtures_shared_systems_are_consistent_and_a_private_one_is_not():
    random = np.random.default_rng(0)
    shared, private = random.normal(size=(2, 20)), random.normal(size=(4, 20))
    effects = pd.concat(
        {
            f"{j}": pd.DataFrame(np.vstack([shared, own]).repeat(40, 0) + random.normal(0, 0.5, (120, 20)))
            for j, own in enumerate(private)
        },
        names=["subject", "location"],
    )
    mixture = vz.systems.finite_mixture(effects, 6, restarts=5)
    table = vz.systems.mixture_consistency(mixture, effects, restarts=2, permutations=200)
    assert set(table.index[:2]) == {1, 2}  # the largest
    assert table["consistency"].iloc[1] > 0.95
    assert (table["p_value"] < 0.05).tolist() == [True] * 2 + [False] * 4


def test_the_sd_is_over_pairs_of_categories():
    """Categories c and d have the same profile, so one pair of six is at chance."""
    found = vz.systems.classification(np.eye(3)[:, [0, 1, 2, 2]].repeat(4, 1), np.repeat(list("abcd"), 4))
    assert found[:2] == pytest.approx((11 / 12, np.std([1] * 5 + [0.5], ddof=1)))
    assert found.pairs.query("accuracy < 1")[["first", "second"]].to_numpy().tolist() == [["c", "d"]]


def test_the_test_between_methods_is_exact_and_one_sided():
    categories = np.repeat(range(6), 2)
    sharp, blind = np.eye(6)[:, categories], np.ones((2, 12))
    assert vz.systems.classification_test(sharp, blind, categories) == pytest.approx((0.5, 2**-6))
    assert vz.systems.classification_test(blind, sharp, categories) == pytest.approx((-0.5, 1))
    assert vz.systems.classification_test(sharp, sharp, categories) == (0, 1)


def test_methods_that_are_equally_good_rarely_differ(monkeypatch):
    """Each method happens to suit some categories, which makes the pairs that share one dependent."""
    random, pairs = np.random.default_rng(0), np.array(list(itertools.combinations(range(8), 2)))

    def classification(*_):
        accuracy = 0.8 + random.normal(0, 0.05, 8)[pairs].sum(1) + random.normal(0, 0.02, len(pairs))
        table = pd.DataFrame({"first": pairs[:, 0], "second": pairs[:, 1], "accuracy": accuracy})
        return vz.systems.classifying.Classification(0, 0, table)

    monkeypatch.setattr(vz.systems.classifying, "classification", classification)
    p_values = [vz.systems.classification_test(np.eye(8), np.eye(8), range(8)).p_value for _ in range(200)]
    assert np.mean(np.array(p_values) < 0.05) <= 0.1
