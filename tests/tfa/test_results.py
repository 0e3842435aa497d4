"""What is done with a fit: new images and subjects, reconstruction, networks, scores and files."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tfa.cases import pairing

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.models import TFA


@pytest.fixture(scope="module")
def planted():
    return vz.simulate(TFA(3), subjects=4, images=60, locations=512, noise=0.2, jitter=1)


def some(planted, subjects, rows=np.s_[:40], shift=100.0):
    images = planted[0]
    values = [images.values[j][rows] + shift for j in subjects]
    return vz.Images(values, subjects=[images.subjects[j] for j in subjects], space=images.spaces[0])


@pytest.fixture(scope="module")
def group(planted):
    return vz.fit(TFA(3), some(planted, [0, 1, 2]))


@pytest.fixture(scope="module")
def single(planted):
    return vz.fit(TFA(3), some(planted, [0]))


def test_new_images_keep_the_sources_and_a_new_subject_the_template(planted, group):
    truth, found = planted[1], group.transform(some(planted, [3, 1], np.s_[40:]))
    order = pairing(group.posterior, truth)
    xr.testing.assert_identical(found["centre"], group.posterior["centre"])
    for name in ("subject_centre", "subject_width_sd", "noise_sd"):
        xr.testing.assert_allclose(found[name].sel(subject="02"), group.posterior[name].sel(subject="02"))
    np.testing.assert_allclose(found["subject_centre"][0, order], truth["subject_centre"][3], atol=0.6)
    weights = truth["weight"].to_numpy()
    np.testing.assert_allclose(
        found["weight"][0, :, order], weights[3, 40:] - weights[3, 40:].mean(0), atol=0.3
    )
    np.testing.assert_allclose(
        found["weight"][1, :, order], weights[1, 40:] - weights[1, :40].mean(0), atol=0.3
    )


def test_one_new_image_gets_the_weights_that_it_had_in_the_fit(planted, single, tmp_path):
    single.save(tmp_path / "fit.nc")
    found = vz.load(tmp_path / "fit.nc").transform(some(planted, [0], np.s_[7:8]))
    np.testing.assert_allclose(found["weight"][0], single.posterior["weight"][7], atol=1e-3)


def test_a_new_run_with_another_baseline_loses_it(planted, single):
    usual, shifted = (
        single.transform(some(planted, [0], np.s_[40:], shift))["weight"] for shift in (100, 130)
    )
    np.testing.assert_allclose(shifted, usual - usual.mean("image"), atol=1e-3)


def test_what_transform_cannot_take(planted, single, group):
    with pytest.raises(vz.InputError, match="no template"):
        single.transform(some(planted, [0, 1]))
    values, places = planted[0].values[3], planted[0].spaces[0].coordinates
    with pytest.raises(vz.InputError, match="label of its own"):
        group.transform(vz.Images(values, places + 1))
    with pytest.warns(vz.InputWarning, match="matched to the fit's by label"):
        group.transform(vz.Images(values, places))


def test_a_reconstruction_is_nearer_the_signal_than_the_images_are(planted, group):
    images, truth = some(planted, [1, 3], np.s_[40:]), planted[1]
    images.values[1][:, 5] = np.nan
    with pytest.warns(vz.InputWarning, match="1 of 512"):
        rebuilt = vz.tfa.reconstruct(group, images)
    assert np.flatnonzero(np.isnan(rebuilt.values[1]).any(0)).tolist() == [5]
    for values, q in zip(rebuilt.values, (truth.isel(subject=j) for j in (1, 3)), strict=True):
        distance = np.square(images.spaces[0].coordinates - q["subject_centre"].to_numpy()[:, None]).sum(-1)
        signal = 100 + q["weight"].to_numpy()[40:] @ np.exp(
            -distance / q["subject_width"].to_numpy()[:, None]
        )
        assert np.nanmean((values - signal) ** 2) < 0.3**2 * 0.2**2


def test_source_images_peak_at_the_centres(group):
    q = group.posterior
    for subject, centres in ((None, q["centre"]), ("02", q["subject_centre"].sel(subject="02"))):
        np.testing.assert_allclose(vz.tfa.source_images(group, centres, subject=subject).diagonal(), 1)
    with pytest.raises(vz.InputError, match="subject must be one of"):
        vz.tfa.source_images(group, subject="04")


def test_the_held_out_score_is_the_share_of_variance_that_is_not_noise(planted, group):
    test = some(planted, [0, 1, 2], np.s_[40:])
    expected = np.mean([1 - 0.2**2 / values.var(0).mean() for values in test.values])
    assert vz.tfa.held_out_r2(group, test) == pytest.approx(expected, abs=0.02)
    noise = vz.Images(100 + np.random.default_rng(0).normal(size=(3, 20, 512)), space=test.spaces)
    assert vz.tfa.held_out_r2(group, noise) < 0


def test_networks_are_correlations_of_the_chosen_images(group, single):
    weights, labels = group.posterior["weight"].to_numpy(), ["a", "b", None, "a"] * 10
    np.testing.assert_allclose(vz.tfa.network(single), np.corrcoef(single.posterior["weight"].T))
    by_condition = vz.tfa.network(group, conditions=labels)
    assert by_condition.dims == ("subject", "condition", "source", "other_source")
    np.testing.assert_allclose(by_condition.sel(subject="03", condition="b"), np.corrcoef(weights[2, 1::4].T))
    each = vz.tfa.network(group, conditions=[labels, labels[::-1], labels])
    np.testing.assert_allclose(each.sel(subject="02", condition="b"), np.corrcoef(weights[1, 2::4].T))
    sliding = vz.tfa.network(group, window=10, step=15)
    assert sliding["window"].values.tolist() == [0, 15, 30]
    np.testing.assert_allclose(sliding.sel(subject="01", window=15), np.corrcoef(weights[0, 15:25].T))


def test_an_inter_subject_network_keeps_only_what_subjects_share():
    random = np.random.default_rng(0)
    stimulus, own = random.normal(size=(1, 2000, 1)), random.normal(size=(5, 2000, 1))
    weights = stimulus * [1, 1, 0, 0] + own * [0, 0, 1, 1] + 0.1 * random.normal(size=(5, 2000, 4))
    posterior = xr.Dataset({"weight": (("subject", "image", "source"), weights)})
    within, between = (vz.tfa.network(posterior, inter_subject=on).mean("subject") for on in (False, True))
    np.testing.assert_allclose(within, np.kron(np.eye(2), np.ones((2, 2))), atol=0.06)
    np.testing.assert_allclose(between, np.kron(np.diag([1, 0]), np.ones((2, 2))), atol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inter_subject": True}, "two or more subjects"),
        ({"window": 41}, "only 40"),
        ({"conditions": ["a"] * 3}, "every image"),
        ({"conditions": ["a"] * 40, "window": 5}, "not both"),
    ],
)
def test_networks_that_cannot_be_made(single, options, message):
    with pytest.raises(vz.InputError, match=message):
        vz.tfa.network(single, **options)


def test_the_command_fits_a_template_to_several_subjects(planted, tmp_path):
    (images, truth), files = planted, [str(tmp_path / f"sub-{name}_bold.nii") for name in "abc"]
    for file, values, n_images in zip(files, images.values, (60, 50, 60), strict=False):
        nib.Nifti1Image(values[:n_images].T.reshape(8, 8, 8, -1), np.diag([3, 3, 3, 1])).to_filename(file)
    out = tmp_path / "out"
    assert main(["tfa", *files, "-k", "3", "--out", str(out), "--quiet"]) == 0
    q, tables = vz.load(out / "fit.nc").posterior, {p.stem: pd.read_table(p) for p in out.glob("*.tsv")}
    assert " ".join(tables["sources"]) == "index x y z width x_sd y_sd z_sd width_sd"
    np.testing.assert_allclose(tables["sources"][["width", "width_sd"]].T, [q["width"], q["width_sd"]])
    centres = tables["sub-b_sources"][["x", "y", "z"]].to_numpy()
    np.testing.assert_allclose(centres[pairing(q, truth)], truth["subject_centre"][1], atol=0.5)
    np.testing.assert_allclose(tables["sub-b_weights"], q["weight"][1, :50], atol=1e-8)
    assert tables["network"].shape == (3, 4)
    assert nib.load(out / "source_maps.nii.gz").shape == (8, 8, 8, 3)
    assert "reconstruction" in (out / "report.html").read_text("utf-8")

    options = (
        "--method bbvi --shape ellipsoid --init hotspot --image-batch 30 --max-iter 2 --overwrite --quiet"
    )
    assert main(["tfa", files[0], "-k", "3", "--out", str(out), *options.split()]) == 0
    fit = vz.load(out / "fit.nc")
    assert (fit.method, fit.options) == ("bbvi", {"init": "hotspot", "image_batch": 30})
    assert fit.posterior["width"].dims == ("source", "axis")


def test_the_family_and_resampling_import_no_slow_library_before_it_is_used():
    code = "import sys, voxelzoo.tfa.family, voxelzoo.resampling.run; print(*sys.modules)"
    imported = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"sklearn", "matplotlib", "scipy.stats", "scipy.optimize"} & set(imported.split())
