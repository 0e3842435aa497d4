"""Results survive refusals, failed writes and kills."""

import errno
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from support import assert_same

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.files import atomic
from voxelzoo.files.seal import seal
from voxelzoo.models import Parcellation


@pytest.fixture
def fit(volumes, save):
    return vz.fit(Parcellation(3), vz.read_maps(save("a.nii", volumes)), restarts=1)


@pytest.fixture
def plain_report(monkeypatch):
    monkeypatch.setattr(vz.Fit, "figures", lambda fit: {})


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


def test_a_result_is_replaced_only_on_request(fit, plain_report, capsys, save, volumes):
    command = ["parcellate", "a.nii", "-k", "3", "--restarts", "1", "--out", "out"]
    assert main(command) == 0
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    assert main(command) == 2
    assert main([*command, "--resume"]) == 0
    assert main([*command, "--resume", "-k", "2"]) == 2
    assert capsys.readouterr().err.count("--overwrite") == 2
    assert contents("out") == before
    assert main(["parcellate", save("sub-b.nii", volumes), *command[2:], "--overwrite"]) == 0
    assert {"notes.txt", "sub-b_dseg.nii.gz"} <= contents("out").keys()
    assert "sub-01_dseg.nii.gz" not in contents("out")


def failing(function, at, error):
    calls = iter(range(1, 1000))

    def wrapper(*arguments):
        if next(calls) == at:
            raise error
        return function(*arguments)

    return wrapper


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("at", [1, 4, 11])
def test_a_failed_write_leaves_the_earlier_result_whole(fit, plain_report, monkeypatch, volumes, step, at):
    fit.write("out")
    before, other = contents("out"), vz.fit(Parcellation(2), vz.read_maps([volumes, volumes]), restarts=1)
    monkeypatch.setattr(os, step, failing(getattr(os, step), at, OSError(errno.ENOSPC, "No space left")))
    with pytest.raises(OSError, match="No space"):
        other.write("out", overwrite=True)
    assert contents("out") == before


def test_a_swap_that_was_killed_is_taken_back(monkeypatch):
    for path, text in {
        "out/b": "old",
        "out/c": "old",
        "new/a": "new",
        "new/b": "new",
        "new/c": "new",
    }.items():
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text(text)
    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", failing(os.replace, 3, SystemExit()))
        killed.setattr(atomic, "_undo", lambda folder: None)
        with pytest.raises(SystemExit):
            atomic.swap(Path("new"), Path("out"), remove=())
    assert Path("out/b").read_text() == "new"
    atomic.recover(Path("out"))
    assert contents("out") == {"b": b"old", "c": b"old"}


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on file size")
def test_a_full_disk_gives_a_message_and_spares_the_earlier_result(fit, plain_report):
    fit.write("out")
    before = contents("out")
    command = (
        f"ulimit -f 20; '{sys.executable}' -Bm voxelzoo parcellate a.nii -k 2 --plain "
        "--out out --overwrite --quiet"
    )
    result = subprocess.run(["bash", "-c", command], capture_output=True, text=True, timeout=300)
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 1, result.stderr
    assert contents("out") == before


def test_a_killed_command_resumes_to_the_same_result(volumes, save, plain_report, capsys):
    command = ["parcellate", save("a.nii", volumes), "-k", "3", "--restarts", "12", "--quiet", "--out"]
    assert main([*command, "unbroken"]) == 0
    process = subprocess.Popen([sys.executable, "-m", "voxelzoo", *command, "out", "--checkpoint-every", "0"])
    while not Path("out/checkpoint.nc").exists() and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    assert process.wait() != 0
    assert main([*command, "out"]) == 2
    assert main([*command, "out", "--resume", "--seed", "1"]) == 2
    save("a.nii", volumes[::-1])
    assert main([*command, "out", "--resume"]) == 2
    messages = capsys.readouterr().err
    assert all(cause in messages for cause in ("unfinished fit", "seed 0, not 1", "other data"))
    save("a.nii", volumes)
    assert main([*command, "out", "--resume"]) == 0
    assert contents("out").keys() == contents("unbroken").keys()
    assert_same(vz.load("out/fit.nc").guide, vz.load("unbroken/fit.nc").guide)


def test_a_fit_that_did_not_converge_says_so(volumes, plain_report):
    with pytest.warns(vz.ConvergenceWarning, match="did not converge"):
        vz.fit(Parcellation(3), vz.read_maps([volumes, volumes[::-1]]), max_iter=1).write("out")
    assert json.loads(Path("out/summary.json").read_text())["converged"] is False
    assert "did not converge" in Path("out/report.html").read_text("utf-8")


def test_damaged_and_newer_files_get_a_message(fit):
    fit.save("fit.nc")
    whole = Path("fit.nc").read_bytes()
    for name, damaged in {"cut.nc": whole[: len(whole) // 2], "text.nc": b"hello"}.items():
        Path(name).write_bytes(damaged)
        with pytest.raises(vz.InputError, match="damaged"):
            vz.load(name)
    with h5netcdf.File("fit.nc", "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(vz.InputError, match=r"format 99.*Upgrade"):
        vz.load("fit.nc")


def test_loading_builds_only_known_records(fit):
    fit.save("fit.nc")
    with h5netcdf.File("fit.nc", "a") as file:
        manifest = file["state/manifest"][...].tobytes().replace(b'"Parcellation"', b'"pathlib.Path"')
        file["state/manifest"][...] = np.frombuffer(manifest, np.uint8)
    seal(Path("fit.nc"))
    with pytest.raises(vz.InputError, match=r"uses the class pathlib\.Path"):
        vz.load("fit.nc")


def test_a_large_fit_is_read_a_subject_at_a_time(fit, monkeypatch):
    monkeypatch.setattr("voxelzoo.files.netcdf._IN_MEMORY_BYTES", 0)
    fit.save("fit.nc")
    loaded = vz.load("fit.nc")
    assert not isinstance(loaded.guide.subjects, list)
    loaded.save("fit.nc")
    assert_same(vz.load("fit.nc").guide, fit.guide)


def test_odd_names_stay_text(volumes):
    names = ["<b>", "=1+1", "../x", "$a^$", "n\u00e4me"]
    maps = vz.Maps(volumes.reshape(2, 5, -1), condition=names, subjects=["../x", "<b>"])
    vz.fit(Parcellation(2), maps, restarts=1).write("deep/out")
    assert [path.name for path in Path("deep").iterdir()] == ["out"]
    assert "<b>" not in Path("deep/out/report.html").read_text("utf-8")
    assert pd.read_table("deep/out/profiles.tsv").columns[1:3].tolist() == ["<b>", "'=1+1"]
    posterior = vz.load("deep/out/fit.nc").posterior
    assert posterior["condition"].to_numpy().tolist() == names
    assert posterior["subject"].to_numpy().tolist() == ["../x", "<b>"]
