"""Individual networks from rest: their quality on real runs, and the whole command at the size of the cortex.

`python -m benchmarks.rest SUBJECTS` runs the command alone, for another number of subjects.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis, SeriesAxis
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from benchmarks.harness import DATA, Row, peak_gb, timed
from voxelzoo.cli import main
from voxelzoo.features import connectivity, like, simulate_rest
from voxelzoo.models import HierarchicalVonMisesFisher, Parcellation
from voxelzoo.parcellation import dice, homogeneity, task_inhomogeneity

SPLIT = 598
"""A new subject is mapped from the volumes before this one, and scored on the others."""


def real_scores(volumes: int | None = None, seed: int = 0) -> dict[str, float]:
    """Seven networks from 15 subjects, scored on 15 others. `volumes` shortens all but the scored runs."""
    files = sorted((DATA / "rest").glob("sub-*_rest.npy"))
    names = [file.name.partition("_")[0].removeprefix("sub-") for file in files]

    def runs(subjects: slice, part: slice) -> vz.Runs:
        return vz.Runs([np.load(file)[part] for file in files[subjects]], subjects=names[subjects])

    model = Parcellation.recommended(7, emission=HierarchicalVonMisesFisher())
    fit = vz.fit(model, connectivity(runs(slice(15), slice(volumes))), seed=seed)
    first, second = runs(slice(15, None), slice(volumes or SPLIT)), runs(slice(15, None), slice(SPLIT, None))
    own, again = (fit.transform(like(fit, part))["label"] for part in (first, second))
    group = fit.posterior["atlas"].argmax("parcel") + 1

    held_out = vz.Runs([_without_mean(np.load(file))[SPLIT:] for file in files[15:]], subjects=names[15:])
    order = pd.read_csv(DATA / "rest" / "subjects.tsv", sep="\t", dtype=str)["subject"]
    betas = np.load(DATA / "rest" / "task_betas.npy")
    task = vz.Maps(betas, subjects=order).select(names[15:])
    return {
        "homogeneity": homogeneity(own, held_out).mean(),
        "group's homogeneity": homogeneity(group, held_out).mean(),
        "task inhomogeneity": task_inhomogeneity(own, task).mean(),
        "group's task inhomogeneity": task_inhomogeneity(group, task).mean(),
        **{f"Dice {name}": value for name, value in dice(own, again).mean().items()},
        "weight": fit.model.emission.power,
    }


def _without_mean(values: np.ndarray) -> np.ndarray:
    values = values - values.mean(0, dtype=float)
    mean = values.mean(1, keepdims=True)
    return values - mean @ (mean.T @ values) / (mean.T @ mean)


def _real(volumes: int | None) -> tuple[float, str]:
    seconds, scores = timed(partial(real_scores, volumes))
    return seconds, ", ".join(f"{name} {value:.4g}" for name, value in scores.items())


def _cortex() -> tuple[list[Path], BrainModelAxis, np.ndarray]:
    """The meshes, the vertices outside the medial wall, and where those are."""
    meshes, axes, points = [], [], []
    for side, structure in {"L": "CortexLeft", "R": "CortexRight"}.items():
        (mesh,), (mask,) = ((DATA / "surface").glob(f"*hemi-{side}*{kind}*") for kind in ("surf.gii", "mask"))
        inside = nib.load(mask).agg_data() > 0
        meshes.append(mesh)
        axes.append(BrainModelAxis.from_mask(inside, structure))
        points.append(nib.load(mesh).agg_data("pointset")[inside])
    return meshes, axes[0] + axes[1], np.concatenate(points)


def _networks(points: np.ndarray, n_subjects: int, n_networks: int) -> np.ndarray:
    """Each network wins where its smooth random field is highest. Subjects add fields of their own."""
    random = np.random.default_rng(0)

    def fields() -> np.ndarray:
        waves = np.cos(points @ random.normal(0, 1 / 15, (3, 100)) + random.uniform(0, 2 * np.pi, 100))
        return waves @ random.normal(size=(100, n_networks))

    group = fields()
    return np.array([(group + 0.5 * fields()).argmax(1) + 1 for _ in range(n_subjects)])


def command(n_subjects: int = 10) -> tuple[float, str]:
    """`voxelzoo parcellate` with its defaults, from CIFTI runs to the report."""
    meshes, cortex, points = _cortex()
    labels = _networks(points, n_subjects, 17)
    with tempfile.TemporaryDirectory() as folder:
        files, out = [], Path(folder, "out")
        for j, runs in enumerate(simulate_rest(labels, 2, 300).runs, 1):
            for number, run in enumerate(runs, 1):
                files.append(f"{folder}/sub-{j:02d}_task-rest_run-{number}_bold.dtseries.nii")
                nib.Cifti2Image(run.values, (SeriesAxis(0, run.tr, 300), cortex)).to_filename(files[-1])
        options = ["--features", "connectivity", "--seeds", 1000, "-k", 17, "--out", out, "--mesh", *meshes]
        seconds, status = timed(lambda: main(["parcellate", *files, *map(str, options), "--quiet"]))
        if status:
            raise RuntimeError("The command failed.")
        fit = vz.load(out / "fit.nc")
        group = np.tile(fit.posterior["atlas"].argmax("parcel"), n_subjects)
        own, shared = (
            adjusted_rand_score(labels.ravel(), np.ravel(each)) for each in (fit.posterior["label"], group)
        )
    return seconds, f"ARI {own:.2f}, and {shared:.2f} for the group map"


ROWS = [
    Row("Seven networks from real rest", partial(_real, None), data="rest"),
    Row("Seven networks from real rest of 200 volumes", partial(_real, 200), data="rest"),
    Row("17 networks from the cortex of 10 subjects at rest", command, data="surface"),
]

if __name__ == "__main__":
    took, quality = command(*map(int, sys.argv[1:]))
    print(f"{took:.0f} s, {peak_gb():.2f} GB, {quality}")
