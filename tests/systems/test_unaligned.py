"""Subjects with their own voxels, designs and numbers of runs."""

import numpy as np
import pytest
from scipy.io import loadmat
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.models import FunctionalSystems
from voxelzoo.systems.regions import halves


@pytest.fixture(scope="module")
def unaligned():
    """The second subject's maps are in a random order, and the third lacks a condition."""
    random, profiles = np.random.default_rng(0), np.kron(np.eye(3), np.ones(3))
    shown = [
        np.tile(range(9), 2),
        np.concatenate([random.permutation(9) for _ in "abcd"]),
        np.tile(range(8), 3),
    ]
    partitions = [np.repeat([1, 3], 9), np.repeat([1, 2, 3, 4], 9), np.repeat([1, 2, 3], 8)]
    labels = [random.integers(3, size=size) for size in (60, 95, 40)]
    values = [
        profiles[label][:, own].T + random.normal(0, 0.2, (len(own), len(label)))
        for label, own in zip(labels, shown, strict=True)
    ]
    with pytest.warns(vz.InputWarning, match="subject 03 lacks 8"):
        return vz.Maps(values, condition=shown, partition=partitions), labels, profiles


@pytest.mark.filterwarnings("ignore:Subject 03")
def test_maps_of_unaligned_subjects_share_their_systems(unaligned):
    maps, labels, profiles = unaligned
    fit = vz.fit(FunctionalSystems(6), maps, restarts=1)
    found = [own[: len(label)] for own, label in zip(fit.posterior["label"].to_numpy(), labels, strict=True)]
    assert adjusted_rand_score(np.concatenate(labels), np.concatenate(found)) > 0.97
    assert vz.systems.consistency(fit, profiles, permutations=0).score > 0.99
    assert [shape[0] for shape in fit.layout.shapes] == [18, 36, 24]
    assert vz.systems.subject_consistency(fit, maps, permutations=0)["consistency"].min() > 0.9


def test_a_subject_whose_partitions_all_fall_in_one_half_is_named(unaligned):
    with pytest.raises(vz.InputError, match="which subject 01 lacks"):
        halves(unaligned[0].select(partitions=["1", "3", "4"]).select(partitions=["1", "4"]))


def test_fingers_give_systems_for_neighbouring_fingers_in_every_subject(real_data):
    file = loadmat(real_data / "fingers" / "data_recipe_finger7T.mat")
    values, finger, run = ([own.squeeze() for own in file[name].flat] for name in ("Y", "condVec", "partVec"))
    fit = vz.fit(FunctionalSystems(), vz.Maps(values, condition=finger, partition=run))
    assert [len(kept) for kept in fit.layout.kept] == [own.shape[1] for own in values]
    profiles = vz.systems.profiles(fit, 0.05)
    alike = profiles.corr().to_numpy()
    assert alike.diagonal(1).mean() > alike.diagonal(2).mean() + 0.5
    assert fit.posterior["count"].sel(system=profiles.index).min() > 20


def test_semantic_is_fitted_without_the_subjects_who_do_not_respond(real_data):
    files = [np.load(path) for path in sorted((real_data / "semantic").glob("*.npz"))]
    bold, confounds, xyz = ([own[name] for own in files] for name in ("bold", "confounds", "xyz"))
    events = sorted((real_data / "semantic").glob("*_events.tsv"))
    runs = vz.Runs(bold, events, float(files[0]["tr"]), confounds=confounds, coordinates=xyz)
    with pytest.warns(vz.InputWarning, match="left out, since") as caught:
        fit = vz.fit(FunctionalSystems(), runs)
    left_out = sorted(set(runs.subjects) - set(fit.layout.subjects))
    assert 0 < len(left_out) < 10
    assert any(", ".join(left_out) in str(warning.message) for warning in caught)
    assert vz.systems.profiles(fit).loc[1].min() > 0.5
