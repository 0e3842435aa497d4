"""Small files in the forms that first-level programs and people leave them."""

from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import cifti2
from scipy.io import savemat

SHAPE = (4, 3, 2)
PATTERN = np.random.default_rng(0).uniform(0.1, 0.4, (*SHAPE, 200)).astype(np.float32)
BRAIN = cifti2.BrainModelAxis.from_mask(np.ones(SHAPE, bool), "thalamus_left", np.eye(4))


def place(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return str(path)


def nifti(path, level=1, tr=None):
    """A map whose values round down to `level`, or a volume for each of several levels."""
    values = PATTERN[..., np.asarray(level) % 200] + np.float32(level)
    image = nib.Nifti1Image(values, np.eye(4))
    if tr:
        image.header.set_zooms((1, 1, 1, tr))
        image.header.set_xyzt_units("mm", "sec")
    nib.save(image, place(path))
    return str(path)


def bold(path, level=1):
    return nifti(path, level + np.arange(20) % 2, tr=2)


def cifti(path, levels, rows):
    values = (PATTERN[..., np.asarray(levels) % 200] + np.float32(levels)).reshape(-1, len(levels)).T
    cifti2.Cifti2Image(values, (rows, BRAIN)).to_filename(place(path))
    return str(path)


def text(path, content):
    Path(place(path)).write_text(content)
    return str(path)


def events(path, condition="a"):
    return text(path, f"onset\tduration\ttrial_type\n4\t2\t{condition}\n")


def spm(folder, runs):
    """`runs` has each run's levels by condition. Derivatives, motion and constants have the level 0."""
    columns = []
    for run, levels in enumerate(runs, 1):
        for name, level in levels.items():
            columns += [(f"Sn({run}) {name}*bf(1)", level), (f"Sn({run}) {name}*bf(2)", 0)]
        columns += [(f"Sn({run}) {name}xRT^1*bf(1)", 0), (f"Sn({run}) R1", 0)]
    columns += [(f"Sn({run + 1}) constant", 0) for run in range(len(runs))]
    model = {
        "xX": {"name": np.array([name for name, _ in columns], object)},
        "xBF": {"name": "hrf (with time derivative)"},
        "xCon": {"name": "all"},
    }
    savemat(place(f"{folder}/SPM.mat"), {"SPM": model})
    others = [
        nifti(f"{folder}/{name}.nii", int(name == "mask"))
        for name in ("con_0001", "spmT_0001", "ResMS", "mask")
    ]
    return others + [nifti(f"{folder}/beta_{n:04d}.nii", level) for n, (_, level) in enumerate(columns, 1)]


def feat(folder, levels, settings=False):
    """A contrast for each condition, and one of all. With `settings`, a design.fsf with derivatives."""
    weights = np.vstack([np.eye(2 * len(levels))[::2], np.tile([1, 0], len(levels))])
    titles = "".join(f"/ContrastName{n}\t{name} \n" for n, name in enumerate([*levels, "all"], 1))
    text(f"{folder}/design.con", titles + "\n/Matrix\n" + "\n".join(" ".join(map(str, w)) for w in weights))
    if settings:
        lines = [
            f'set fmri(evtitle{n}) "{name}"\nset fmri(deriv_yn{n}) 1' for n, name in enumerate(levels, 1)
        ]
        text(f"{folder}/design.fsf", "\n".join(lines))
    files = [
        nifti(f"{folder}/{name}.nii.gz", int(name == "mask"))
        for name in ("mask", "mean_func", "stats/varcope1", "stats/zstat1")
    ]
    for n, level in enumerate([*levels.values(), 0], 1):
        files.append(nifti(f"{folder}/stats/cope{n}.nii.gz", level))
        files += [
            nifti(f"{folder}/stats/pe{2 * n - 1}.nii.gz", level),
            nifti(f"{folder}/stats/pe{2 * n}.nii.gz", 0),
        ]
    return files


def contents(maps):
    """The level of each map, by subject, partition and condition."""
    names = [maps.conditions[column] for column in maps.matrix.argmax(1)]
    return {
        (subject, str(part), name): int(np.nanmean(row))
        for subject, values in zip(maps.subjects, maps.values, strict=True)
        for part, name, row in zip(maps.partition, names, values, strict=True)
        if np.isfinite(row).any()
    }


def levels(runs):
    """The level and first condition of each run, by subject."""
    return {
        subject: sorted((int(run.values[0, 0]), *run.events["condition"][:1]) for run in own)
        for subject, own in zip(runs.subjects, runs.runs, strict=True)
    }
