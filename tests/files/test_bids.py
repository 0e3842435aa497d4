import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import voxelzoo as vz
from voxelzoo.cli import main

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


@pytest.fixture
def study(volumes, save):
    """A raw data set with two tasks, and fMRIPrep's output for it in two spaces."""
    rng = np.random.default_rng(1)
    for subject, session in (("01", "a"), ("01", "b"), ("02", "a")):
        inside, stem = f"sub-{subject}/ses-{session}/func", f"sub-{subject}_ses-{session}"
        raw, derived = Path("raw", inside), Path("raw/derivatives/fmriprep", inside)
        raw.mkdir(parents=True), derived.mkdir(parents=True)
        for task in ("look", "rest"):
            run = f"{stem}_task-{task}_run-1"
            save(raw / f"{run}_bold.nii.gz", volumes, tr=0)
            table = pd.DataFrame(
                rng.normal(size=(30, 8)), columns=[*MOTION, "framewise_displacement", "dvars"]
            )
            table.to_csv(derived / f"{run}_desc-confounds_timeseries.tsv", sep="\t", index=False)
            for space, size in (("T1w", 20), ("MNI152NLin2009cAsym_res-2", 40 + 5 * (session == "b"))):
                save(derived / f"{run}_space-{space}_desc-preproc_bold.nii.gz", volumes, tr=0)
                mask = 1.0 * (np.arange(60) < size).reshape(5, 4, 3)
                save(derived / f"{run}_space-{space}_desc-brain_mask.nii.gz", mask)
    events = "onset\tduration\ttrial_type\n{}\t2\tface\n30\t2\thouse\n"
    Path("raw/task-look_events.tsv").write_text(events.format(4))
    Path("raw/sub-02/ses-a/func/sub-02_ses-a_task-look_run-01_events.tsv").write_text(events.format(8))
    Path("raw/task-look_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    Path("raw/task-rest_bold.json").write_text(json.dumps({"RepetitionTime": 9}))
    Path("raw/sub-02/sub-02_task-look_bold.json").write_text(json.dumps({"RepetitionTime": 1.5}))


def assert_complete(runs):
    flat = [run for own in runs.runs for run in own]
    assert runs.subjects == ["01", "02"]
    assert [(run.session, run.tr, run.events["onset"][0]) for run in flat] == [
        ("a", 2, 4),
        ("b", 2, 4),
        ("a", 1.5, 8),
    ]
    assert [run.confounds.shape for run in flat] == [(30, 6)] * 3
    assert [space.n_locations for space in runs.spaces] == [40, 40]


@pytest.mark.parametrize("folder", ["raw", "raw/derivatives/fmriprep"])
def test_a_folder_brings_masks_sidecars_events_and_confounds(study, folder):
    assert_complete(vz.read_runs(folder, task="look", space="MNI152NLin2009cAsym"))


def test_derivatives_elsewhere_link_to_the_raw_folder(study):
    Path("raw/derivatives/fmriprep").rename("prep")
    options = {"task": "look", "space": "MNI152NLin2009cAsym:res-2"}
    with pytest.raises(vz.InputError, match=r"no events.*--events"):
        vz.read_runs("prep", **options)
    assert_complete(vz.read_runs("prep", "raw", **options))
    Path("prep/dataset_description.json").write_text(json.dumps({"DatasetLinks": {"raw": "../raw"}}))
    assert_complete(vz.read_runs("prep", **options))


def test_slice_timing_moves_the_clock(study):
    Path("raw/derivatives/fmriprep/task-look_bold.json").write_text(json.dumps({"StartTime": 1}))
    assert vz.read_runs("raw", task="look", space="T1w").runs[0][0].events["onset"].tolist() == [3, 29]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "several tasks.*--task: look, rest"),
        ({"task": "walk"}, "no task 'walk'"),
        ({"task": "look"}, "--space: MNI152NLin2009cAsym:res-2, T1w"),
    ],
)
def test_an_ambiguous_folder_lists_the_choices(study, options, message):
    with pytest.raises(vz.InputError, match=message):
        vz.read_images("raw", **options)


def test_the_command_line_says_what_it_found(study, capsys, monkeypatch):
    monkeypatch.setattr(vz.Fit, "figures", lambda fit: {})
    command = "systems raw --task look --space T1w --f-test 1 --max-systems 3 --max-iter 2 --restarts 1"
    assert main(command.split()) == 0

    def motion(subject):
        tables = Path("raw/derivatives/fmriprep", subject).rglob("*task-look*confounds*.tsv")
        moved = np.concatenate([pd.read_csv(own, sep="\t")["framewise_displacement"][1:] for own in tables])
        return f"{moved.mean():.2f} {100 * (moved > 0.5).mean():.1f}"

    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()][1:5] == [
        "subject sessions runs volumes TR events confounds mean FD (mm) volumes over 0.5 mm (%) "
        "locations kept dropped",
        f"01 2 2 60 2 4 6 {motion('sub-01')} 20 40",
        f"02 1 1 30 1.5 2 6 {motion('sub-02')} 20 40",
        "2 conditions: face, house",
    ]
