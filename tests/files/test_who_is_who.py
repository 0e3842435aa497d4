import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files.layouts import bold, cifti, contents, events, feat, levels, nifti, spm, text
from nibabel import cifti2

import voxelzoo as vz

pytestmark = pytest.mark.filterwarnings("error::voxelzoo.InputWarning")
NAMES = ["face", "house", "tool"]


@pytest.mark.parametrize(
    ("names", "subjects"),
    [
        ("sub-ctl_01_bold sub-ctl_02_bold sub-A-01_bold", "ctl_01 ctl_02 A-01"),
        ("sub-ctl_a/bold sub-ctl_b/bold", "ctl_a ctl_b"),
        ("sub-002_S_0413_task-x_bold sub-002_S_0729_task-x_bold", "002_S_0413 002_S_0729"),
        ("sub-01_1 sub-01_2 sub-02_1", "01 01 02"),
        ("sub-01-run-1 sub-01-run-2 sub-anna_betas_run-1", "01 01 anna"),
        ("swrsub-07_bold data.sub-09.bold", "07 09"),
        ("sub-03/a/b/c/d/x sub-05/a/b/c/d/x", "03 05"),
        ("sub-study/S04_rest sub-study/S07_rest", "04 07"),
        ("subject1 subject10 subject2", "01 10 02"),
        ("ctl01_rest pat01_rest", "ctl01 pat01"),
        ("anna_run1 anna_run2 bob_run1", "anna anna bob"),
        ("run1 run2", "01 01"),
        ("bob anna", "01 02"),
        ("2019/anna 2019/bob 2020/carl", "01 02 03"),
        ("ses1/sub-01 ses2/sub-01", "01 01"),
    ],
)
def test_subjects(names, subjects):
    table = vz.inspect([bold(f"{name}.nii") for name in names.split()])
    assert table["subject"].tolist() == subjects.split()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("a/sub-01/sub-01_bold b/sub-01/sub-01_bold", "Subject 01 is found under.*--inventory"),
        ("sub-01/sub-02_bold", "name and its folder.*--inventory"),
        ("sub-01_rec-a_bold sub-01_rec-b_bold", "--kind: rec-a, rec-b"),
        ("sub-01_echo-1_bold sub-01_echo-2_bold", "Echoes must be combined"),
        ("run1 rrun1 swrrun1", "--kind: plain, prefix-r, prefix-swr"),
    ],
)
def test_a_doubt_stops_a_reader_but_not_the_inventory(names, message):
    files = [bold(f"{name}.nii") for name in names.split()]
    with pytest.raises(vz.InputError, match=message):
        vz.read_images(files)
    with pytest.warns(vz.InputWarning) as caught:
        assert len(vz.inspect(files)) == len(files)
    assert message.split(".*")[0] in "".join(str(own.message) for own in caught)


@pytest.mark.parametrize("names", ["anna/a anna/b bob/a bob/b", "sub-anna_1 sub-anna_2", "sub-01 other"])
def test_two_plausible_readings_are_named(names):
    with pytest.warns(vz.InputWarning, match="--inventory"):
        vz.read_images([bold(f"{name}.nii") for name in names.split()])


def test_one_kind_is_taken():
    for level, marks in enumerate(["desc-preproc", "part-phase_desc-preproc", "desc-smoothAROMAnonaggr"], 1):
        bold(f"sub-01/func/sub-01_task-x_{marks}_bold.nii", level)
    bold("sub-02/func/sub-02_task-x_desc-smoothAROMAnonaggr_bold.nii", 7)
    anatomy = nifti("sub-03/anat/sub-03_T1w.nii")
    with pytest.warns(vz.InputWarning, match="lack the chosen task, space or kind: 02, 03"):
        assert levels(vz.read_runs(".", False)) == {"01": [(1,)]}
    Path(anatomy).unlink()
    assert levels(vz.read_runs(".", False, kind="smoothAROMAnonaggr")) == {"01": [(3,)], "02": [(7,)]}


def test_both_halves_of_a_pair_and_sidecars_count_once():
    nifti("sub-01/a.img", [1, 2]), text("sub-01/a.json", "{}")
    assert list(contents(vz.read_maps(sorted(Path("sub-01").iterdir()))).values()) == [1, 2]


@pytest.mark.parametrize("derived", ["derivatives", "derivatives/prep", "derivatives/fmriprep-20/fmriprep"])
def test_raw_runs_never_stand_in(derived):
    bold("sub-01/func/sub-01_task-x_bold.nii", 1), events("task-x_events.tsv")
    text(f"{derived}/dataset_description.json", json.dumps({"GeneratedBy": [{"Name": "fMRIPrep"}]}))
    with pytest.raises(vz.InputError, match="no preprocessed runs"):
        vz.read_runs(".")
    bold(f"{derived}/sub-01/func/sub-01_task-x_desc-preproc_bold.nii", 5)
    assert levels(vz.read_runs(".")) == {"01": [(5, "a")]}
    assert levels(vz.read_runs(".", kind="raw")) == {"01": [(1, "a")]}
    bold("derivatives/newer/sub-01/func/sub-01_task-x_desc-preproc_bold.nii")
    with pytest.raises(vz.InputError, match="several sets of processed runs"):
        vz.read_runs(".")


