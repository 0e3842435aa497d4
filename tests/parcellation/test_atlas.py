"""From atlas files to individual maps."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.files.grids import SurfaceGrid
from voxelzoo.files.spaces import Space
from voxelzoo.models import Parcellation

COARSE = np.diag([2.0, 2, 2, 1])
LABELS = np.arange(1, 4, dtype=np.int16).repeat(2)[:, None, None] * np.ones((6, 5, 4), np.int16)
SPACE = Space.of_mask(nib.Nifti1Image(LABELS, COARSE))
NAMES, COLOURS = ["motor", "social", "language"], ["#ff0000", "#00ff00", "#0000ff"]
TABLES = {
    "atl-x.lut": "0 0.0 0.0 0.0 0\n1 1.0 0.0 0.0 motor\n2 0.0 1.0 0.0 social\n3 0.0 0.0 1.0 language\n",
    "atl-x_dseg.lut": "1 motor 255 0 0 0\n2 social 0 255 0 0\n3 language 0 0 255 0\n",
    "atl-x_dseg.tsv": "index\tname\tcolor\n3\tlanguage\t#0000ff\n1\tmotor\t#ff0000\n2\tsocial\t#00ff00\n",
}


@pytest.fixture
def file(tmp_path):
    """The labels on a grid that is twice as fine, and flipped."""
    fine = LABELS.repeat(2, 0).repeat(2, 1).repeat(2, 2)[::-1]
    affine = np.array([[-1.0, 0, 0, 11], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    nib.save(nib.Nifti1Image(fine, affine), tmp_path / "atl-x_dseg.nii.gz")
    return tmp_path / "atl-x_dseg.nii.gz"


@pytest.mark.parametrize("table", TABLES)
def test_labels_names_and_colours_are_read(file, table):
    file.with_name(table).write_text(TABLES[table])
    atlas = vz.read_atlas(file, confidence=0.8).on_space(SPACE)
    assert (atlas.names, atlas.colours) == (NAMES, COLOURS)
    np.testing.assert_allclose(atlas.given[np.arange(120), LABELS.ravel() - 1], 0.8)
    np.testing.assert_allclose(atlas.given.sum(1), 1, rtol=1e-6)
    assert atlas.given[0, 1] > atlas.given[0, 2]


def test_a_surface_atlas_brings_its_own_table(tmp_path):
    space = Space(SurfaceGrid(("CortexLeft",), (6,)), np.array([1, 2, 5]))
    table = pd.DataFrame({"index": [10, 20, 30], "name": NAMES, "color": COLOURS})
    space.grid.write_labels(tmp_path / "x_dseg", np.array([10, 30, 20, 0, 0, 10]), table)
    atlas = vz.read_atlas(tmp_path / "x_dseg.label.gii").on_space(space, notes := [])
    assert (atlas.names, atlas.colours, atlas.given.argmax(1).tolist()) == (NAMES, COLOURS, [2, 1, 0])
    assert "renumbered" in notes[0]


@pytest.mark.filterwarnings("ignore::voxelzoo.models.checks.InputWarning")
def test_the_command_line_maps_subjects_and_its_group_atlas_can_be_used_again(file, tmp_path):
    file.with_name("atl-x.lut").write_text(TABLES["atl-x.lut"])
    maps, truth = vz.simulate(Parcellation(3, vz.read_atlas(file)), subjects=2, locations=SPACE, noise=0.7)
    files = [str(tmp_path / f"sub-{label}_maps.nii.gz") for label in maps.subjects]
    for path, values in zip(files, maps.values, strict=True):
        nib.save(SPACE.grid.volume(values.astype(np.float32)), path)
    for atlas, out in ((file, tmp_path / "a"), (tmp_path / "a" / "group_probseg.nii.gz", tmp_path / "b")):
        options = [
            "--atlas",
            str(atlas),
            "--arrangement",
            "potts",
            "--theta",
            "0.2",
            "--quiet",
            "--out",
            str(out),
        ]
        assert main(["parcellate", *files, *options]) == 0
        table = pd.read_csv(out / "dseg.tsv", sep="\t")
        assert (table["name"].tolist(), table["color"].tolist()) == (NAMES, COLOURS)
        assert (nib.load(out / "sub-02_dseg.nii.gz").get_fdata().ravel() == truth["label"][1]).mean() > 0.97
    assert (vz.load(out / "fit.nc").transform(vz.read_maps(files))["label"] == truth["label"]).mean() > 0.97


def test_an_atlas_that_does_not_suit_gets_a_message(file, capsys):
    elsewhere = nib.Nifti1Image(LABELS, nib.affines.from_matvec(2 * np.eye(3), [50, 0, 0]))
    with pytest.raises(vz.InputError, match="covers only 0 of the data's 120"):
        vz.read_atlas(elsewhere).on_space(SPACE)
    with pytest.raises(vz.InputError, match="same voxels or vertices"):
        vz.read_atlas(file).on_space(Space.of_points(9))
    with pytest.raises(vz.InputError, match="whole labels"):
        vz.read_atlas(nib.Nifti1Image(LABELS / 2, COARSE))
    assert main(["parcellate", str(file), "--atlas", str(file), "-k", "5"]) == 2
    assert "has 3 parcels" in capsys.readouterr().err


def test_a_label_table_without_names_is_not_misread(tmp_path):
    atlas = np.arange(1, 3, dtype=np.int16).reshape(2, 1, 1)
    (table := tmp_path / "table.tsv").write_text("index\tname\tcolor\n1\t\t#ff0000\n2\tb\t#00ff00\n")
    assert vz.read_atlas(atlas, table).names == ["parcel 1", "b"]
    table.write_text("index\tcolor\n1\t#ff0000\n2\t#00ff00\n")
    with pytest.raises(vz.InputError, match="needs an index and a name"):
        vz.read_atlas(atlas, table)
