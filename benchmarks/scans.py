"""One made-up subject as fMRIPrep writes it: `python -m benchmarks.scans FOLDER MM RUNS VOLUMES`.

Runs are gzipped float32 on the MNI grid, and 0 outside the brain. Sixty blobs fluctuate, and half of them
also respond to the conditions with one of five profiles.
"""

import gzip
import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.datasets import load_mni152_brain_mask
from nilearn.glm.first_level import make_first_level_design_matrix

TR, N_CONDITIONS, N_BLOBS, N_SYSTEMS = 2.0, 8, 60, 5
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def write_scans(folder: Path, millimetres: int, n_runs: int, n_volumes: int) -> None:
    """Write the folders `fmriprep` and `raw`, which has the events."""
    random, mask = np.random.default_rng(0), load_mni152_brain_mask(resolution=millimetres)
    inside = np.asarray(mask.dataobj) > 0
    points = nib.affines.apply_affine(mask.affine, np.argwhere(inside))
    blobs = np.float32(
        [np.exp(-((points - own) ** 2).sum(1) / 100) for own in random.choice(points, N_BLOBS)]
    )
    profiles = random.permuted(np.tile(np.arange(N_CONDITIONS) < 3, (N_SYSTEMS, 1)), axis=1)
    tuning = profiles[np.arange(N_BLOBS) % N_SYSTEMS].T * (np.arange(N_BLOBS) < N_BLOBS / 2)
    raw, derived = (folder / name / "sub-01" / "func" for name in ("raw", "fmriprep"))
    for path in (raw, derived):
        path.mkdir(parents=True)
    for run in range(1, n_runs + 1):
        stem = f"sub-01_task-blocks_run-{run}"
        spatial = f"{stem}_space-MNI152NLin2009cAsym_res-{millimetres}"
        events, regressors = _design(random, n_volumes)
        events.to_csv(raw / f"{stem}_events.tsv", sep="\t", index=False)
        motion = pd.DataFrame(random.normal(0, 1e-3, (n_volumes, 6)).cumsum(0), columns=MOTION)
        motion.to_csv(derived / f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        nib.save(mask, derived / f"{spatial}_desc-brain_mask.nii.gz")
        (derived / f"{spatial}_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
        weights = np.float32(3 * regressors @ tuning + random.normal(0, 0.7, (n_volumes, N_BLOBS)))
        _write_run(derived / f"{spatial}_desc-preproc_bold.nii.gz", mask, weights, blobs, random)


def _design(random: np.random.Generator, n_volumes: int) -> tuple[pd.DataFrame, np.ndarray]:
    onsets, names = np.arange(10, n_volumes * TR - 20, 12), [f"c{n + 1}" for n in range(N_CONDITIONS)]
    shown = random.permutation(np.resize(names, len(onsets)))
    events = pd.DataFrame({"onset": onsets, "duration": 6, "trial_type": shown})
    return events, make_first_level_design_matrix(np.arange(n_volumes) * TR, events, "spm")[names].to_numpy()


def _write_run(
    path: Path, mask: nib.Nifti1Image, weights: np.ndarray, blobs: np.ndarray, random: np.random.Generator
) -> None:
    """A volume at a time, at nibabel's level of compression. The noise is 1% of the baseline, and AR(1)."""
    volume, inside = np.zeros(mask.shape, np.float32, order="F"), np.asarray(mask.dataobj) > 0
    header = nib.Nifti1Image(volume, mask.affine).header
    header.set_data_shape((*mask.shape, len(weights)))
    header.set_zooms((*mask.header.get_zooms(), TR))
    header.set_xyzt_units("mm", "sec")
    noise = np.zeros(blobs.shape[1], np.float32)
    with gzip.open(path, "wb", compresslevel=1) as file:
        header.write_to(file)
        for weight in weights:
            noise = 0.3 * noise + random.standard_normal(len(noise), np.float32)
            volume[inside] = 1000 + 10 * (weight @ blobs + noise)
            file.write(volume.tobytes("F"))


if __name__ == "__main__":
    write_scans(Path(sys.argv[1]), *map(int, sys.argv[2:]))
