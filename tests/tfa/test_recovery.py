"""Planted sources, groups and networks come back, and real images are predicted."""

import numpy as np
import pytest
from scipy.io import loadmat
from tfa.cases import centre_errors, pairing

import voxelzoo as vz
from voxelzoo.models import TFA, Ellipsoid


@pytest.mark.parametrize("init", ["greedy", "hotspot", "k-means"])
@pytest.mark.parametrize("n_axes", [2, 3])
def test_every_start_leads_to_the_sources(init, n_axes):
    locations = 512 if n_axes == 3 else 2.0 * np.argwhere(np.ones((22, 22)))
    images, truth = vz.simulate(TFA(5), images=80, locations=locations, noise=0.3)
    assert centre_errors(vz.fit(TFA(5), images, init=init).posterior, truth).max() < 1


@pytest.mark.parametrize("scaling", ["subject", "none"])
def test_hotspots_begin_near_the_sources(scaling):
    given = {"centre": [[6, 6, 6], [21, 21, 15]], "log_width": 3.2}
    given |= {"weight": 2.0} if scaling == "none" else {}  # only the mean image shows these
    images, truth = vz.simulate(TFA(2), given=given, noise=0.2)
    fit = vz.fit(TFA(2, scaling=scaling), images, init="hotspot", max_iter=0)
    assert centre_errors(fit.posterior, truth).max() < 4.5


@pytest.mark.parametrize("subjects", [1, 2])
def test_relocation_finds_sources_that_ascent_cannot_reach(subjects):
    given = {"centre": [[2, 2], [2, 14], [14, 2], [12, 12]], "log_width": 2.5}
    plane = 2.0 * np.argwhere(np.ones((35, 35)))
    images, truth = vz.simulate(
        TFA(4), given=given, subjects=subjects, images=60, locations=plane, jitter=0.5
    )
    stuck, freed = (vz.fit(TFA(4), images, init="k-means", relocate=on) for on in (False, True))
    assert centre_errors(stuck.posterior, truth).max() > 10
    assert centre_errors(freed.posterior, truth).max() < 1
    assert freed.elbo > stuck.elbo
    assert np.diff(freed.trace["elbo"]).min() >= 0


def test_many_sources_at_random_places():
    places = np.random.default_rng(0).uniform(0, 57, (20, 3))
    images, truth = vz.simulate(TFA(20), given={"centre": places, "log_width": 4.6}, locations=8000)
    assert (centre_errors(vz.fit(TFA(20), images).posterior, truth) < 2).mean() >= 0.95


def test_an_ellipsoids_widths_come_back():
    model, widths = TFA(2, shape=Ellipsoid()), [[20, 60, 120], [100, 30, 50]]
    images, truth = vz.simulate(model, given={"log_width": np.log(widths)}, noise=0.2)
    found = vz.fit(model, images).posterior
    np.testing.assert_allclose(found["width"][pairing(found, truth)], widths, rtol=0.12)


def test_subjects_centres_and_their_jitter_come_back():
    images, truth = vz.simulate(TFA(4), subjects=6, images=60, locations=1728, jitter=3)
    found = vz.fit(TFA(4), images).posterior
    assert np.median(centre_errors(found, truth)) < 1.5
    assert float(found["centre_jitter"]) == pytest.approx(3, rel=0.25)
    mean = truth["subject_centre"].mean("subject").to_numpy()
    np.testing.assert_allclose(found["centre"][pairing(found, truth)], mean, atol=0.7)


def test_a_template_helps_subjects_with_few_noisy_images():
    images, truth = vz.simulate(TFA(3), subjects=8, images=5, locations=1728, noise=2, jitter=3)
    apart = [
        centre_errors(
            vz.fit(TFA(3), vz.Images(values, space=images.spaces[0])).posterior, {"centre": planted}
        )
        for values, planted in zip(images.values, truth["subject_centre"], strict=True)
    ]
    assert np.mean(centre_errors(vz.fit(TFA(3), images).posterior, truth)) < 0.8 * np.mean(apart)


def test_given_noise_and_jitter_stay_as_given():
    model = TFA(2, noise_sd=0.4, centre_jitter=20, log_width_jitter=0.05)
    images = vz.simulate(TFA(2), subjects=2, images=10, locations=125)[0]
    for method in ("closed-form", "svi", "bbvi"):
        found = vz.fit(model, images, method, max_iter=3, init="k-means").posterior
        np.testing.assert_allclose(found["noise_sd"], 0.4)
        np.testing.assert_allclose([found["centre_jitter"], found["log_width_jitter"]], [20, 0.05])


def test_images_without_noise():
    images, truth = vz.simulate(TFA(3), images=20, locations=343, noise=1e-9)
    fit = vz.fit(TFA(3), images)
    assert fit.converged
    assert centre_errors(fit.posterior, truth).max() < 0.02


def test_a_planted_network_comes_back():
    planted = 0.3 * np.eye(4) + 0.7 * np.kron(np.eye(2), [[1, -1], [-1, 1]])
    weights = np.random.default_rng(0).multivariate_normal(np.zeros(4), planted, 500)
    images, truth = vz.simulate(TFA(4), given={"weight": weights}, images=500, locations=729)
    fit = vz.fit(TFA(4), images)
    order = pairing(fit.posterior, truth)
    np.testing.assert_allclose(vz.tfa.network(fit)[order, order], planted, atol=0.15)


def test_cross_validation_finds_the_number_of_sources():
    images = vz.simulate(TFA(4), images=60, locations=512)[0]
    table = vz.tfa.cross_validate(TFA(1), images, [1, 2, 4, 7, 10], folds=2)
    assert table["chosen"].idxmax() == 4
    assert table["shortfall"][1] > 3 * table["shortfall_se"][1]


def test_sources_explain_held_out_images_of_s0(real_data):
    s0 = loadmat(real_data / "tfa" / "s0.mat")
    train, test = np.split(s0["data"].T, 2)
    sources = vz.tfa.source_images(vz.fit(TFA(10), vz.Images(train, s0["R"])))
    assert 1 - np.linalg.lstsq(sources.T, test.T)[1].sum() / test.size / test.var() >= 0.74


def test_a_template_of_mdtb_beats_k_means(real_data):
    maps = vz.read_images(sorted((real_data / "mdtb").glob("*.nii")))
    train, test = (
        vz.Images([values[half] for values in maps.values], space=maps.spaces) for half in np.s_[:29, 29:]
    )
    fit, tiling = vz.fit(TFA(10), train, max_iter=8), vz.fit(TFA(10), train, init="k-means", max_iter=0)
    assert vz.tfa.held_out_r2(fit, test) > vz.tfa.held_out_r2(tiling, test) + 0.03


def test_raw_runs_fit_with_default_settings(real_data):
    runs = sorted((real_data / "haxby").rglob("*_bold.nii.gz"))
    train, test = vz.read_images(runs[:6]), vz.read_images(runs[6:])
    fit, tiling = vz.fit(TFA(10), train), vz.fit(TFA(10), train, init="k-means", max_iter=0)
    assert fit.converged
    assert (fit.posterior["centre"].sel(axis="z") == 0).all()
    errors = [
        np.square(vz.tfa.reconstruct(own, test).values[0] - test.values[0]).mean() for own in (fit, tiling)
    ]
    assert errors[0] < errors[1] < np.mean([run.var(0) for run in np.split(test.values[0], 6)])
