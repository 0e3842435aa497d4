"""What real scans add to the paper's model: drift, confounds and smooth noise."""

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from support import pyro_elbo
from tfa.cases import centre_errors, pairing

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.inference.subjects import Subjects
from voxelzoo.inference.tfa import coarse, tying
from voxelzoo.inference.tfa.state import ReducedImages
from voxelzoo.models import TFA, LocationNoise
from voxelzoo.models.tfa.data import SubjectImages
from voxelzoo.tfa.gaps import noise_range

SILENT = {"weight": 0.0}


def test_simulated_noise_has_the_smoothness_and_autocorrelation_that_were_asked_for():
    images = vz.simulate(TFA(1), given=SILENT, locations=4096, fwhm=7.5, autocorrelation=0.4)[0]
    noise = images.values[0].reshape(-1, 16, 16, 16)[:, 3:-3, 3:-3, 3:-3] / 0.5
    assert noise.var() == pytest.approx(1, abs=0.05)
    assert (noise[:, 1:] * noise[:, :-1]).mean() / noise.var() == pytest.approx(4 ** -(0.4**2), abs=0.02)
    assert (noise[1:] * noise[:-1]).mean() == pytest.approx(0.4, abs=0.04)


@pytest.fixture(scope="module")
def drifting():
    return vz.simulate(TFA(6), images=200, noise=2, drift=0.5)


def test_drift_loses_sources_unless_it_is_removed(drifting):
    images, truth = drifting
    plain, cleaned = (vz.fit(model, images).posterior for model in (TFA(6), TFA.recommended(6)))
    assert centre_errors(cleaned, truth).max() < 2 < centre_errors(plain, truth).max()


def test_images_without_a_tr_lose_their_drift_only_if_they_have_any(drifting):
    untimed = vz.Images(drifting[0].values, space=drifting[0].spaces)
    with pytest.warns(vz.InputWarning, match="as if the TR were 2 s"):
        guessed = vz.fit(TFA.recommended(6), untimed, max_iter=0)
    assert guessed.elbo == vz.fit(TFA.recommended(6), drifting[0], max_iter=0).elbo
    maps = vz.simulate(TFA(2), images=60, locations=216)[0]
    assert vz.fit(TFA.recommended(2), maps).elbo == vz.fit(TFA(2), maps).elbo


def test_the_values_are_the_residuals_of_each_runs_drift_and_confounds():
    random, places = np.random.default_rng(0), np.argwhere(np.ones((3, 3)))
    values, motion = 100 + random.normal(size=(2, 50, 9)), random.normal(size=(2, 50, 2))
    confounds = [np.column_stack([own, own.sum(1), np.ones(50)]) for own in motion]
    images, rows = vz.Images([list(values)], places, confounds=confounds, tr=3), np.r_[:20, 30:100]
    fit = vz.fit(TFA.recommended(1), images.select(images=[rows]), max_iter=0)
    expected = []
    for run, own, kept in zip(values, motion, (np.r_[:20, 30:50], np.r_[:50]), strict=True):
        time = (np.arange(50) + 0.5) / 50
        terms = np.column_stack([np.vander(time, 3), np.cos(np.pi * np.outer(time, [1, 2])), own])[kept]
        expected.append(run[kept] - terms @ np.linalg.lstsq(terms, run[kept])[0])
    np.testing.assert_allclose(
        fit.data.subjects[0].values, np.vstack(expected) / np.vstack(expected).std(), atol=1e-5
    )
    with pytest.warns(vz.InputWarning, match="leaves in"):
        vz.fit(TFA(1), images, max_iter=0)
    with pytest.raises(vz.InputError, match="leave nothing of its 5 images"):
        vz.fit(TFA.recommended(1), images.select(images=[range(5)]))


def test_the_command_cleans_runs_unless_it_is_plain(drifting, tmp_path):
    image = nib.Nifti1Image(drifting[0].values[0].T.reshape(10, 10, 10, -1), np.diag([3, 3, 3, 1]))
    image.to_filename(file := tmp_path / "sub-01_bold.nii")
    models = []
    for number, options in enumerate(["--tr 2 --noise location --weights ar", "--plain"]):
        words = f"tfa {file} -k 2 --max-iter 0 --no-report --quiet --out {tmp_path / str(number)} {options}"
        assert main(words.split()) == 0
        fit = vz.load(tmp_path / str(number) / "fit.nc")
        models.append((fit.layout.scalings[0].nuisance[0].shape[1], "autocorrelation" in fit.posterior))
    assert models == [(8, True), (0, False)]


@pytest.mark.parametrize("fwhm", [6, 9])
def test_the_range_of_the_noise_is_where_its_correlation_has_gone(fwhm):
    images = vz.simulate(TFA(4), images=40, locations=4096, fwhm=fwhm)[0]
    found = noise_range(images.values[0], images.spaces[0].coordinates)
    assert found == pytest.approx(fwhm * np.sqrt(np.log(50) / np.log(4)), rel=0.15)


