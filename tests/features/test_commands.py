"""From an fMRIPrep folder to maps, and from there to new subjects."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.cli import main, parser
from voxelzoo.features import simulate_rest

SHAPE, VOLUMES = (8, 6, 3), 100
LABELS = np.array([np.roll(np.arange(144) // 48 + 1, 4 * j) for j in range(4)])
PROFILES = 6 * np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
QUICK = ["-k", 3, "--restarts", 1, "--no-report"]


def write_run(folder, subject, task, values, random):
    stem = folder / f"sub-{subject}" / "func" / f"sub-{subject}_task-{task}"
    stem.parent.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame({"drift": random.normal(size=VOLUMES), "other": random.normal(size=VOLUMES)})
    table["framewise_displacement"] = np.where(np.arange(VOLUMES) % 20 == 7, 0.8, 0.1)
    table.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
    values = 1000 + values + np.outer(table["drift"], random.normal(0, 5, 144))
    image = nib.Nifti1Image(values.T.reshape(*SHAPE, -1, order="F").astype(np.float32), np.diag([3, 3, 3, 1]))
    image.header.set_zooms((3, 3, 3, 2))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(f"{stem}_desc-preproc_bold.nii.gz")
    return stem


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three subjects in `old`, and one in `new`."""
    root, random = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    for j, (rest,) in enumerate(simulate_rest(LABELS, 1, VOLUMES, noise=1.0).runs):
        folder = root / ("old" if j < 3 else "new")
        write_run(folder, j + 1, "rest", rest.values, random)
        for run in (1, 2):
            order = random.permutation(list("abcd") * 3)
            events = pd.DataFrame({"onset": 16.0 * np.arange(12), "duration": 6.0, "trial_type": order})
            design = make_first_level_design_matrix(2.0 * np.arange(VOLUMES), events)[list("abcd")].to_numpy()
            values = design @ PROFILES[LABELS[j] - 1].T + random.normal(size=(VOLUMES, 144))
            stem = write_run(folder, j + 1, f"faces_run-{run}", values, random)
            events.rename(columns={"trial_type": "kind"}).to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    return root


def run(*words, status=0):
    assert main([*map(str, words), "--quiet"]) == status


def labels_in(folder, subject):
    return np.asarray(nib.load(folder / f"sub-{subject}_dseg.nii.gz").dataobj).ravel("F")


def agreement(fitted, applied):
    """Over an old subject and the new one together, so their labels must mean the same."""
    return adjusted_rand_score(LABELS[[0, 3]].ravel(), np.r_[labels_in(fitted, 1), labels_in(applied, 4)])


def test_rest_is_mapped_and_new_subjects_are_cleaned_alike(study, tmp_path):
    options = ["--task", "rest", "--confound-columns", "drift", "--max-displacement", 0.7, "--seeds", 40]
    run(
        "parcellate",
        study / "old",
        "--features",
        "connectivity",
        *options,
        *QUICK[:-1],
        "--out",
        tmp_path / "fit",
    )
    run("apply", tmp_path / "fit", study / "new", "--out", tmp_path / "new")
    assert agreement(tmp_path / "fit", tmp_path / "new") > 0.95
    assert "Hierarchical" in json.loads((tmp_path / "fit" / "summary.json").read_text())["model"]
    report = (tmp_path / "fit" / "report.html").read_text()
    assert "percent kept" in report
    assert "Of 300 volumes, 285 were used" in report
    kept = pd.read_csv(tmp_path / "new" / "volumes.tsv", sep="\t")
    assert kept[["subject", "kept", "confounds"]].to_numpy().tolist() == [[4, 95, 1]]


def test_task_and_rest_are_fused_and_either_maps_a_new_subject(study, tmp_path):
    options = ["--features", "task", "--task", "faces", "--condition", "kind", "--seeds", 30]
    run("parcellate", study / "old", *options, "--rest", study / "old", *QUICK, "--out", tmp_path / "fit")
    assert [name for name, _ in vz.load(tmp_path / "fit" / "fit.nc").layout.datasets] == ["task", "rest"]
    new = study / "new"
    for name, files in {"task": [new], "rest": ["--rest", new], "both": [new, "--rest", new]}.items():
        run("apply", tmp_path / "fit", *files, "--out", tmp_path / name)
        assert agreement(tmp_path / "fit", tmp_path / name) > 0.9, name


