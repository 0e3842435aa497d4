import gzip
import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.eulerangles import euler2mat

import voxelzoo as vz
from voxelzoo.models.lazy import Lazy

EVENTS = {"onset": [2.0], "duration": [1.0], "trial_type": ["a"]}


def assert_holds(data, volumes, affine, inside=None):
    """The values and coordinates are those that plain indexing gives."""
    inside = np.ones(volumes.shape[:3], bool) if inside is None else inside
    np.testing.assert_array_equal(data.values[0], volumes[inside].T)
    expected = nib.affines.apply_affine(affine, np.argwhere(inside))
    np.testing.assert_allclose(data.spaces[0].coordinates, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.nii", nib.Nifti1Image),
        ("a.nii.gz", nib.Nifti1Image),
        ("a.nii", nib.Nifti2Image),
        ("a.img", nib.Nifti1Pair),
    ],
)
def test_formats_in_blocks(volumes, affine, save, name, kind, monkeypatch):
    monkeypatch.setattr("voxelzoo.files.volumes._BLOCK", 500)
    assert_holds(vz.read_images(save(name, volumes, kind=kind)), volumes, affine)


def test_objects_arrays_and_lists_of_3d_files(volumes, affine, save):
    assert_holds(vz.read_images(nib.Nifti1Image(volumes, affine)), volumes, affine)
    assert_holds(vz.read_images(volumes), volumes, np.eye(4))
    assert_holds(vz.read_images(volumes, mask=save("mask.nii", volumes[..., 0])), volumes, affine)
    files = [save(f"volume{t}.nii", volumes[..., t]) for t in range(30)]
    for data in (vz.read_images(files), vz.read_images([files]), vz.read_maps(files)):
        assert_holds(data, volumes, affine)
    np.testing.assert_array_equal(
        vz.read_runs(files, EVENTS, tr=2).runs[0][0].values, volumes.reshape(60, 30).T
    )


def test_label_images_are_a_subject_each(volumes, save):
    labels = (volumes[..., :3] % 3 + 1).astype(np.int16)
    maps = vz.read_maps([save(f"labels{j}.nii", labels[..., j]) for j in range(3)])
    np.testing.assert_array_equal(np.stack(maps.raw)[:, 0], labels.reshape(60, 3).T)


def test_scaled_big_endian_integers(volumes, affine):
    header = nib.Nifti1Header(endianness=">")
    image = nib.Nifti1Image(((volumes - 10) * 4).astype(">i2"), affine, header, dtype=">i2")
    image.header.set_slope_inter(0.25, 10)
    image.to_filename("a.nii")
    assert_holds(vz.read_images("a.nii"), volumes, affine)


def test_oblique_flipped_single_slice_and_metres(volumes, affine, save):
    turned = nib.affines.from_matvec(euler2mat(0.3, 0.1) @ np.diag([-1, 1, 1])) @ affine
    assert_holds(vz.read_images(save("a.nii", volumes[:, :, :1], turned)), volumes[:, :, :1], turned)
    image = nib.Nifti1Image(volumes, np.diag([1e-3, 1e-3, 1e-3, 1]) @ affine)
    image.header.set_xyzt_units("meter")
    assert_holds(vz.read_images(image), volumes, affine)


def tr_of(name, **options):
    return vz.read_runs(name, EVENTS, **options).runs[0][0].tr


def test_the_tr_comes_from_the_argument_then_the_sidecar_then_the_header(volumes, save):
    assert tr_of(save("a.nii", volumes, tr=2500, unit="msec")) == 2.5
    Path("a.json").write_text(json.dumps({"RepetitionTime": 2}))
    with pytest.warns(vz.InputWarning, match="2 s by the sidecar.*2.5 s by the header"):
        assert tr_of("a.nii") == 2
    with pytest.warns(vz.InputWarning, match="3 s by --tr"):
        assert tr_of("a.nii", tr=3) == 3
    assert tr_of(save("a.nii", volumes, tr=0)) == 2


@pytest.mark.parametrize(
    ("tr", "unit", "message"), [(0, "sec", "--tr"), (1, "unknown", "--tr"), (2000, "sec", "milli")]
)
def test_an_absent_or_implausible_tr_is_named(volumes, save, tr, unit, message):
    with pytest.raises(vz.InputError, match=message):
        tr_of(save("a.nii", volumes, tr=tr, unit=unit))