def test_smooth_noise_earns_nothing_across_a_gap():
    images = vz.simulate(TFA(1), given=SILENT, images=80, fwhm=7.5)[0]
    fit, test = vz.fit(TFA(10), images.select(images=[range(40)])), images.select(images=[range(40, 80)])
    assert vz.tfa.held_out_r2(fit, test, gap="auto") < 0.02 < 0.2 < vz.tfa.held_out_r2(fit, test)
    with pytest.raises(vz.InputError, match="gap must be"):
        vz.tfa.held_out_r2(fit, test, gap="wide")


def test_smooth_noise_does_not_fool_cross_validation():
    images = vz.simulate(TFA(3), images=60, locations=1728, fwhm=7.5, noise=0.3)[0]
    table = vz.tfa.cross_validate(TFA(1), images, [1, 3, 8], folds=2)
    assert table["chosen"].idxmax() == 3


@pytest.mark.parametrize("fwhm", [0, 7.5])
def test_a_real_jitter_is_left_free(fwhm):
    images, truth = vz.simulate(TFA(4), subjects=6, images=60, locations=1728, jitter=3, fwhm=fwhm)
    fit = vz.fit(TFA.recommended(4), images)
    assert not fit.model.tied
    assert np.median(centre_errors(fit.posterior, truth)) < 1.5
    assert float(fit.posterior["centre_jitter"]) == pytest.approx(3, rel=0.25)


def test_sources_that_subjects_do_not_share_are_tied_and_stay_in_the_mask():
    alone = [vz.simulate(TFA(8), seed=seed, images=20, locations=343)[0] for seed in range(4)]
    images = vz.Images([own.values[0] for own in alone], space=alone[0].spaces[0])
    fit = vz.fit(TFA.recommended(3), images)
    assert fit.diagnostics["tied"]
    assert (fit.diagnostics["nearest_own_source"], fit.diagnostics["outside_mask"]) == (1, 0)
    assert np.diff(fit.trace["elbo"]).min() > 0
    elbo, error = pyro_elbo(fit)
    assert fit.elbo == pytest.approx(elbo, abs=4 * error)
    carried = vz.fit(TFA.recommended(3), images, "svi", start=fit, max_iter=3, tol=0)
    assert carried.posterior["centre_jitter"] == pytest.approx(float(fit.posterior["centre_jitter"]))


def test_a_centre_in_a_hollow_of_the_mask_is_drawn_to_its_edge():
    places = torch.cartesian_prod(*[torch.arange(-6.0, 7).double()] * 2)
    ring = SubjectImages(torch.ones(1, 1), places[places.norm(dim=1) >= 5], 1)
    subjects = Subjects([ring], lambda own: ReducedImages.of(own, torch.float32))
    found = tying.confined(subjects, 1.0, torch.tensor([[1, 0, 3], [5.4, 0.4, 2]]).double())
    np.testing.assert_allclose(found, [[5 - 0.87, 0, 3], [5.4, 0.4, 2]])


def test_the_hierarchy_holds_on_mdtb(real_data):
    maps = vz.read_images(sorted((real_data / "mdtb").glob("*.nii")))
    train, test = (
        vz.Images([own[half] for own in maps.values], space=maps.spaces) for half in np.s_[:29, 29:]
    )
    with pytest.warns(vz.ConvergenceWarning, match="nearest their own source"):
        plain = vz.fit(TFA(10), train)
    fit = vz.fit(TFA.recommended(10), train)
    template, centres = (fit.posterior[name].to_numpy() for name in ("centre", "subject_centre"))
    assert (cdist(centres.reshape(-1, 3), maps.spaces[0].coordinates).min(1) > 5).mean() <= 0.03
    assert np.mean([cdist(own, template).argmin(1) == range(10) for own in centres]) >= 0.95
    assert vz.tfa.held_out_r2(fit, test) > vz.tfa.held_out_r2(plain, test) - 0.01


@pytest.mark.parametrize("model", [TFA(3), TFA(3, noise=LocationNoise())], ids=repr)
def test_a_coarse_first_stage_leads_to_the_same_fit(model, monkeypatch):
    images = vz.simulate(model, images=20, locations=4000)[0]
    direct = vz.fit(model, images, init="k-means", tol=1e-7)
    monkeypatch.setattr(coarse, "_FEWEST_CELLS", 1)
    monkeypatch.setattr(coarse, "_CELLS_PER_SOURCE", 100)
    staged = vz.fit(model, images, init="k-means", tol=1e-7)
    assert staged.trace["elbo"][0] > direct.trace["elbo"][0] + 1000
    assert staged.elbo == pytest.approx(direct.elbo, abs=1)
    order = pairing(staged.posterior, direct.posterior)
    np.testing.assert_allclose(staged.posterior["centre"][order], direct.posterior["centre"], atol=0.02)


def test_the_numbers_of_sixty_sources_do_not_overlap():
    images = vz.simulate(TFA(60), images=5, locations=4096)[0]
    figure = dict(vz.fit(TFA(60), images, max_iter=0).figures())["Sources"]
    figure.draw_without_rendering()
    texts = [text for axes in figure.axes for text in axes.texts]
    assert sorted(int(text.get_text()) for text in texts) == list(range(1, 61))
    assert pdist([text.get_window_extent().get_points().mean(0) for text in texts]).min() > 10
