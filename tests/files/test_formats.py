from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from files.layouts import BRAIN, text
from nibabel import cifti2, freesurfer, gifti

import voxelzoo as vz
from voxelzoo.files.spaces import Space

pytestmark = pytest.mark.filterwarnings("error::voxelzoo.InputWarning")
VALUES = np.random.default_rng(0).normal(size=(5, 12)).astype(np.float32)
LABELS = nib.Nifti1Image(np.arange(4, dtype=np.int16).reshape(4, 1, 1), np.eye(4))


@pytest.mark.parametrize("name", ["example4d+orig.HEAD", "minc1_4d.mnc", "minc2_4d.mnc", "test.mgz"])
def test_volumes_that_nibabel_reads(name):
    if not (path := Path(nib.__file__).parent / "tests" / "data" / name).exists():
        pytest.skip("nibabel was installed without its sample files")
    image = nib.load(path)
    expected = np.moveaxis(image.get_fdata(), 0, -1) if "minc" in name else image.get_fdata()
    images = vz.read_images(path)
    inside = np.ptp(expected, axis=3) > 0
    np.testing.assert_allclose(images.values[0], expected[inside].T, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(
        images.spaces[0].coordinates, nib.affines.apply_affine(image.affine, np.argwhere(inside))
    )


def test_freesurfer_surfaces_are_joined_and_get_their_meshes():
    files, meshes, points = [], [], np.arange(36.0).reshape(2, 6, 3)
    for side, values, own in zip(("lh", "rh"), np.split(VALUES, 2, 1), points, strict=True):
        nib.save(nib.MGHImage(values.T.reshape(6, 1, 1, 5), np.eye(4)), f"{side}.betas.mgh")
        freesurfer.write_geometry(f"{side}.white", own, np.array([[0, 1, 2], [3, 4, 5]]))
        files, meshes = [f"{side}.betas.mgh", *files], [*meshes, f"{side}.white"]
    images = vz.read_images(files, mesh=meshes)
    np.testing.assert_array_equal(images.values[0], VALUES)
    np.testing.assert_array_equal(images.spaces[0].coordinates, points.reshape(12, 3))


def test_nilearns_surface_images():
    from nilearn.surface import InMemoryMesh, SurfaceImage

    mesh = InMemoryMesh(np.arange(18.0).reshape(6, 3), np.array([[0, 1, 2], [3, 4, 5]]))
    image = SurfaceImage({"left": mesh, "right": mesh}, {"left": VALUES.T[:6], "right": VALUES.T[6:]})
    images = vz.read_images(image)
    np.testing.assert_array_equal(images.values[0], VALUES)
    np.testing.assert_array_equal(images.spaces[0].coordinates[6:], mesh.coordinates)


def test_node_indices_are_applied():
    for subject, nodes in ((1, [7, 0, 3]), (2, [0, 3, 5])):
        arrays = [
            gifti.GiftiDataArray(np.int32(nodes), "node index"),
            *map(gifti.GiftiDataArray, VALUES[:, nodes]),
        ]
        gifti.GiftiImage(darrays=arrays).to_filename(f"sub-{subject}_hemi-L_betas.func.gii")
    maps = vz.read_maps(".")
    assert maps.spaces[0].index.tolist() == [0, 3, 5, 7]
    np.testing.assert_array_equal(maps.values[0], VALUES[:, [0, 3, 5, 7]] * [1, 1, np.nan, 1])


def test_parcellated_cifti_comes_back_as_it_went_in():
    parcels = cifti2.ParcelsAxis.from_brain_models([(f"p{n}", BRAIN[2 * n : 2 * n + 2]) for n in range(12)])
    cifti2.Cifti2Image(VALUES, (cifti2.SeriesAxis(0, 0.8, 5), parcels)).to_filename("sub-1.ptseries.nii")
    runs = vz.read_runs("sub-1.ptseries.nii", False)
    np.testing.assert_array_equal(runs.runs[0][0].values, VALUES)
    assert runs.runs[0][0].tr == 0.8
    runs.spaces[0].grid.write_maps(Path("out"), VALUES, list("abcde"))
    for written in (nib.load("out.pscalar.nii"), runs.spaces[0].grid.image(VALUES, list("abcde"))):
        assert written.header.get_axis(1) == parcels
        assert written.header.get_axis(0).name.tolist() == list("abcde")
        np.testing.assert_array_equal(written.get_fdata(), VALUES)


@pytest.mark.parametrize("names", [list("abcdefghijkl"), list(range(1, 13))])
def test_regional_tables_are_lined_up_by_name(names):
    table = pd.DataFrame(VALUES, columns=names)
    table.to_csv("sub-1_timeseries.tsv", sep="\t", index=False)
    other = table.iloc[:, ::-1] if names[0] == "a" else table.iloc[:, :-1]
    other.to_csv("sub-2_timeseries.csv", index=False)
    runs = vz.read_runs(".", False)
    assert runs.spaces[0].grid.regions == list(map(str, names))
    np.testing.assert_array_equal(runs.runs[1][0].values, VALUES[:, : other.shape[1]])


def test_an_unknown_format_is_not_called_damaged():
    np.savez("a.npz", VALUES)
    with pytest.raises(vz.InputError, match="this format is not read"):
        vz.read_maps("a.npz")


def test_zeros_that_fill_a_map_or_a_slice_are_missing(volumes, save):
    whole, holed = volumes[..., :4], volumes[..., :4].copy()
    holed[..., 1], holed[:, :, 0, 2] = 0, 0
    with pytest.warns(vz.InputWarning) as caught:
        maps = vz.read_maps([save("sub-1.nii", whole), save("sub-2.nii", holed)])
    assert ["1 maps are 0" in str(caught[0].message), "20 zeros" in str(caught[1].message)] == [True, True]
    np.testing.assert_array_equal(maps.raw[1], np.where(holed == 0, np.nan, holed).reshape(60, 4).T)
    thresholded = np.where(holed > 100, holed, 0)[..., [0, 2, 3]]
    assert np.isfinite(vz.read_maps(save("t.nii", thresholded)).raw[0]).all()


def test_probabilities_as_a_mask_are_warned_of(volumes, save):
    with pytest.warns(vz.InputWarning, match="looks like probabilities"):
        vz.read_images(save("a.nii", volumes), save("gm.nii", volumes[..., 0] / 125 - 0.55))


@pytest.mark.parametrize(
    "table",
    [
        "id,name\n3,C\n1,A\n2,B\n",
        "ROI Label\tROI Name\tR\tA\tS\n1\tA\t5\t6\t7\n2\tB\t1\t2\t3\n3\tC\t3\t1\t2\n",
        "# a title\n#No. Label R G B A\n0 Unknown 0 0 0 0\n1 A 9 9 9 0\n# right\n2 B 8 9 9 0\n3 C 7 9 9 0\n",
        "7 A 1\n8 B 2\n9 C 3\n",
        "A\nB\nC\n",
        "color,name,index\n#ff0000,A,1\n#00ff00,B,2\n#0000ff,C,3\n",
        "Background\nA\nB\nC\n",
        "hemi,label,name\nL,1,A\nL,2,B\nR,3,C\n",
    ],
)
def test_label_tables(table):
    assert vz.read_atlas(LABELS, text("table.txt", table)).names == list("ABC")


def test_label_tables_that_count_otherwise():
    with pytest.warns(vz.InputWarning, match="counts from 0"):
        assert vz.read_atlas(LABELS, text("a.csv", "index,name\n0,A\n1,B\n2,C\n")).names == list("ABC")
    with pytest.raises(vz.InputError, match="no row for the atlas's labels 1, 2, 3"):
        vz.read_atlas(LABELS, text("a.csv", "index,name\n11,A\n12,B\n13,C\n"))


@pytest.mark.parametrize(("right", "names"), [("AB", "AB"), ("CD", "ABCD")])
def test_annotations_of_two_hemispheres(right, names):
    colours = np.array([[25, 5, 25, 0], [255, 0, 0, 0], [0, 255, 0, 0]])
    for side, own in (("lh", "AB"), ("rh", right)):
        freesurfer.write_annot(f"{side}.x.annot", np.array([1, 2, 0]), colours, ["unknown", *own])
    atlas = vz.read_atlas(["rh.x.annot", "lh.x.annot"])
    assert (atlas.names, atlas.colours[0]) == (list(names), "#ff0000")
    labels = atlas.values_at(Space(atlas.image.grid, np.arange(6)), [])
    assert labels.tolist() == [[1, 2, 0, len(names) - 1, len(names), 0]]


def test_labels_that_were_saved_with_scaling_are_rounded():
    labels = np.arange(24, dtype=np.float32).reshape(4, 3, 2) % 7 + 1
    nib.save(nib.Nifti1Image(labels, np.eye(4), dtype=np.uint8), "sub-1.nii")
    assert (nib.load("sub-1.nii").get_fdata() != labels).any()
    np.testing.assert_array_equal(vz.read_maps("sub-1.nii").raw[0][0], labels.ravel())
    assert vz.read_atlas("sub-1.nii").n_parcels == 7
