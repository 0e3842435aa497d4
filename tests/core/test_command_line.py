import json
import re

import nibabel as nib
import numpy as np
import pytest

from voxelzoo.cli import main, parser


def test_the_demo_recovers_its_studies_and_writes_every_file(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    agreements = [float(value) for value in re.findall(r"Rand index ([\d.]+)", printed)]
    assert len(agreements) == 2
    assert min(agreements) > 0.9
    assert "12 found within 2 mm" in printed
    shared = {"fit.nc", "summary.json", "trace.tsv", "report.html"}
    maps = {f"{owner}_{kind}.nii.gz" for owner in ("group", "sub-01") for kind in ("dseg", "probseg")}
    expected = {
        "parcellate": {*maps, "dseg.tsv", "profiles.tsv"},
        "systems": {*maps, "dseg.tsv", "profiles.tsv", "hrf.tsv"},
        "tfa": {"sources.tsv", "sub-01_sources.tsv", "sub-01_weights.tsv"},
    }
    for command, names in expected.items():
        assert {path.name for path in (tmp_path / command).iterdir()} >= shared | names
        assert json.loads((tmp_path / command / "summary.json").read_text())["converged"]


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(4, 4, 3, 6)).astype(np.float32)
    nib.save(nib.Nifti1Image(values, np.eye(4)), "a.nii")
    nib.save(nib.Nifti1Image(values[:3], np.eye(4)), "narrow.nii")
    nib.save(nib.Nifti1Image(values[..., :5], np.eye(4)), "short.nii")
    (tmp_path / "design.tsv").write_text("condition\na\nb\n")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("parcellate absent.nii -k 2", "absent.nii: no such file"),
        ("parcellate a.nii narrow.nii -k 2", "3 × 4 × 3"),
        ("parcellate a.nii short.nii -k 2", "5 maps"),
        ("parcellate a.nii -k 2 --design design.tsv", "2 rows"),
        ("parcellate a.nii -k 0", "at least 1"),
        ("parcellate a.nii -k 100", "100 parcels"),
        ("parcellate a.nii -k 2 --restarts 0", "restarts"),
        ("systems a.nii --tr 2", "events"),
        ("systems a.nii --f-test 2", "F-test"),
        ("tfa a.nii -k 100", "100 sources"),
    ],
)
def test_bad_input_gives_a_short_message_and_no_output(inputs, tmp_path, capsys, command, cause):
    assert main([*command.split(), "--out", "result"]) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert len(message.splitlines()) <= 2
    assert not (tmp_path / "result").exists()


@pytest.mark.parametrize(
    "command", [["parcellate", "-k", "2"], ["systems"], ["tfa", "-k", "2"], ["apply", "fit"]]
)
@pytest.mark.parametrize("option", ["mask", "mesh"])
def test_a_repeated_option_keeps_every_file(command, option):
    arguments = parser().parse_args([*command, f"--{option}", "left", f"--{option}", "right"])
    assert getattr(arguments, option) == ["left", "right"]