def test_a_parcellation_of_maps_is_applied_to_maps(study, tmp_path):
    files = [tmp_path / f"sub-{j + 1}_maps.nii" for j in range(4)]
    for file, own in zip(files, LABELS, strict=True):
        values = np.tile(PROFILES[own - 1], 2) + np.random.default_rng(0).normal(size=(144, 8))
        nib.Nifti1Image(values.reshape(*SHAPE, -1, order="F"), np.eye(4)).to_filename(file)
    pd.DataFrame({"name": list("abcd") * 2, "half": np.arange(8) // 4}).to_csv(tmp_path / "design.csv")
    design = ["--design", tmp_path / "design.csv"]
    run(
        "parcellate",
        *files[:3],
        *design,
        "--condition",
        "name",
        "--partition",
        "half",
        *QUICK,
        "--out",
        tmp_path / "fit",
    )
    run("apply", tmp_path / "fit" / "fit.nc", files[3], *design, "--out", tmp_path / "new")
    assert agreement(tmp_path / "fit", tmp_path / "new") > 0.95
    run("apply", tmp_path / "fit", files[3], *design, "--out", tmp_path / "fit", "--overwrite", status=2)
    run("apply", tmp_path / "fit", files[3], *design, "--tr", 2, "--out", tmp_path / "other", status=2)


def write_maps(folder, orders):
    """For each subject, two halves of maps with its conditions in its own order, and its design."""
    files, designs = [], []
    for j, order in enumerate(orders):
        rows = ["abcd".index(name) for name in order] * 2
        values = PROFILES[LABELS[j] - 1][:, rows] + np.random.default_rng(j).normal(0, 3, (144, 8))
        files.append(folder / f"sub-{j + 1}_maps.nii")
        nib.Nifti1Image(values.reshape(*SHAPE, -1, order="F"), np.eye(4)).to_filename(files[-1])
        designs += ["--design", folder / f"design{j + 1}.csv"]
        table = pd.DataFrame(
            {"name": list(order) * 2, "condition": list(order) * 2, "run": np.arange(8) // 4}
        )
        table.to_csv(designs[-1], index=False)
    return files, designs


@pytest.mark.parametrize("command", [["parcellate", "-k", 3], ["systems", "--max-systems", 4]])
def test_each_subject_may_have_its_own_design(tmp_path, command):
    files, designs = write_maps(tmp_path, ["abcd", "dcba"])
    run(*command, *files, *designs, "--partition", "run", *QUICK[2:], "--out", tmp_path / "fit")
    conditions = pd.read_table(tmp_path / "fit" / "inventory.tsv")["condition"]
    assert "".join(conditions) == "abcd" * 2 + "dcba" * 2
    run("apply", tmp_path / "fit", *files, *designs, "--out", tmp_path / "new")
    assert (labels_in(tmp_path / "new", 1) == labels_in(tmp_path / "fit", 1)).mean() > 0.9


@pytest.mark.parametrize("options", [[], ["--condition", "name"], ["--kind", "map"]])
def test_an_inventory_gives_apply_the_same_maps_as_its_design(tmp_path, options):
    files, designs = write_maps(tmp_path, ["abcd"] * 2)
    design, table = [*designs[:2], "--partition", "run", *options], tmp_path / "who.tsv"
    run("parcellate", *files, *design, *QUICK, "--plain", "--out", tmp_path / "fit")
    assert main(list(map(str, ["inspect", *files, *design, "--out", table]))) == 0
    found = []
    for name, given in {"a": [*files, *designs[:2]], "b": ["--inventory", table], "c": [table]}.items():
        run("apply", tmp_path / "fit", *given, "--out", tmp_path / name)
        found.append(nib.load(tmp_path / name / "sub-1_probseg.nii.gz").get_fdata())
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-5)


def test_systems_are_applied_to_a_new_subject(study, tmp_path):
    options = ["--task", "faces", "--condition", "kind", "--hrf", "canonical", "--max-systems", 6, *QUICK[2:]]
    run("systems", study / "old", *options, "--out", tmp_path / "fit")
    run("apply", tmp_path / "fit", study / "new", "--out", tmp_path / "new")
    assert agreement(tmp_path / "fit", tmp_path / "new") > 0.9


def test_tfa_is_applied_to_a_new_subject(study, tmp_path):
    run("tfa", study / "old", "--task", "rest", *QUICK, "--max-iter", 5, "--out", tmp_path / "fit")
    run("apply", tmp_path / "fit", study / "new", "--out", tmp_path / "new")
    expected = vz.load(tmp_path / "fit" / "fit.nc").transform(vz.read_images(study / "new", task="rest"))
    weights = pd.read_csv(tmp_path / "new" / "sub-4_weights.tsv", sep="\t")
    assert weights.to_numpy() == pytest.approx(expected["weight"][0].to_numpy(), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--seeds", 10], "--seeds needs --features connectivity"),
        (["--features", "connectivity", "--hrf", "shifted"], "--hrf needs --features task"),
        (["--features", "task", "--keep-global-signal"], "--keep-global-signal needs"),
        (["--features", "task", "--design", "x.tsv"], "--design needs maps"),
        (["--features", "connectivity", "--task", "rest", "--max-displacement", 0.05], "keeps 1 of its 100"),
    ],
)
def test_options_that_cannot_work_give_a_message(study, tmp_path, capsys, options, message):
    run("parcellate", study / "old", *options, *QUICK, "--out", tmp_path / "fit", status=2)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["parcellate", "systems", "inspect x", "apply x"])
def test_a_repeated_option_keeps_all_of_its_files(command):
    arguments = parser().parse_args(f"{command} --events a --confounds b c --events d --confounds e".split())
    assert (arguments.events, arguments.confounds) == (["a", "d"], ["b", "c", "e"])
