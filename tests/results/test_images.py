"""Results line up with their input files, and open in other tools."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bidsschematools import schema
from bidsschematools.rules import regexify_filename_rules
from bidsschematools.validator import validate_all
from nilearn.maskers import NiftiLabelsMasker

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.models import TFA, FunctionalSystems, Parcellation

AFFINE = np.array([[-2.0, 0, 0, 10], [0, 2, 0, -8], [0, 0, 3, 4], [0, 0, 0, 1]])
INSIDE = np.random.default_rng(0).random((6, 5, 4)) < 0.7
SPACE = "MNI152NLin2009cAsym"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two subjects whose first three slices along x respond to other conditions than the rest."""
    folder, random = tmp_path_factory.mktemp("maps"), np.random.default_rng(1)
    signal = np.where(np.arange(6)[:, None, None, None] < 3, [4.0, 0, 4, 0], [0, 4.0, 0, 4.0])
    for subject in ("01", "02"):
        values = (signal + random.normal(0, 0.3, (6, 5, 4, 4))) * INSIDE[..., None]
        nib.save(nib.Nifti1Image(values, AFFINE), folder / f"sub-{subject}_space-{SPACE}_betas.nii.gz")
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def fit(files, tmp_path_factory):
    vz.fit(Parcellation(2), vz.read_maps(files)).save(path := tmp_path_factory.mktemp("fit") / "fit.nc")
    return vz.load(path)


def test_locations_have_their_place_in_the_file(fit):
    np.testing.assert_array_equal(fit.posterior["location"], np.flatnonzero(INSIDE))
    mm = nib.affines.apply_affine(AFFINE, np.argwhere(INSIDE))
    np.testing.assert_allclose(np.column_stack([fit.posterior[axis] for axis in "xyz"]), mm)


def test_a_label_image_goes_into_nilearn(fit, files):
    image = fit.image("label", subject="02")
    labels = np.asarray(image.dataobj)
    np.testing.assert_array_equal(labels > 0, INSIDE)
    assert [len(np.unique(half[half > 0])) for half in (labels[:3], labels[3:])] == [1, 1]
    means = NiftiLabelsMasker(image).fit_transform(files[1])
    np.testing.assert_allclose(np.sort(means[0]), [0, 4], atol=0.2)


def test_a_selection_is_an_image_too(fit):
    whole, membership = fit.image("membership", "01").get_fdata(), fit.posterior["membership"]
    part = fit.image(membership.sel(subject="01", parcel=2).isel(location=slice(5, None))).get_fdata()
    np.testing.assert_array_equal(part[INSIDE], np.r_[np.zeros(5), whole[INSIDE][5:, 1]])


def test_subjects_with_their_own_masks_get_their_own_images():
    masks = [nib.Nifti1Image(own.astype(np.uint8), AFFINE) for own in (INSIDE, ~INSIDE)]
    spaces = [vz.simulate(Parcellation(2), locations=mask)[0].spaces[0] for mask in masks]
    values = [np.random.default_rng(0).integers(2, size=(5, own.n_locations)) for own in spaces]
    fit = vz.fit(FunctionalSystems(3), vz.Maps(values, space=spaces), restarts=1, max_iter=2)
    np.testing.assert_array_equal(fit.image("label", "02").get_fdata() > 0, ~INSIDE)
    place = fit.posterior["place"].sel(subject="02")
    np.testing.assert_array_equal(place[place >= 0], np.flatnonzero(~INSIDE))


def test_a_source_image_peaks_at_its_centre():
    mask = nib.Nifti1Image(np.ones((7, 7, 7), np.uint8), AFFINE)
    fit = vz.fit(TFA(1), vz.simulate(TFA(1), images=10, locations=mask)[0])
    peak = np.unravel_index(fit.image("source").get_fdata().argmax(), (7, 7, 7))
    assert (abs(nib.affines.apply_affine(AFFINE, peak) - fit.posterior["centre"][0]) <= [1, 1, 1.5]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["label"], "Choose a subject"), (["profile"], "atlas"), (["label", "03"], "01")],
)
def test_an_image_that_cannot_be_made_says_why(fit, arguments, message):
    with pytest.raises(vz.InputError, match=message):
        fit.image(*arguments)


def assert_valid(folder):
    """Every file is ignored, or has a name that the schema's rules for derivatives allow."""
    ignored, bids = (folder / ".bidsignore").read_text().split(), schema.load_schema()
    groups = bids.rules.files.common, bids.rules.files.deriv
    allowed = [rule for group in groups for rule in regexify_filename_rules(group, bids, level=2)]
    paths = [path.as_posix() for path in folder.rglob("[!.]*") if path.is_file() and path.name not in ignored]
    assert validate_all(paths, allowed)["path_tracking"] == []
    assert json.loads((folder / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    return ignored


def test_volumes_make_a_valid_derivative(files, tmp_path):
    command = ["parcellate", *map(str, files), "-k", "2", "--plain", "--bids", "--no-report", "--quiet"]
    assert (
        main([*command, "--out", str(tmp_path)])
        == main([*command, "--out", str(tmp_path), "--overwrite"])
        == 0
    )
    assert not [name for name in assert_valid(tmp_path) if name.startswith(("sub-", "tpl-"))]
    stem = f"{tmp_path}/sub-02/anat/sub-02_space-{SPACE}_desc-parcels"
    np.testing.assert_array_equal(nib.load(f"{stem}_dseg.nii.gz").get_fdata() > 0, INSIDE)
    assert pd.read_csv(f"{stem}_dseg.tsv", sep="\t")["index"].tolist() == [1, 2]
    assert (tmp_path / f"tpl-{SPACE}/anat/tpl-{SPACE}_desc-parcels_probseg.nii.gz").exists()


def test_surfaces_make_a_valid_derivative(tmp_path):
    for side, structure in {"L": "CortexLeft", "R": "CortexRight"}.items():
        rows = np.random.default_rng(0).normal(size=(4, 30)).astype(np.float32)
        meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure})
        image = nib.GiftiImage(meta=meta, darrays=list(map(nib.gifti.GiftiDataArray, rows)))
        nib.save(image, tmp_path / f"sub-01_hemi-{side}_space-fsLR_betas.func.gii")
    fit = vz.fit(Parcellation(2), vz.read_maps(sorted(tmp_path.iterdir())))
    fit.write(out := tmp_path / "out", report=False, bids=True)
    name = "sub-01_hemi-R_space-fsLR_desc-parcels_dseg.label.gii"
    assert name not in assert_valid(out)
    assert (out / "sub-01/anat" / name).exists()


def test_labels_that_bids_would_merge_are_refused(tmp_path):
    maps = vz.Maps(np.random.default_rng(0).normal(size=(2, 4, 20)), subjects=["a_1", "a-1"])
    with pytest.raises(vz.InputError, match="a-1"):
        vz.fit(Parcellation(2), maps).write(tmp_path, bids=True)
