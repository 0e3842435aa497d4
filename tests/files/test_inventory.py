import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from files.layouts import bold, contents, events, levels, nifti, text

import voxelzoo as vz
from voxelzoo.cli import main


def test_inspect_needs_neither_values_nor_torch():
    whole = Path(bold("study/sub-01/func/sub-01_task-x_bold.nii.gz")).read_bytes()
    Path("study/sub-01/func/sub-01_task-x_bold.nii.gz").write_bytes(whole[:-20])
    nifti("study/sub-01/anat/sub-01_T1w.nii"), events("study/task-x_events.tsv")
    command = [sys.executable, "-X", "importtime", "-m", "voxelzoo", "inspect", "study"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "01 1 bold 20 2.0 sub-01/func/sub-01_task-x_bold.nii.gz task-x_events.tsv" in " ".join(
        result.stdout.split()
    )
    assert "another kind: anatomy (1): sub-01/anat/sub-01_T1w.nii" in result.stdout
    assert "torch" not in result.stderr


def test_an_edited_inventory_is_fitted_and_kept(capsys):
    files = [nifti(f"sub-0{who}_betas.nii", [who, 3, 4, 9]) for who in (1, 2)]
    assert main(["inspect", *files, "--out", "who.tsv"]) == 0
    assert main(["inspect", *files, "--out", "who.tsv"]) == 2
    assert "may have been edited" in capsys.readouterr().err
    table = pd.read_table("who.tsv")  # as a spreadsheet does, this makes 01 a number
    table["condition"], table["skipped"] = ["=a", "b", "c", "d", "c", "b", "=a", "d"], ["", "", "", "bad"] * 2
    table.to_excel("who.xlsx", index=False)
    table.to_csv("who.csv", sep=";", index=False)
    expected = dict(
        zip(
            [(who, "1", name) for who in ("01", "02") for name in ("=a", "b", "c")],
            [1, 3, 4, 4, 3, 2],
            strict=True,
        )
    )
    assert contents(vz.read_maps("who.csv")) == expected
    options = ["-k", "2", "--restarts", "1", "--max-iter", "2", "--quiet", "--no-report", "--out", "out"]
    assert main(["parcellate", "--inventory", "who.csv", *options]) == 0
    assert contents(vz.read_maps(inventory="out/inventory.tsv")) == expected
    assert vz.load("out/fit.nc").provenance["inventory"]["skipped"] == [None] * 6 + ["bad"] * 2


def test_a_handwritten_inventory_reads_any_layout():
    bold("data/x.nii", 1), bold("data/y.nii", 2), events("data/p.tsv", "p"), events("data/q.tsv", "q")
    table = text("data/who.csv", "File,Subject,Events,TR\nx.nii,bob,q.tsv,3\ny.nii,anna,p.tsv,\n")
    runs = vz.read_runs(inventory=table)
    assert levels(runs) == {"anna": [(2, "p")], "bob": [(1, "q")]}
    assert [own[0].tr for own in runs.runs] == [2, 3]
    nifti("all.nii", [1, 2, 3, 4])
    table = {
        "file": ["all.nii"] * 4,
        "volume": [4, 1, 2, 3],
        "subject": list("aabb"),
        "condition": list("xyxy"),
    }
    assert list(contents(vz.read_maps(pd.DataFrame(table))).values()) == [4, 1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x.nii,1,\nz.nii,2,", r"row 2 \(line 3\): there is no file z.nii"),
        ("x.nii,,1", "row 1.*subject is missing"),
        ("x.nii,1,\n./x.nii,2,2", "row 2.*given twice, also in row 1"),
        ("x.nii,1,0", "the volume is 0, but the file has 1 to 2"),
    ],
)
def test_a_wrong_row_is_named(rows, message):
    nifti("x.nii", [1, 2])
    with pytest.raises(vz.InputError, match=message):
        vz.read_maps(inventory=text("who.csv", "file,subject,volume\n" + rows))
