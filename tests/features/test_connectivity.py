import nibabel as nib
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.features import Cleaning, clean, connectivity, like, simulate_rest
from voxelzoo.files.spaces import Space
from voxelzoo.models import Parcellation

LABELS = np.tile(np.arange(120) // 30 + 1, (3, 1))
SPACE = Space.of_mask(nib.Nifti1Image(np.ones((6, 5, 4), np.uint8), np.eye(4)))


def correlation(seeds, values):
    return np.corrcoef(seeds.T, values.T)[: seeds.shape[1], seeds.shape[1] :]


def test_each_run_gives_the_positive_correlations_with_a_sample_of_locations():
    runs = simulate_rest(LABELS)
    maps, second = connectivity(runs, seeds=18), clean(runs).runs[1][1].values
    assert maps.conditions[:2] == ["location 0", "location 7"]
    expected = correlation(second[:, ::7], second).clip(min=0)
    assert maps.values[1][maps.partition == "2"] == pytest.approx(expected, abs=1e-5)


def test_a_lone_run_is_halved_and_missing_runs_are_missing_partitions():
    every = [[run.values for run in own] for own in simulate_rest(LABELS, runs=3).runs]
    runs = vz.Runs([every[0][:1], every[1]], tr=2.0)
    maps, lone = connectivity(runs, negative=True), clean(runs).runs[0][0].values
    assert maps.values[0][120:240] == pytest.approx(np.corrcoef(lone[100:].T), abs=1e-5)
    assert np.isnan(maps.values[0][240:]).all()
    assert np.isfinite(maps.values[1]).all()


@pytest.mark.parametrize("kind", ["labels", "maps", "label image", "map image"])
def test_seeds_may_be_regions_or_maps(kind, tmp_path):
    runs, weights = simulate_rest(LABELS, space=SPACE), np.random.default_rng(0).normal(size=(4, 120))
    seeds = weights
    if "label" in kind:
        seeds, weights = 2 * LABELS[0], LABELS[0] == np.arange(1, 5)[:, None]
    if "image" in kind:
        SPACE.grid.write_maps(tmp_path / "seeds", np.atleast_2d(seeds).astype(np.float32), list("abcd"))
        seeds = next(tmp_path.glob("seeds.nii*"))
    values, maps = clean(runs).runs[0][0].values, connectivity(runs, seeds, negative=True)
    assert maps.values[0][:4] == pytest.approx(correlation(values @ weights.T, values), abs=1e-5)


def test_a_silent_seed_does_not_cost_a_subject_its_runs():
    values = [[run.values for run in own] for own in simulate_rest(LABELS).runs]
    values[1][0][:, 7] = 0
    maps = connectivity(vz.Runs(values, tr=2.0), negative=True)
    assert maps.present.all()
    assert (maps.values[1][7, 8:] == 0).all()


def test_seeds_may_lie_outside_what_is_mapped():
    runs, inside = simulate_rest(LABELS), np.arange(120) >= 100
    part, whole = connectivity(runs, 10, within=inside), connectivity(runs, 10)
    assert part.spaces[0].index.tolist() == list(range(100, 120))
    assert part.values[2] == pytest.approx(whole.values[2][:, inside], abs=1e-6, nan_ok=True)


def test_components_keep_what_tells_the_networks_apart():
    runs = simulate_rest(LABELS)
    few, every = connectivity(runs, components=8), connectivity(runs)
    axes = few.provenance["features"]["axes"]
    assert few.values[0][:8] == pytest.approx(axes @ every.values[0][:120], abs=1e-5)
    means = every.values[0][:120].reshape(120, 4, 30).mean(2)
    assert np.linalg.norm(axes @ means) > 0.95 * np.linalg.norm(means)


def test_subjects_with_their_own_masks_are_lined_up():
    first, second, _ = (own[0].values for own in simulate_rest(LABELS).runs)
    spaces = [SPACE.replace(index=np.arange(110)), SPACE.replace(index=np.arange(10, 120))]
    maps = connectivity(vz.Runs([first[:, :110], second[:, 10:]], tr=2.0, space=spaces))
    alone = connectivity(vz.Runs(second[:, 10:], tr=2.0), np.eye(110)[:100])
    assert np.isnan(maps.values[1][:, :10]).all()
    assert maps.values[1][:, 10:] == pytest.approx(alone.values[0], abs=1e-5)


def test_a_saved_fit_repeats_its_features(tmp_path):
    runs = simulate_rest(LABELS, noise=1.5, space=SPACE)
    cleaning = Cleaning(global_signal=False, low_pass=0.15)
    maps = connectivity(runs, 30, cleaning, components=10, within=np.arange(120) >= 5)
    vz.fit(Parcellation(4), maps, restarts=1).save(tmp_path / "fit.nc")
    fit = vz.load(tmp_path / "fit.nc")
    assert like(fit, runs).values[1] == pytest.approx(maps.values[1])
    new = np.roll(LABELS[:1], 3)
    found = fit.transform(like(fit, simulate_rest(new, noise=1.5, space=SPACE, seed=1)))["label"]
    assert adjusted_rand_score(new[0, 5:], found[0]) > 0.95
    with pytest.raises(vz.InputError, match="but the fit has"):
        like(fit, simulate_rest(LABELS[:, :100]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 1}, "number of seeds"),
        ({"seeds": np.ones(120)}, "at least 2 seeds"),
        ({"seeds": np.ones(7)}, "Seeds are labels"),
        ({"seeds": np.linspace(0, 3, 120)}, "whole numbers"),
        ({"components": 1}, "components"),
        ({"within": np.zeros(120, bool)}, "None of the runs' locations"),
    ],
)
def test_bad_options_give_a_message(options, message):
    with pytest.raises(vz.InputError, match=message):
        connectivity(simulate_rest(LABELS), **options)
