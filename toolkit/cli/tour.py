"""The demo: simulate a study for each family, write it as files, and fit those through the command line."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.datasets import load_mni152_gm_mask
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from voxelzoo.files.grids import VolumeGrid
from voxelzoo.files.output import filling, reserved
from voxelzoo.files.spaces import Space
from voxelzoo.files.stages import stage, timed
from voxelzoo.files.tables import write_table
from voxelzoo.fitting.simulation import simulate
from voxelzoo.models import TFA, FunctionalSystems, Parcellation
from voxelzoo.models.checks import require_count
from voxelzoo.results import Fit


class Study(NamedTuple):
    """A simulated study on disk: the options that fit it, and a verdict on that fit against the truth."""

    options: list[str]
    verdict: Callable[[Fit], str]


def run_demo(folder: Path, seed: int, overwrite: bool, parse: Callable[[list[str]], Namespace]) -> None:
    """Write the studies under `folder`/data, and each family's results beside that."""
    require_count("seed", seed, minimum=0)
    studies = {"parcellate": _parcellation_study, "systems": _systems_study, "tfa": _tfa_study}
    with ExitStack() as stack:
        stack.enter_context(timed(show=sys.stderr.isatty()))
        for command in studies:
            stack.enter_context(reserved(folder / command, overwrite))
        grey_matter = Space.of_mask(load_mni152_gm_mask(resolution=6))
        for command, write_study in studies.items():
            inputs, out = folder / "data" / command, folder / command
            with stage("simulating"), filling(inputs, {}, overwrite=True) as scratch:
                study = write_study(scratch, grey_matter, seed)
                files = sorted(str(inputs / path.name) for path in scratch.glob("*.nii.gz"))
            own = [str(inputs / word) if word.endswith(".tsv") else word for word in study.options]
            options = [*own, "--seed", str(seed), "--out", str(out)]
            print(
                f"$ voxelzoo {command} {shlex.quote(str(inputs))}/*.nii.gz {shlex.join(options)}", flush=True
            )
            arguments = parse([command, *files, *options, "--quiet", *["--overwrite"] * overwrite])
            with stage("fitting"):
                verdict = study.verdict(arguments.run(arguments))
            print(f"  {verdict}\n  Report: {out / 'report.html'}\n", flush=True)


def _parcellation_study(folder: Path, space: Space, seed: int) -> Study:
    maps, truth = simulate(Parcellation(8), seed=seed, subjects=5, locations=space, conditions=16, noise=1.5)
    for subject, values in zip(maps.subjects, maps.values, strict=True):
        _write_image(folder / f"sub-{subject}_maps.nii.gz", space, values)
    design = {"condition": np.array(maps.conditions)[maps.matrix.argmax(1)], "run": maps.partition}
    write_table(folder / "design.tsv", pd.DataFrame(design))

    def verdict(fit: Fit) -> str:
        agreement = adjusted_rand_score(
            truth["label"].to_numpy().ravel(), fit.posterior["label"].to_numpy().ravel()
        )
        return f"8 planted parcels in 5 subjects: adjusted Rand index {agreement:.2f}"

    return Study(["-k", "8", "--design", "design.tsv", "--partition", "run"], verdict)


def _systems_study(folder: Path, brain: Space, seed: int) -> Study:
    assert brain.coordinates is not None
    _, front, up = brain.coordinates.T
    space = Space(brain.grid, brain.index[(front < -60) & (up > -15) & (up < 25)])  # the back of the brain
    _, regions = simulate(Parcellation(5), seed=seed, subjects=3, locations=space)
    given = {f"system_{j}": labels - 1 for j, labels in enumerate(regions["label"].to_numpy())}
    model = FunctionalSystems(profile_prior=(0.3, 0.3))
    runs, truth = simulate(
        model, seed=seed, given=given, subjects=3, locations=space, systems=5, conditions=16
    )
    for subject, own in zip(runs.subjects, runs.runs, strict=True):
        for number, run in enumerate(own, 1):
            stem = f"sub-{subject}_task-demo_run-{number}"
            _write_image(folder / f"{stem}_bold.nii.gz", space, 1000 + 10 * run.values, run.tr)
            write_table(folder / f"{stem}_events.tsv", run.events.rename(columns={"condition": "trial_type"}))

    def verdict(fit: Fit) -> str:
        labels = fit.posterior["label"].to_numpy()
        agreement = adjusted_rand_score(truth["label"].to_numpy()[labels > 0], labels[labels > 0])
        found = (np.bincount(labels[labels > 0]) > 0.01 * (labels > 0).sum()).sum()
        return f"5 planted systems in 3 subjects: found {found}, adjusted Rand index {agreement:.2f}"

    return Study([], verdict)


def _tfa_study(folder: Path, space: Space, seed: int) -> Study:
    images, truth = simulate(TFA(12), seed=seed, given={"log_width": 5.8}, images=120, locations=space)
    _write_image(folder / "sub-01_task-rest_bold.nii.gz", space, 1000 + 10 * images.values[0], 2.0)

    def verdict(fit: Fit) -> str:
        distance = cdist(truth["centre"], fit.posterior["centre"])
        error = distance[linear_sum_assignment(distance)]
        found, typical = (error < 2).sum(), np.median(error)
        return f"12 planted sources: {found} found within 2 mm, median error {typical:.2f} mm"

    return Study(["-k", "12"], verdict)


def _write_image(path: Path, space: Space, values: np.ndarray, tr: float | None = None) -> None:
    assert isinstance(space.grid, VolumeGrid)
    image = space.grid.volume(space.fill(values.astype(np.float32)))
    image.set_sform(image.affine, "mni")
    if tr is not None:
        image.header.set_zooms((*image.header.get_zooms()[:3], tr))
        image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