def test_conditions_are_lined_up_by_name_and_may_be_missing():
    for level, name in enumerate(NAMES, 1):
        nifti(f"sub-01/sub-01_{name}_beta.nii", level)
    nifti("sub-02/sub-02_tool_beta.nii", 6), nifti("sub-02/sub-02_face_beta.nii", 4)
    expected = dict(zip([("01", "1", name) for name in NAMES], [1, 2, 3], strict=True))
    expected |= {("02", "1", "face"): 4, ("02", "1", "tool"): 6}
    for design in (None, {"condition": NAMES[::-1]}):
        with pytest.warns(vz.InputWarning, match="subject 02 lacks house"):
            assert contents(vz.read_maps(".", design)) == expected


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("anna_con_0001 anna_con_0002 bob_con_0002 bob_con_0001", "anna:1 anna:2 bob:2 bob:1"),
        ("face_con_0001 house_con_0002", "01:face_con_1 01:house_con_2"),
        ("AB12_face AB12_house CD07_house CD07_face", "AB12:face AB12:house CD07:house CD07:face"),
        ("face/sub-1 house/sub-1 house/sub-2 face/sub-2", "1:face 1:house 2:house 2:face"),
        ("sub-1_face_beta sub-1_face_t sub-1_house_beta sub-1_house_z", "1:face 1:house"),
        ("sub-1_desc-a sub-1_desc-b", "1:a 1:b"),
        ("anna/1 anna/2 bob/2 bob/1", "01:1 01:2 02:2 02:1"),
        ("sub-1/standard sub-1/deviant", "1:standard 1:deviant"),
        ("sub-1_run-1_contrast-a sub-1_run-2_contrast-a sub-1_contrast-a", "1:a 1:a"),
    ],
)
def test_subjects_and_conditions_of_single_maps(names, expected):
    warnings.filterwarnings("ignore", "Took the beta files")
    table = vz.inspect([nifti(f"{name}.nii") for name in names.split()]).query("skipped.isna()")
    assert (table["subject"] + ":" + table["condition"].str.replace("_000", "_")).tolist() == expected.split()


@pytest.mark.parametrize("names", ["anna_a anna_b bob_a bob_b", "sub-1/a sub-1/b sub-1/old/a sub-1/old/b"])
def test_maps_that_may_be_of_several_people_or_count_twice_are_named(names):
    with pytest.warns(vz.InputWarning, match=r"anna, bob are people|versions of the same maps"):
        vz.read_maps([nifti(f"{name}.nii", level) for level, name in enumerate(names.split())])


def test_a_design_may_name_its_files_or_be_one_of_several():
    files = [nifti(f"sub-{who}/m{n}.nii", 10 * who + n) for who in (1, 2) for n in (1, 2)]
    expected = {("1", "1", "a"): 12, ("1", "1", "b"): 11, ("2", "1", "a"): 21, ("2", "1", "b"): 22}
    named = pd.DataFrame({"file": files, "condition": list("baab")})[::-1]
    joint = pd.DataFrame({"subject": ["sub-02"] * 2 + ["sub-01"] * 2, "condition": list("abba")})
    own = [text("sub-2_d.tsv", "condition\na\nb\n"), text("sub-1_d.tsv", "condition\nb\na\n")]
    for design in (named, joint, own):
        assert contents(vz.read_maps(files, design)) == expected


def test_one_design_cannot_serve_maps_in_two_orders():
    files = [cifti(f"sub-{n}.dscalar.nii", [1, 2, 3], cifti2.ScalarAxis(NAMES[::n])) for n in (1, -1)]
    files[1] = Path(files[1]).rename("sub-2.dscalar.nii")
    with pytest.raises(vz.InputError, match="Row 1 of the design is 'face' for subject 1, but 'tool'"):
        vz.read_maps(files, condition=list("abc"))


def test_numbers_without_zeros():
    files = sorted(nifti(f"sub-01/cope{n}.nii", n) for n in range(1, 12))
    design = {"condition": [f"c{n}" for n in range(1, 12)]}
    assert contents(vz.read_maps("sub-01", design)) == {("01", "1", f"c{n}"): n for n in range(1, 12)}
    assert contents(vz.read_maps(files)) == {("01", "1", str(n)): n for n in range(1, 12)}
    with pytest.warns(vz.InputWarning, match=r"cope11.nii comes before.*cope2.nii.*folder"):
        assert contents(vz.read_maps(files, design))["01", "1", "c2"] == 10


