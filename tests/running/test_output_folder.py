"""Only a result's own files are replaced, one command owns a folder, and a finished fit is never lost."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import voxelzoo as vz
from voxelzoo.cli import running
from voxelzoo.files import claims, output


@pytest.fixture
def no_fitting(monkeypatch):
    return lambda: monkeypatch.setattr(running, "fit", lambda *_, **__: pytest.fail("it was fitted"))


@pytest.mark.parametrize(
    "name", ["sub-02_dseg.nii.gz", "summary.json", "fit.nc", "checkpoint.nc", "report.html"]
)
@pytest.mark.parametrize("flags", [[], ["--overwrite"], ["--resume"]])
def test_a_file_of_the_users_is_refused_before_fitting(command, contents, no_fitting, name, flags):
    Path("out").mkdir()
    Path("out", name).write_text('{"outputs": ["notes.txt"]}')
    before = contents()
    no_fitting()
    code, said = command(*flags)
    assert (code, name in said, contents()) == (2, True, before)


def test_files_that_no_output_would_replace_are_no_obstacle(command, contents):
    Path("out").mkdir()
    for name in ("atlas_dseg.nii.gz", "sub-09_dseg.nii.gz", "sources.tsv"):
        Path("out", name).write_text("mine")
    before = contents()
    assert command()[0] == command("--overwrite")[0] == 0
    assert before.items() < contents().items()


def test_an_earlier_result_that_is_now_an_input_is_spared(command, contents, no_fitting):
    command()
    before = contents()
    no_fitting()
    Path("link").symlink_to("out")
    for flags in (["--atlas", "link/group_probseg.nii.gz"], ["--mask", "out/sub-01_dseg.nii.gz"]):
        code, said = command("--overwrite", *flags)
        assert (code, "is an input" in said, contents()) == (2, True, before), said


def test_a_result_that_the_user_edited_is_neither_replaced_nor_removed(command, files):
    command()
    Path("out/dseg.tsv").write_text("my names")
    code, said = command("--overwrite")
    assert (code, "has been changed" in said) == (2, True)
    assert command("--overwrite", first=["tfa", *files])[0] == 0
    assert Path("out/dseg.tsv").read_text() == "my names"
    assert not Path("out/profiles.tsv").exists()


def test_a_summary_cannot_have_files_removed_outside_its_folder(command, summary):
    command()
    Path("mine.txt").write_text("mine")
    Path("out/link").symlink_to("..")
    listed = ["../mine.txt", "link/mine.txt", str(Path("mine.txt").absolute()), *summary()["outputs"]]
    Path("out/summary.json").write_text(json.dumps(summary() | {"outputs": listed}))
    assert command("--overwrite")[0] == 0
    assert Path("mine.txt").exists()


def test_a_result_of_the_first_release_can_be_replaced(command, summary, small_fit):
    small_fit().write("out")
    Path("out/summary.json").write_text(json.dumps({key: summary()[key] for key in ("outputs", "versions")}))
    assert [command(*flags)[0] for flags in ([], ["--resume"], ["--overwrite"])] == [2, 2, 0]


def test_folders_within_a_result_come_and_go_with_it(contents):
    with output.filling("out", {}, overwrite=False) as scratch:
        (scratch / "sub-01/func").mkdir(parents=True)
        (scratch / "sub-01/func/map").write_text("old")
    Path("out/sub-01/mine").write_text("mine")
    with output.filling("out", {}, overwrite=True) as scratch:
        (scratch / "map").write_text("new")
    assert sorted(map(str, Path("out").rglob("*"))) == [
        str(Path("out", name)) for name in ("map", "sub-01", "sub-01/mine", "summary.json")
    ]


def test_a_clash_that_comes_during_the_fit_loses_neither_file_nor_fit(command, monkeypatch):
    def fit(*arguments, **options):
        Path("out/profiles.tsv").write_text("mine")
        return vz.fit(*arguments, **options)

    monkeypatch.setattr(running, "fit", fit)
    code, said = command()
    (rescued,) = Path("out").glob("*.nc")
    assert (code, rescued.name in said, Path("out/profiles.tsv").read_text()) == (2, True, "mine")
    assert vz.load(rescued).model.n_parcels == 3


@pytest.mark.parametrize(("error", "code"), [(RuntimeError("no latex"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_report_leaves_the_fit_and_is_made_by_resume(
    command, summary, monkeypatch, no_fitting, error, code
):
    def failing(fit):
        raise error

    with monkeypatch.context() as broken:
        broken.setattr(vz.Fit, "figures", failing)
        assert command()[0] == code
    assert {"fit.nc", "sub-01_dseg.nii.gz"} <= set(summary()["outputs"])
    no_fitting()
    assert command("--resume")[0] == 0
    assert {path.name for path in Path("out").iterdir()} == {
        "report.html",
        "summary.json",
        *summary()["outputs"],
    }


def test_without_a_report_the_earlier_one_goes(command, summary):
    command()
    assert {"starting", "reading", "preparing", "fitting", "writing", "reporting"} <= summary()[
        "seconds"
    ].keys()
    assert command("--overwrite", "--no-report")[0] == 0
    assert not Path("out/report.html").exists()
    assert "reporting" not in summary()["seconds"]


def test_resume_needs_the_same_data_and_settings(command, files, contents, no_fitting):
    command()
    before = contents()
    no_fitting()
    Path("moved").mkdir()
    moved = [shutil.copy(name, "moved") for name in files]
    assert command("--resume", "--seed", "0", first=["parcellate", *moved])[0] == 0
    assert "seed is 0, not 1" in command("--resume", "--seed", "1")[1]
    assert "It is of" in command("--resume", first=["tfa", *files])[1]
    values = nib.load(files[1], mmap=False).get_fdata(dtype=np.float32)
    values[2, 1, 1, 3] += 1e-3
    nib.Nifti1Image(values, np.diag([3.0, 3, 3, 1])).to_filename(files[1])
    assert "other data" in command("--resume")[1]
    assert contents() == before


def test_a_checkpoint_notices_one_changed_value_in_millions():
    values = np.random.default_rng(0).normal(size=(1, 11, 100_000)).astype(np.float32)
    options = {"restarts": 1, "max_iter": 0, "checkpoint": vz.Checkpoint("saved.nc", every=0)}
    vz.fit(vz.models.Parcellation(2), vz.Maps(values), **options)
    values[0, 4, 50_001] += 1
    with pytest.raises(vz.InputError, match="other data"):
        vz.fit(vz.models.Parcellation(2), vz.Maps(values), **options)


def test_a_refused_overwrite_keeps_the_unfinished_fit(command, files):
    maps, checkpoint = vz.read_maps(files), vz.Checkpoint("out/checkpoint.nc", every=0)
    vz.fit(vz.models.Parcellation(2), maps, restarts=1, max_iter=1, checkpoint=checkpoint)
    assert command("--overwrite", "-k", "1000")[0] == 2
    assert checkpoint.path.exists()
    assert command("--overwrite")[0] == 0
    assert not checkpoint.path.exists()


def test_a_second_command_is_refused_and_disturbs_nothing(command):
    with output.filling("out", {}, overwrite=False) as scratch, ThreadPoolExecutor(1) as other:
        (scratch / "half").write_text("written")
        code, said = other.submit(command, "--overwrite").result()
    assert (code, f"in use by process {os.getpid()}" in said) == (2, True)
    assert Path("out/half").read_text() == "written"


def test_of_many_claims_at_once_no_two_hold_together():
    holders, most = [], []

    def contend(number):
        try:
            with claims.claimed(Path()):
                holders.append(number)
                os.sched_yield() if hasattr(os, "sched_yield") else None
                most.append(len(holders))
                holders.remove(number)
        except vz.InputError:
            pass

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(contend, range(200)))
    assert set(most) == {1}


def test_a_dead_owners_claim_lapses(command):
    Path("out").mkdir()
    machine, _, made, _ = claims.signature().split("-")
    (gone := subprocess.Popen([sys.executable, "-c", ""])).wait()
    Path(f"out/.voxelzoo-claim-{machine}-{gone.pid}-{made}-0").touch()
    Path(f"out/.voxelzoo-claim-{machine}-{os.getpid()}-1000-0").touch()  # its number was given out again
    (elsewhere := Path(f"out/.voxelzoo-claim-elsewhere-{gone.pid}-{made}-0")).touch()
    assert "another machine" in command()[1]
    os.utime(elsewhere, (0, int(made) - 61))
    assert command()[0] == 0
    assert not list(Path("out").glob(".*"))


def test_an_owner_whose_claim_was_taken_writes_nothing():
    with pytest.raises(vz.InputError, match="lapsed"), output.filling("out", {}, overwrite=False):
        next(Path("out").glob(".voxelzoo-claim-*")).unlink()
    assert not Path("out").exists()
