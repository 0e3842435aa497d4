import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import voxelzoo as vz
from voxelzoo.cli import main


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def files():
    names = ["sub-01_maps.nii", "sub-02_maps.nii"]
    for j, name in enumerate(names):
        values = np.random.default_rng(j).normal(size=(4, 4, 3, 6)).astype(np.float32)
        nib.Nifti1Image(values, np.diag([3.0, 3, 3, 1])).to_filename(name)
    return names


@pytest.fixture
def command(files, monkeypatch, capsys):
    """Runs a short command without figures, and gives its exit code and what it said."""
    monkeypatch.setattr(vz.Fit, "figures", lambda fit: {})

    def command(*flags, first=("parcellate", *files)):
        short = ["-k", "3", "--restarts", "1", "--max-iter", "2", "--quiet", "--out", "out"]
        return main([*first, *short, *flags]), capsys.readouterr().err

    return command


@pytest.fixture
def contents():
    return lambda folder="out": {
        str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


@pytest.fixture
def summary():
    return lambda: json.loads(Path("out/summary.json").read_text())


@pytest.fixture
def small_fit():
    def small_fit(n_subjects=2, n_conditions=3, **names):
        values = np.random.default_rng(0).normal(size=(n_subjects, n_conditions, 25))
        return vz.fit(vz.models.Parcellation(3), vz.Maps(values, **names), restarts=1, max_iter=3)

    return small_fit