def test_each_subjects_first_level_model_is_its_own():
    spm("sub-01/glm", [{"face": 1, "house": 2}, {"house": 4, "face": 3}])
    feat("sub-02/run-2.feat", {"house": 6, "face": 5})
    assert list(contents(vz.read_maps("sub-01")).values()) == [1, 2, 4, 3]
    assert vz.read_maps("sub-01", kind="t").conditions == ["all"]
    assert contents(vz.read_maps("sub-02")) == {("02", "1", "house"): 6, ("02", "1", "face"): 5}
    spm("sub-01/other", [{"face": 1, "house": 2}])
    with pytest.raises(vz.InputError, match="two models of one run"):
        vz.read_maps("sub-01")


def test_real_first_level_folders(real_data):
    table = vz.inspect(real_data / "firstlevel" / "spm").query("skipped.isna()")
    assert [Path(name).name for name in table["file"]] == ["beta_0001.nii", "beta_0003.nii"]
    assert table["condition"].tolist() == ["to", "task001 co"]
    with pytest.warns(vz.InputWarning, match="basis functions"):
        table = vz.inspect(real_data / "firstlevel" / "fsl.feat").query("skipped.isna()")
    assert [Path(name).name for name in table["file"]] == [f"cope{n}.nii.gz" for n in range(1, 7)]
    assert table["condition"][3] == "tone counting probe vs baseline (1)"


def test_tables_that_contradict_their_runs_are_refused():
    files = [bold(f"sub-01_task-x_run-{run}_bold.nii") for run in (1, 2)]
    with pytest.raises(vz.InputError, match="run- labels differ"):
        vz.read_runs(files, events("sub-01_task-x_run-1_events.tsv"))
    with pytest.raises(vz.InputError, match="task- labels differ"):
        vz.read_runs(files, [events(f"task-y_run-{run}_events.tsv") for run in (1, 2)])
    with pytest.raises(vz.InputError, match=r"no rows for run 2\. Its run column has: 0, 1"):
        vz.read_runs(files, text("all.tsv", "onset,duration,trial_type,run\n1,1,a,0\n1,1,b,1\n"))


def test_a_run_column_and_three_column_files():
    files = [bold(f"sub-01_run-{run}_bold.nii", run) for run in (2, 1)]
    table = text("all.tsv", "onset,duration,trial_type,run\n1,1,a,01\n1,1,b,02\n")
    assert levels(vz.read_runs(files, table)) == {"01": [(1, "a"), (2, "b")]}
    assert levels(vz.read_runs(files[0], table)) == {"01": [(2, "b")]}
    rows = {"run1_face": "4 2 1\n9 2 1", "run1_house": "0 0 0", "run2_face": "", "run2_house": "6\t3\t1"}
    runs = vz.read_runs(files, [text(f"sub-01_{name}.txt", own) for name, own in rows.items()])
    assert [run.events.to_numpy().tolist() for run in runs.runs[0]] == [
        [[6, 3, "house"]],
        [[4, 2, "face"], [9, 2, "face"]],
    ]


def test_volume_timing_is_used_if_it_is_even():
    file, table = nifti("sub-01_bold.nii", np.arange(9)), events("e.tsv")
    text("sub-01_bold.json", json.dumps({"VolumeTiming": [1 + 3 * n for n in range(9)]}))
    (run,) = vz.read_runs(file, table).runs[0]
    assert (run.tr, run.events["onset"][0]) == (3, 3)
    text("sub-01_bold.json", json.dumps({"VolumeTiming": [n * n for n in range(9)]}))
    with pytest.raises(vz.InputError, match="not evenly spaced"):
        vz.read_runs(file, table, tr=2)


def test_lists_with_an_item_for_each_subject_follow_the_files():
    files = [nifti(f"sub-{who}_betas.nii", [who, 50]) for who in (1, 10, 2)]
    names = [[f"of {who}", "shared"] for who in (1, 10, 2)]
    images = vz.read_images(files, conditions=names)
    assert [own[0] for own in images.conditions] == [f"of {who}" for who in images.subjects]

    matrices = [[[who, 0], [0, 1]] for who in (1, 10, 2)]
    maps = vz.read_maps(files, matrices, partition=[[who, who] for who in (1, 10, 2)])
    for who, present in zip(maps.subjects, maps.present, strict=True):
        assert (maps.matrix[present].max(), *set(maps.partition[present])) == (int(who), who)


@pytest.mark.parametrize(
    ("name", "heading", "as_list"),
    [("d.tsv", "file", False), ("d.tsv", "file", True), ("d.tsv", "path", False), ("d", "file", True)],
)
def test_a_design_that_names_its_files_takes_them_whatever_their_kinds(name, heading, as_list):
    nifti("sub-1/con_0001.nii", 1), nifti("sub-1/spmT_0002.nii", 2)
    design = text(name, f"{heading}\tcondition\nspmT_0002.nii\ta\ncon_0001.nii\tb\n")
    maps = vz.read_maps("sub-1", [design] if as_list else design)
    assert contents(maps) == {("1", "1", "a"): 2, ("1", "1", "b"): 1}
