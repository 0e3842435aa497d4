import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.features import task_maps
from voxelzoo.models import Parcellation

NAMES = list("abcdef")


def design_of(events, n_volumes, tr):
    return make_first_level_design_matrix(
        np.arange(n_volumes) * tr, events, hrf_model="spm", drift_model="polynomial", drift_order=1
    )


def nilearns(values, events, tr, names, noise_model="ols"):
    """Effects (condition, location), and the noise's SD."""
    design = design_of(events, len(values), tr)
    labels, results = run_glm(values.astype(float), design.to_numpy(), noise_model)
    effect, spread = np.empty((len(names), len(labels))), np.empty(len(labels))
    for label, own in results.items():
        effect[:, labels == label] = own.theta[design.columns.get_indexer(names)]
        spread[labels == label] = np.sqrt(own.dispersion)
    return effect, spread


def planted(n_subjects=3, n_runs=2, noise=1.0):
    random = np.random.default_rng(0)
    labels, profiles = np.arange(200) // 50, random.normal(size=(len(NAMES), 4))
    values, tables = [], []
    for _ in range(n_subjects * n_runs):
        order = random.permutation(NAMES * 3)
        tables.append(pd.DataFrame({"onset": 6 + 16.0 * np.arange(18), "duration": 6.0, "trial_type": order}))
        signal = design_of(tables[-1], 150, 2.0)[NAMES].to_numpy() @ profiles[:, labels]
        values.append(1000 + signal + noise * random.normal(size=signal.shape))
    return values, tables, np.repeat(np.arange(n_subjects), n_runs), labels


def test_maps_are_nilearns_effects_over_its_noise():
    values, tables, subjects, _ = planted(1)
    maps = task_maps(vz.Runs(values, tables, 2.0, subjects=subjects), ar_order=0)
    assert maps.conditions == NAMES
    effect, spread = nilearns(values[1], tables[1], 2.0, NAMES)
    ours, theirs = maps.values[0][maps.partition == "2"], effect / spread
    # The two scale their responses differently: to a peak of 1, and to an area of 1.
    assert ours * theirs.std() / ours.std() == pytest.approx(theirs, abs=0.03)


def test_maps_of_real_runs_agree_with_nilearns(real_data):
    runs = vz.read_runs(real_data / "haxby", mask=real_data / "haxby" / "mask.nii.gz")
    maps, agreement = task_maps(runs), []
    for run, ours in zip(runs.runs[0], maps.values[0].reshape(12, 8, -1), strict=True):
        events = run.events.rename(columns={"condition": "trial_type"})
        effect, spread = nilearns(run.values, events, run.tr, maps.conditions, "ar1")
        agreement.append(np.corrcoef(ours.ravel(), (effect / spread).ravel())[0, 1])
    assert min(agreement) > 0.97


def test_parcels_come_back_as_well_as_k_means_finds_them():
    values, tables, subjects, labels = planted(noise=4.0)
    fit = vz.fit(Parcellation(4), task_maps(vz.Runs(values, tables, 2.0, subjects=subjects)))
    effects = np.array([nilearns(*own, 2.0, NAMES)[0].T for own in zip(values, tables, strict=True)])
    clusters = KMeans(4, n_init=10, random_state=0).fit_predict(
        effects.reshape(3, 2, 200, 6).mean(1).reshape(-1, 6)
    )
    ours, theirs = (
        adjusted_rand_score(np.tile(labels, 3), np.ravel(own)) for own in (fit.posterior["label"], clusters)
    )
    assert ours >= theirs > 0.2


def test_runs_are_joined_until_they_hold_every_condition():
    values, tables, _, _ = planted(1, 5)
    some = [own[own["trial_type"] != lacking] for own, lacking in zip(tables, "abcxd", strict=True)]
    runs = vz.Runs([values], some, 2.0)
    assert set(task_maps(runs).partition) == {"1", "2"}
    assert task_maps(runs).values[0][:6] == pytest.approx(
        task_maps(vz.Runs([values[:2]], some[:2], 2.0)).values[0]
    )
    assert len(set(task_maps(runs, ["e", "f"]).partition)) == 5
    with pytest.raises(vz.InputError, match="Subject 02 has no event of b"):
        task_maps(vz.Runs([values[3], values[1]], [some[3], some[1]], 2.0))


def test_a_censored_volume_has_no_effect():
    values, tables, _, _ = planted(1, 1)
    moved, spoilt = np.eye(150)[40], values[0].copy()
    spoilt[40] += 30 * np.random.default_rng(0).normal(size=200)
    first, second = (
        task_maps(vz.Runs(own, tables, 2.0, displacement=moved), max_displacement=0.5)
        for own in (values, spoilt)
    )
    assert first.values[0] == pytest.approx(second.values[0], abs=2e-3)
    assert first.provenance["volumes"][0]["kept"] == 149
    assert "above 0.5 mm were left out" in first.provenance["methods"]


def test_censoring_that_cannot_be_done_gives_a_warning_and_is_not_claimed():
    values, tables, _, _ = planted(1, 1)
    with pytest.warns(vz.InputWarning, match="no framewise displacement"):
        maps = task_maps(vz.Runs(values, tables, 2.0), max_displacement=0.5)
    assert "left out" not in maps.provenance["methods"]


def test_runs_that_cannot_give_maps_give_a_message():
    values, tables, _, _ = planted(1, 2)
    with pytest.raises(vz.InputError, match="need runs with events"):
        task_maps(vz.Runs(values))
    with pytest.raises(vz.InputError, match="Subject 01: no location"):
        task_maps(vz.Runs([[values[0], np.ones((150, 200))]], tables, 2.0))
    with pytest.raises(vz.InputError, match="too few volumes"):
        task_maps(vz.Runs(values, tables, 2.0, confounds=np.random.default_rng(0).normal(size=(150, 145))))
