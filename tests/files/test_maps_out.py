"""Maps come back in the format and space of the input."""

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, gifti
from nilearn import image, surface
from scipy.spatial import Delaunay

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.files.spaces import Space

POINTS = np.random.default_rng(0).uniform(0, 50, (30, 3))
FACES = Delaunay(POINTS[:, :2]).simplices


def parcellate(*arguments):
    assert (
        main(["parcellate", *map(str, arguments), "-k", "3", "--restarts", "1", "--quiet", "--out", "out"])
        == 0
    )
    posterior = vz.load("out/fit.nc").posterior
    return posterior["label"][0].to_numpy(), posterior["membership"][0].to_numpy()


def save_mesh(side):
    arrays = [
        gifti.GiftiDataArray(POINTS.astype(np.float32), "pointset"),
        gifti.GiftiDataArray(FACES.astype(np.int32), "triangle"),
    ]
    gifti.GiftiImage(darrays=arrays).to_filename(name := f"hemi-{side}_midthickness.surf.gii")
    return name


def test_nifti(volumes, affine):
    source = nib.Nifti1Image(volumes, affine, dtype=np.int16)
    source.set_sform(affine, "mni")
    source.to_filename("sub-x.nii.gz")
    labels, membership = parcellate("sub-x.nii.gz")
    written = nib.load("out/sub-x_dseg.nii.gz")
    assert written.get_data_dtype().kind == "i"
    assert (written.dataobj.slope, written.dataobj.inter, written.header["sform_code"]) == (1, 0, 4)
    np.testing.assert_array_equal(written.affine, affine)
    np.testing.assert_array_equal(written.get_fdata().ravel(), labels)
    np.testing.assert_array_equal(image.get_data("out/sub-x_probseg.nii.gz").reshape(60, 3), membership)


@pytest.mark.parametrize("kind", ["dscalar", "dtseries"])
def test_cifti(volumes, affine, kind):
    brain = cifti2.BrainModelAxis.from_surface(np.arange(2, 22), 30, "cortex_left")
    brain += cifti2.BrainModelAxis.from_mask(np.ones((5, 4, 2)), "thalamus_left", affine)
    rows = (
        cifti2.SeriesAxis(0, 0.8, 30) if kind == "dtseries" else cifti2.ScalarAxis(list(map(str, range(30))))
    )
    cifti2.Cifti2Image(volumes.reshape(60, 30).T, (rows, brain)).to_filename(name := f"sub-x.{kind}.nii")
    labels, membership = parcellate(name, "--mesh", save_mesh("L"))
    written = nib.load("out/sub-x_dseg.dlabel.nii")
    assert written.header.get_axis(1) == brain
    assert written.nifti_header.get_intent()[0] == "ConnDenseLabel"
    assert written.header.get_axis(0).label[0][3][0] == "parcel 3"
    np.testing.assert_array_equal(written.get_fdata()[0], labels)
    np.testing.assert_array_equal(nib.load("out/sub-x_probseg.dscalar.nii").get_fdata().T, membership)
    np.testing.assert_allclose(
        vz.load("out/fit.nc").layout.spaces[0].coordinates[:20], POINTS[2:22], rtol=1e-6
    )
    if kind == "dtseries":
        assert vz.read_runs(name, {"onset": [1], "duration": [1], "trial_type": ["a"]}).runs[0][0].tr == 0.8


@pytest.mark.parametrize("sides", ["L", "RL"])
def test_gifti(volumes, sides):
    halves = dict(zip("LR", volumes.reshape(2, 30, 30), strict=True))
    files = [f"sub-x_hemi-{side}_maps.func.gii" for side in sides]
    for side, name in zip(sides, files, strict=True):
        gifti.GiftiImage(darrays=[gifti.GiftiDataArray(row) for row in halves[side].T]).to_filename(name)
    np.testing.assert_array_equal(vz.read_maps(files).values[0][:, :30], halves["L"].T)
    labels, membership = parcellate(*files, "--mesh", *map(save_mesh, sides))
    stem, last = ("out/sub-x_hemi-R", "CortexRight") if "R" in sides else ("out/sub-x", "CortexLeft")
    written = nib.load(f"{stem}_dseg.label.gii")
    assert written.meta["AnatomicalStructurePrimary"] == last
    assert written.labeltable.get_labels_as_dict()[3] == "parcel 3"
    np.testing.assert_array_equal(written.agg_data(), labels[-30:])
    np.testing.assert_array_equal(surface.load_surf_data(f"{stem}_probseg.func.gii"), membership[-30:])


def test_neighbours_are_those_that_brute_force_finds(volumes, affine, save):
    inside = volumes[..., 0] > 90
    cells = np.argwhere(inside)
    expected = np.argwhere(np.triu(abs(cells[:, None] - cells).sum(-1) == 1))
    space = Space.of_mask(save("mask.nii", 1.0 * inside))
    np.testing.assert_array_equal(space.neighbours(), expected)
    np.testing.assert_array_equal(Space.of_points(len(cells), space.coordinates).neighbours(), expected)

    pairs = {(a - 5, b - 5) for face in FACES for a in face for b in face if 5 <= a < b}
    on_mesh = Space.of_mesh(save_mesh("L"), mask=np.arange(30) >= 5)
    assert on_mesh.neighbours().tolist() == sorted(map(list, pairs))
    with pytest.raises(vz.InputError, match="--mesh"):
        on_mesh.replace(meshes=()).neighbours()
