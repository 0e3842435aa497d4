"""One study, laid out in many ways, gives the same data or a message, and never other data in silence."""

import random
import warnings

import pytest
from files.layouts import bold, cifti, contents, events, feat, levels, nifti, spm, text
from nibabel import cifti2

import voxelzoo as vz

CONDITIONS = ["face", "house", "tool", "word", "body", "scene", "car", "cat", "dog", "hand", "foot"]


def bids_maps(who, runs, number):
    name = "study/sub-{0}/sub-{0}_task-x_run-{1}_contrast-{2}_stat-{3}_statmap.nii.gz"
    return [
        nifti(name.format(who, number(run), condition, stat), level * (stat == "effect"))
        for run, own in enumerate(runs, 1)
        for condition, level in own.items()
        for stat in ("effect", "t")
    ]


def feat_maps(who, runs, number):
    folders = (f"study/sub-{who}/ses-1/func/run{number(run)}.feat" for run in range(1, len(runs) + 1))
    return [
        file
        for folder, own in zip(folders, runs, strict=True)
        for file in feat(folder, own, settings=number(1) == "1")
    ]


def spm_maps(who, runs, number):
    return spm(f"study/subj{who}/firstlevel", runs)


def hcp_maps(who, runs, number):
    name = "study/{}/MNINonLinear/Results/run{}/betas.dscalar.nii"
    return [
        cifti(name.format(who, number(run)), list(own.values()), cifti2.ScalarAxis(list(own)))
        for run, own in enumerate(runs, 1)
    ]


def flat_maps(who, runs, number):
    return [
        nifti(f"study/S{who}_{condition}_run{number(run)}.nii", level)
        for run, own in enumerate(runs, 1)
        for condition, level in own.items()
    ]


def numbered_maps(who, runs, number):
    """Only the design says what these are."""
    return [
        nifti(f"study/sub-{who}/run{number(run)}/cope{number(CONDITIONS.index(condition) + 1)}.nii", level)
        for run, own in enumerate(runs, 1)
        for condition, level in own.items()
    ]


def told(read):
    """What was read, or None, and whether the user was told anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read(), any(own.category is vz.InputWarning for own in caught)
        except vz.InputError:
            return None, True


def orders(rng, files):
    return {"folder": "study", "sorted": sorted(files), "shuffled": rng.sample(files, len(files))}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lay_out", [bids_maps, feat_maps, spm_maps, hcp_maps, flat_maps, numbered_maps])
def test_maps(lay_out, seed):
    rng, by_design = random.Random(f"{lay_out.__name__} {seed}"), lay_out is numbered_maps
    number = "{:02d}".format if seed % 2 else str
    names, expected, files = CONDITIONS[: 11 if by_design else 3], {}, []
    for person in rng.sample([2, 3, 10, 11], 2):
        runs = [{name: rng.randrange(1, 10**4) for name in rng.sample(names, len(names))} for _ in range(2)]
        files += lay_out(number(person), runs, number)
        expected |= {(person, run, name): own[name] for run, own in enumerate(runs, 1) for name in own}
    rows = "".join(f"{name}\t{run}\n" for run in (1, 2) for name in names)
    options = (
        {"design": text("design.tsv", "condition\trun\n" + rows), "partition": "run"} if by_design else {}
    )

    def plain(maps):
        return {(int(who), int(part[-1]), name): level for (who, part, name), level in contents(maps).items()}

    for order, given in orders(rng, files).items():
        maps, warned = told(lambda given=given: vz.read_maps(given, **options))
        if order == "folder":
            assert not warned
            assert plain(vz.read_maps(vz.inspect(given, **options))) == expected
        assert plain(maps) == expected or (by_design and warned), order


RUNS = {
    "bids": (
        "sub-{0}/func/sub-{0}_task-x_run-{1}_bold.nii.gz",
        "sub-{0}/func/sub-{0}_task-x_run-{1}_events.tsv",
    ),
    "spm": ("swrsub-{0}_task-x_run-{1}_bold.nii", "onsets/sub-{0}_run{1}.tsv"),
    "feat": ("subj{0}/run{1}.feat/filtered_func_data.nii.gz", "subj{0}/run{1}.tsv"),
    "hcp": (
        "{0}/MNINonLinear/Results/tfMRI_X_{2}/tfMRI_X_{2}.nii.gz",
        "{0}/MNINonLinear/Results/tfMRI_X_{2}/EVs.tsv",
    ),
    "flat": ("S{0}_run{1}.nii", "S{0}_run{1}.tsv"),
    "numbers": ("{0}/scan{1}.nii", "{0}/onsets{1}.tsv"),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", RUNS)
def test_runs(layout, seed):
    rng, (image, table) = random.Random(f"{layout} {seed}"), RUNS[layout]
    number = "{:02d}".format if seed % 2 else str
    expected, files, tables = {}, [], []
    for person in rng.sample([2, 3, 10, 11], 3):
        for run, direction in ((2, "LR"), (10, "RL")):
            level, labels = rng.randrange(1, 10**4), (number(person), number(run), direction)
            files.append(bold("study/" + image.format(*labels), level))
            tables.append(events("study/" + table.format(*labels), f"c{level}"))
            expected[person] = sorted([*expected.get(person, []), (level, f"c{level}")])
    for order, given in orders(rng, files).items():
        shuffled = rng.sample(tables, len(tables))
        for source in (
            {"bold_files": given, "events": shuffled},
            {"inventory": vz.inspect(given, events=shuffled)},
        ):
            runs, warned = told(lambda source=source: vz.read_runs(**source))
            assert not warned, order
            assert {int(who): own for who, own in levels(runs).items()} == expected, order