def test_odd_masks(volumes, affine, save):
    inside = volumes[..., 0] > 100
    mask = save("mask.nii", np.where(inside, 1, np.nan)[..., None], affine + 1e-6 * np.diag([1, 1, 1, 0]))
    assert_holds(vz.read_images(save("a.nii", volumes), mask), volumes, affine, inside)


def test_other_grids_are_refused_unless_each_subject_may_have_its_own(volumes, affine, save):
    files = [save("sub-1.nii", volumes), save("sub-2.nii", volumes[:4])]
    with pytest.raises(vz.InputError, match=r"4 × 4 × 3.*5 × 4 × 3"):
        vz.fit(vz.models.Parcellation(2), vz.read_maps(files))
    with pytest.raises(vz.InputError, match=r"mask.*4\.0, 0\.0.*2\.0, 0\.0"):
        vz.read_images(files[0], save("mask.nii", volumes[..., 0], np.diag([2, 2, 2, 1]) @ affine))
    for data in (vz.read_images(files), vz.read_runs(files, EVENTS), vz.read_maps(files)):
        assert [space.n_locations for space in data.spaces] == [60, 48]


def test_missing_and_constant_voxels_are_left_out_for_each_subject(volumes, save):
    first, second = volumes.copy(), volumes.copy()
    first[0, 0, 0], second[0, 0, 1], first[0, 0, 2], second[0, 0, 2] = np.nan, 7, 0, 0
    maps = vz.read_maps([save("sub-1.nii", first), save("sub-2.nii", second)])
    assert maps.spaces[0].n_locations == 59
    assert [np.flatnonzero(np.isnan(own).all(0)).tolist() for own in maps.values] == [[0], [1]]
    assert "2 of the subjects' 118 locations" in maps.notes[0]


def test_masks_and_events_find_their_subjects_in_any_order(volumes, save):
    files = [save(f"sub-{j}_bold.nii", volumes + j) for j in (10, 2)]
    masks = [save(f"sub-{j}_mask.nii", 1.0 * (np.arange(60) < j).reshape(5, 4, 3)) for j in (2, 10)]
    for j in (2, 10):
        Path(f"sub-{j}_events.tsv").write_text(f"onset,duration,trial_type\n{j},1,a\n")
    runs = vz.read_runs(files, ["sub-2_events.tsv", "sub-10_events.tsv"], mask=masks)
    assert runs.subjects == ["2", "10"]
    for j, (run,) in zip((2, 10), runs.runs, strict=True):
        assert run.events["onset"].tolist() == [j]
        np.testing.assert_array_equal(run.values, (volumes + j).reshape(60, 30).T[:, :j])


def test_lazy_data_has_the_same_values(volumes, affine, save):
    maps = vz.read_maps(save("a.nii.gz", volumes), lazy=True)
    assert isinstance(maps.values, Lazy)
    assert_holds(maps.select(partitions=[1]), volumes, affine)


def test_broken_images_get_a_message(volumes, save):
    whole = Path(save("a.nii", volumes)).read_bytes()
    Path("cut.nii").write_bytes(whole[:3000])
    Path("cut.nii.gz").write_bytes(gzip.compress(whole)[:2000])
    Path("text.nii").write_text("not an image")
    Path("cut.func.gii").write_text("<?xml version='1.0'?><GIFTI")
    for name in ("cut.nii", "cut.nii.gz", "text.nii", "cut.func.gii"):
        with pytest.raises(vz.InputError, match=f"{name}.*cut off"):
            vz.read_maps(name)
    with pytest.raises(vz.InputError, match="the mask is empty"):
        vz.read_maps("a.nii", mask=save("mask.nii", 0 * volumes[..., 0]))
    with pytest.raises(vz.InputError, match="not a time series"):
        tr_of("mask.nii", tr=2)
    with pytest.raises(vz.InputError, match="given twice"):
        vz.read_maps(["a.nii", "./a.nii"])


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on address space")
def test_a_header_that_claims_terabytes_is_refused_under_a_memory_cap():
    header = nib.Nifti1Header()
    header.set_data_shape((10000, 10000, 10000, 10))
    Path("huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    command = f"ulimit -v 4000000; '{sys.executable}' -m voxelzoo tfa huge.nii.gz -k 2"
    result = subprocess.run(["bash", "-c", command], capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    assert "40.0 TB" in result.stderr
