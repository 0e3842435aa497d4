"""The p-values stay quiet on null data, and still fire on real agreement."""

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.vq import kmeans2
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.systems.chance import categories_in, unit_rows
from voxelzoo.systems.scores import recurrence

pytestmark = pytest.mark.filterwarnings("ignore:One of the clusters is empty")

TRIALS, CATEGORIES = 50, np.repeat(range(6), 4)


def clusters_of_noise(random, n_systems=10):
    """They spread evenly over the categories' directions, so that any two such sets match well."""
    noise = random.normal(size=(400, 6))[:, CATEGORIES] + random.normal(size=(400, 24))
    return kmeans2(unit_rows(noise), n_systems, minit="points", seed=random)[0]


UNRELATED = {
    "independent": lambda random: random.random((5, 24)),
    "categories": lambda random: random.random((8, 6))[:, CATEGORIES] + random.normal(0, 0.05, (8, 24)),
    "selective": lambda random: (
        np.eye(6)[random.integers(6, size=4)][:, CATEGORIES] + random.normal(0, 0.05, (4, 24))
    ),
    "faint categories": lambda random: (
        random.normal(size=(4, 6))[:, CATEGORIES] + random.normal(size=(4, 24))
    ),
    "clusters of noise": clusters_of_noise,
}


@pytest.mark.parametrize("categories", [None, CATEGORIES], ids=["found", "given"])
@pytest.mark.parametrize("kind", UNRELATED)
def test_unrelated_sets_are_rarely_consistent(kind, categories):
    random, draw = np.random.default_rng(0), UNRELATED[kind]
    p_values = [
        vz.systems.consistency(
            draw(random), draw(random), categories=categories, permutations=49, seed=i
        ).p_value
        for i in range(TRIALS)
    ]
    assert np.mean(np.array(p_values) < 0.05) <= 0.1


@pytest.mark.parametrize("kind", ["categories", "selective", "clusters of noise"])
def test_no_system_of_unrelated_subjects_replicates_even_if_it_is_one_subjects_own(kind):
    random, fired = np.random.default_rng(0), 0
    for trial in range(TRIALS):
        singles = [pd.DataFrame(UNRELATED[kind](random)) for _ in range(3)]
        fired += recurrence(pd.concat(singles), singles, None, 49, trial)["p_value"].min() < 0.05
    assert fired <= 0.1 * TRIALS


@pytest.mark.parametrize("categories", [None, CATEGORIES], ids=["found", "given"])
def test_noisy_copies_are_consistent_though_conditions_come_in_categories(categories):
    random = np.random.default_rng(0)
    copies = UNRELATED["categories"](random) + random.normal(0, 0.07, (2, 8, 24))
    assert vz.systems.consistency(*copies, categories=categories, permutations=200).p_value < 0.01


def test_only_systems_that_subjects_share_replicate():
    random = np.random.default_rng(0)
    shared, private = random.normal(size=(3, 24)), random.normal(size=(5, 24))
    singles = [pd.DataFrame(np.vstack([shared, own]) + random.normal(0, 0.4, (4, 24))) for own in private]
    group = pd.DataFrame(np.vstack([shared, private[0], random.normal(size=24)]))
    assert (recurrence(group, singles, None, 200, 0)["p_value"] < 0.05).tolist() == [True] * 3 + [False] * 2
    assert recurrence(group, singles[:1], None, 200, 0)["p_value"].isna().all()


def test_categories_are_found_where_there_are_any():
    random = np.random.default_rng(0)
    assert adjusted_rand_score(categories_in(unit_rows(UNRELATED["categories"](random))), CATEGORIES) == 1
    assert len(set(categories_in(unit_rows(random.random((8, 24)))))) == 24


def test_constant_profiles_and_a_single_condition_are_not_consistent():
    for table in (np.ones((2, 5)), np.ones((2, 1))):
        for categories in (None, [0] * table.shape[1]):
            assert vz.systems.consistency(table, table, categories=categories, permutations=9)[:2] == (0, 1)
