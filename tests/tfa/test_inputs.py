"""Images as people have them give the sources that clean ones do, and bad ones a message."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from tfa.cases import centre_errors, pairing

import voxelzoo as vz
from voxelzoo.models import TFA, Ellipsoid, SourcePrior


@pytest.fixture(scope="module")
def planted():
    images, truth = vz.simulate(TFA(3), images=40, locations=343, noise=0.3)
    return (
        images.values[0].astype(float),
        images.spaces[0].coordinates,
        truth,
        vz.fit(TFA(3), images).posterior,
    )


@pytest.fixture(scope="module")
def group():
    return vz.simulate(TFA(2), subjects=3, images=30, locations=512, noise=0.3, jitter=1)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("scaling", ["subject", "none"])
def test_units_do_not_matter(planted, unit, scaling):
    values, places, *_ = planted
    usual, other = (
        vz.fit(TFA(3, scaling=scaling), vz.Images(values * u, places)).posterior for u in (1, unit)
    )
    np.testing.assert_allclose(other["centre"], usual["centre"], atol=0.01)
    np.testing.assert_allclose(other["weight"] / unit, usual["weight"], atol=0.01)
    np.testing.assert_allclose(other["noise_sd"] / unit, 0.3, rtol=0.05)


def test_each_run_has_its_own_baseline(planted):
    values, places, truth, _ = planted
    baselines = np.random.default_rng(0).normal(1000, 50, (4, 1, len(places)))
    fit = vz.fit(TFA(3), vz.Images([list(values.reshape(4, 10, -1) + baselines)], places))
    assert centre_errors(fit.posterior, truth).max() < 0.7
    assert float(fit.posterior["noise_sd"]) == pytest.approx(0.3, rel=0.1)


def test_maps_in_separate_files_are_not_runs(planted):
    values, places, _, clean = planted
    found = vz.fit(TFA(3), vz.Images([list(values[:, None])], places)).posterior
    np.testing.assert_allclose(found["weight"], clean["weight"], atol=1e-6)


def test_z_scoring_makes_the_fit_blind_to_each_locations_gain(planted):
    values, places, *_ = planted
    gains = np.random.default_rng(0).uniform(0.1, 10, len(places))
    plain, gained = (vz.fit(TFA(3, scaling="location"), vz.Images(values * g, places)) for g in (1, gains))
    np.testing.assert_allclose(gained.posterior["centre"], plain.posterior["centre"], atol=0.01)


def test_missing_and_constant_locations_are_left_out_and_counted(group):
    images, truth = group
    spoiled = [values.copy() for values in images.values]
    spoiled[0][3, :7], spoiled[2][:, 100:120], spoiled[2][0, 300] = np.nan, 5.0, np.inf
    with pytest.warns(vz.InputWarning, match=r"7 of 512 \(subject 01\), 21 of 512 \(subject 03\)"):
        fit = vz.fit(TFA(2), vz.Images(spoiled, space=images.spaces))
    assert centre_errors(fit.posterior, truth).max() < 0.7


def test_the_order_of_subjects_does_not_matter(group):
    images = group[0]
    backwards = vz.Images(images.values[::-1], subjects=images.subjects[::-1], space=images.spaces)
    first, second = (vz.fit(TFA(2), data).posterior.sortby("subject") for data in (images, backwards))
    np.testing.assert_allclose(second["subject_centre"], first["subject_centre"], atol=1e-3)


def test_each_subject_may_have_its_own_grid_and_number_of_images(group):
    truth, random, values, grids = group[1], np.random.default_rng(0), [], []
    for j, (step, n_images) in enumerate([(3.0, 30), (2.2, 20), (3.7, 45)]):
        grids.append(step * np.argwhere(np.ones((int(25 / step),) * 3)) + random.uniform(-1, 1, 3))
        given = {name: truth[f"subject_{name}"][j] for name in ("centre", "log_width")}
        values.append(
            10**j
            * vz.simulate(TFA(2), given=given, images=n_images, locations=grids[j], noise=0.2)[0].values[0]
        )
    fit = vz.fit(TFA(2), vz.Images(values, grids))
    assert centre_errors(fit.posterior, truth).max() < 0.7
    assert fit.posterior["weight"].count("image").isel(source=0).values.tolist() == [30, 20, 45]
    np.testing.assert_allclose(fit.posterior["noise_sd"], [0.2, 2, 20], rtol=0.06)
    assert np.isfinite(vz.tfa.network(fit)).all()


@pytest.mark.parametrize("shape", [(12, 12, 12), (20, 20, 1)], ids=["volume", "slice"])
@pytest.mark.parametrize("angles", [(0, 0, 0), (20, -35, 10)], ids=["flipped", "oblique"])
def test_centres_are_in_mm_whatever_the_affine(shape, angles):
    matrix = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() @ np.diag([-2, 2.5, 3])
    affine = nib.affines.from_matvec(matrix, [40, -70, 12])
    mask = nib.Nifti1Image(np.ones(shape, np.uint8), affine)
    images, truth = vz.simulate(TFA(3), images=40, locations=mask, noise=0.2)
    found = vz.fit(
        TFA(3), vz.read_images(nib.Nifti1Image(images.values[0].T.reshape(*shape, -1), affine))
    ).posterior
    assert centre_errors(found, truth).max() < 0.5
    np.testing.assert_allclose(found["width"][pairing(found, truth)], truth["width"], rtol=0.1)


def test_an_ellipsoid_in_a_slice_has_two_widths(tmp_path):
    places = 2.0 * np.argwhere(np.ones((15, 1, 15))) + 7
    images = vz.simulate(TFA(1), given={"centre": [20, 7, 20], "log_width": 4}, locations=places, noise=0.1)[
        0
    ]
    fit = vz.fit(TFA(1, shape=Ellipsoid(), prior=SourcePrior(centre_mean=(20, 0, 20))), images)
    np.testing.assert_allclose(fit.posterior["centre"], [[20, 7, 20]], atol=0.1)
    np.testing.assert_allclose(fit.posterior["width"].sel(plane_axis=["x", "z"]), np.exp(4), rtol=0.05)
    fit.write(tmp_path)
    assert "\twidth\twidth_x\twidth_z\tx_sd" in (tmp_path / "sources.tsv").read_text()


@pytest.mark.parametrize("init", ["greedy", "hotspot", "k-means"])
@pytest.mark.parametrize(("n_sources", "n_images"), [(26, 10), (1, 2)])
def test_the_edges_of_what_can_be_fitted(init, n_sources, n_images):
    noise = np.random.default_rng(0).normal(size=(n_images, 27))
    fit = vz.fit(TFA(n_sources), vz.Images(noise, np.argwhere(np.ones((3, 3, 3)))), init=init, max_iter=15)
    assert np.isfinite(fit.posterior["centre"]).all()
    assert fit.elbo > fit.trace["elbo"][0]


def test_sources_that_leave_the_mask_are_reported():
    given = {
        "centre": [-25, 9, 9],
        "log_width": 5,
        "weight": 300 * np.random.default_rng(0).normal(size=(50, 1)),
    }
    images = vz.simulate(TFA(1), given=given, images=50, locations=343, noise=0.05)[0]
    with pytest.warns(vz.ConvergenceWarning, match=r"tails of some sources reach the mask \(1\)"):
        vz.fit(TFA(1, prior=SourcePrior(weight_sd=1000)), images)


VALUES, PLACES = np.random.default_rng(0).normal(size=(6, 8)), np.argwhere(np.ones((2, 2, 2))) * 3.0


@pytest.mark.parametrize(
    ("n_sources", "values", "places", "message"),
    [
        (9, VALUES, PLACES, "9 sources to 8 usable locations"),
        (10**9, VALUES, PLACES, "sources to 8 usable locations"),
        (2, np.ones((6, 8)), PLACES, "no location is finite and varies"),
        (2, [[np.ones((6, 8)), np.zeros((6, 8))]], PLACES, "no location is finite and varies"),
        (2, VALUES[:1], PLACES, "varies from image to image"),
        (2, np.vstack([VALUES, np.full(8, np.nan)]), PLACES, "image 7 has no finite value"),
        (2, VALUES, np.where(PLACES > 0, np.inf, 0), "Coordinates must be finite"),
        (2, VALUES, np.ones((8, 3)), "same coordinates"),
        (2, [VALUES, VALUES], [PLACES, PLACES[:, :2]], "Subject 02 has 2 axes"),
    ],
)
def test_bad_images_give_a_message(n_sources, values, places, message):
    with pytest.raises(vz.InputError, match=message):
        vz.fit(TFA(n_sources), vz.Images(values, places))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda fit: TFA(2, shape=Ellipsoid), "with parentheses"),
        (lambda fit: TFA(2, centre_jitter=0), "centre_jitter must be"),
        (lambda fit: SourcePrior(log_width_mean=np.nan), "finite number"),
        (lambda fit: SourcePrior(centre_mean=0), "each axis"),
        (lambda fit: fit(TFA(2, prior=SourcePrior(centre_mean=(0, 0)))), "has 2 axes"),
        (lambda fit: fit(TFA(2), init="random"), "'hotspot'"),
        (lambda fit: fit(TFA(2), method="bbvi", particles=1), "at least 2"),
        (lambda fit: fit(TFA(2), method="svi", image_batch=0), "image_batch must be"),
    ],
)
def test_bad_settings_give_a_message(attempt, message):
    with pytest.raises(vz.InputError, match=message):
        attempt(lambda model, **options: vz.fit(model, vz.Images(VALUES, PLACES), **options))
