import nibabel as nib
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def volumes():
    """(x, y, z, volume), in quarters so that int16 with a slope holds it exactly."""
    return np.random.default_rng(0).integers(300, 500, (5, 4, 3, 30)).astype(np.float32) / 4


@pytest.fixture
def affine():
    return np.array([[2.0, 0, 0, -10], [0, 2.5, 0, 4], [0, 0, 3, 1], [0, 0, 0, 1]])


@pytest.fixture
def save(affine):
    def save(name, values, affine=affine, tr=2.0, unit="sec", kind=nib.Nifti1Image):
        image = kind(values, affine)
        if values.ndim == 4:
            image.header.set_zooms((*image.header.get_zooms()[:3], tr))
            image.header.set_xyzt_units("mm", unit)
        nib.save(image, name)
        return name

    return save
