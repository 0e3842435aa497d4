import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.models import FixedDesign, FunctionalSystems
from voxelzoo.systems.family import FAMILY

PROFILES = np.kron(np.eye(3), np.ones(4)) * 0.96 + 0.02
CATEGORIES = np.repeat(["faces", "scenes", "tools"], 4)


@pytest.fixture(scope="module")
def study():
    model = FunctionalSystems(5, signal=FixedDesign())
    given = {"profile": PROFILES, "system_0": np.repeat([0, 1, 2], [30, 50, 20])}
    given["system_1"] = np.repeat([0, 1, 2], [30, 30, 40])
    maps, truth = vz.simulate(model, given=given, subjects=2, locations=100, systems=3, runs=4, noise=0.25)
    return vz.fit(model, maps, restarts=1, tol=1e-4), maps, truth


def planted_of(fit):
    """The planted system that each found one is."""
    return vz.systems.consistency(fit, PROFILES, permutations=0).pairs.set_index("first")["second"]


def test_consistency_is_the_best_of_all_matchings():
    generator = np.random.default_rng(0)
    first, second = generator.random((3, 12)), generator.random((5, 12))
    correlation = np.corrcoef(first, second)[:3, 3:]
    best = max(correlation[range(3), chosen].sum() for chosen in itertools.permutations(range(5), 3))
    assert vz.systems.consistency(first, second).score == pytest.approx(best / 3)
    assert vz.systems.consistency(first, second, unmatched="zero").score == pytest.approx(best / 5)


def test_the_permutation_test_is_calibrated_and_aligns_by_name():
    generator = np.random.default_rng(0)
    pairs = generator.random((60, 2, 4, 12))
    p_values = [
        vz.systems.consistency(*pair, permutations=50, seed=i).p_value for i, pair in enumerate(pairs)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    table = pd.DataFrame(pairs[0, 0], columns=list("abcdefghijkl"))
    assert vz.systems.consistency(table, table.iloc[::-1, ::-1], permutations=99)[:2] == pytest.approx(
        (1, 0.01)
    )
    with pytest.raises(vz.InputError, match="conditions differ"):
        vz.systems.consistency(table, table.rename(columns={"a": "z"}))


def test_classification_finds_real_categories_only(study):
    assert vz.systems.classification_score(study[0], CATEGORIES) == 1
    assert vz.systems.classification_score(study[0], np.arange(12) % 2) < 0.7
    with pytest.raises(vz.InputError, match="2 or more conditions"):
        vz.systems.classification_score(study[0], {"c01": "a", "c02": "a", "c03": "b"})


def test_order_and_group_average_follow_the_planted_maps(study):
    fit, _, truth = study
    order, planted = vz.systems.system_order(fit), planted_of(fit)
    assert planted[order.index].tolist() == [0, 1, 2]
    np.testing.assert_allclose(order, [0, 1 / 4, 1 / 3], atol=0.02)
    expected = (truth["label"].to_numpy()[..., None] == planted.to_numpy() + 1).mean(0)
    np.testing.assert_allclose(vz.systems.group_average(fit), expected, atol=0.05)


def test_systems_repeat_across_subjects_seeds_and_settings(study):
    fit, maps, _ = study
    table = vz.systems.subject_consistency(fit, maps, permutations=200)
    assert table["consistency"].min() > 0.95
    assert table["replication"].min() > 0.95
    assert table["p_value"].min() > 0.1  # two subjects may well pick the same three categories by chance
    table = vz.systems.sensitivity(fit, maps, gamma=[2], seed=[1], categories=CATEGORIES)
    assert table[["gamma", "seed", "systems", "classification"]].to_numpy().tolist() == [
        [2, 0, 3, 1],
        [5, 1, 3, 1],
    ]
    assert table["consistency"].min() > 0.99


def test_systems_that_four_subjects_share_are_significant():
    model = FunctionalSystems(5, signal=FixedDesign(), profile_prior=(0.3, 0.3))
    maps, _ = vz.simulate(model, subjects=4, locations=100, conditions=20, systems=3, runs=4, noise=0.25)
    fit = vz.fit(model, maps, restarts=1, tol=1e-4)
    assert vz.systems.subject_consistency(fit, maps, permutations=200)["p_value"].max() < 0.01


def test_a_system_overlaps_with_its_own_contrast(study):
    fit, maps, _ = study
    contrast = dict(zip(maps.conditions, np.where(CATEGORIES == "faces", 2, -1), strict=True))
    overlap = (
        vz.systems.contrast_overlap(fit, maps, contrast)["dice"].unstack().rename(columns=planted_of(fit))
    )
    assert overlap[0].min() > 0.95
    assert overlap[[1, 2]].max(axis=None) < 0.05
    with pytest.raises(vz.InputError, match="add up to 0"):
        vz.systems.contrast_overlap(fit, maps, {"c01": 1})


def test_the_finite_mixture_has_scipys_likelihood(study):
    _, maps, truth = study
    effects = vz.systems.glm_profiles(maps)
    mixture = vz.systems.finite_mixture(effects, 3, restarts=3)
    assert adjusted_rand_score(truth["label"].to_numpy().ravel(), mixture.label) > 0.95
    points = effects.to_numpy() / np.linalg.norm(effects, axis=1, keepdims=True)
    parts = [
        stats.vonmises_fisher(own, mixture.concentration).logpdf(points) for own in mixture.profile.to_numpy()
    ]
    expected = special.logsumexp(parts, 0, b=mixture.weight.to_numpy()[:, None]).sum()
    assert mixture.log_likelihood == pytest.approx(expected, rel=1e-5)


def test_the_held_out_score_tells_the_true_maps_from_shuffled_ones(study):
    fit, maps, _ = study
    train, test = FAMILY.split(maps)
    assert (set(train.partition), set(test.partition)) == ({"1", "3"}, {"2", "4"})
    shuffled = vz.Maps(np.random.default_rng(0).permutation(test.values, axis=2), None, maps.conditions * 2)
    assert FAMILY.held_out(fit, train, test) > 0.85
    assert abs(FAMILY.held_out(fit, train, shuffled)) < 0.15
