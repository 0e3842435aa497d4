"""Whether the recommended parcellation replicates, is calibrated, and finds the number of parcels."""

from functools import partial

import numpy as np
import xarray as xr

import voxelzoo as vz
from benchmarks.harness import Row, timed
from benchmarks.parcellation_accuracy import SEEDS, halves
from voxelzoo.models import Gaussian, Parcellation
from voxelzoo.parcellation import calibration_error, compare_labels, held_out_error

NOISES = {
    "white": {},
    "smooth, with each run's patterns": {"fwhm": 2.5, "noise_patterns": 3},
    "smooth, with the study's patterns": {"fwhm": 2.5, "noise_patterns": 3, "patterns_by": "study"},
}
MODELS = {"plain": Parcellation, "recommended": Parcellation.recommended}


def _planted(seed: int, options: dict) -> tuple[vz.Maps, xr.Dataset]:
    return vz.simulate(
        Parcellation(5, emission=Gaussian()), seed=seed, locations=(30, 30), noise=2.5, **options
    )


def _replication(model: Parcellation, seed: int) -> tuple[float, ...]:
    first, second = halves()
    fit = vz.fit(model, first, seed=seed)
    label, separate = fit.posterior["label"].to_numpy(), vz.fit(model, second, seed=seed).posterior["label"]
    return (
        held_out_error(label, first, second),
        1 - compare_labels(separate, label)["absolute_error"] / 2,
        fit.posterior["membership"].to_numpy().max(2).mean(),
        (fit.transform(second)["label"].to_numpy() == label).mean(),
    )


def _mdtb(n_parcels: int) -> str:
    words = "{}: error {:.4f}, separate fits agree {:.2f}, top probability {:.2f}, transform agrees {:.2f}"
    return "; ".join(
        words.format(name, *np.median([_replication(make(n_parcels), seed) for seed in SEEDS], axis=0))
        for name, make in MODELS.items()
    )


def _calibration(options: dict) -> str:
    found = []
    for name, make in MODELS.items():
        scores = []
        for maps, truth in (_planted(seed, options) for seed in range(20, 25)):
            pair = vz.fit(make(5), maps).posterior["membership"], truth["label"]
            scores.append((compare_labels(*pair)["ari"], calibration_error(*pair)))
        (ari, error), most = np.mean(scores, axis=0), np.max(scores, axis=0)[1]
        found.append(f"{name}: ARI {ari:.2f}, calibration error {error:.3f} (most {most:.3f})")
    return "; ".join(found)


def _number(options: dict) -> str:
    model = Parcellation.recommended([3, 4, 5, 6, 10, 20])
    return (
        f"5 planted, {[vz.fit(model, _planted(seed, options)[0]).model.n_parcels for seed in range(20, 25)]}"
    )


ROWS = [
    Row("Ten parcels on MDTB", partial(timed, partial(_mdtb, 10)), data="mdtb"),
    Row("32 parcels on MDTB", partial(timed, partial(_mdtb, 32)), data="mdtb"),
    *(
        Row(f"{what}; the noise is {name}", partial(timed, partial(study, options)))
        for what, study in (("Calibration", _calibration), ("Choice of K", _number))
        for name, options in NOISES.items()
    ),
]
