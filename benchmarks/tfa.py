"""The speed of topographic factor analysis: beside BrainIAK, beside SVI, and as the data grows."""

from functools import partial

import numpy as np
from scipy.io import loadmat

import voxelzoo as vz
from benchmarks import tfa_accuracy
from benchmarks.harness import DATA, Row, timed
from benchmarks.races import against_svi
from voxelzoo.models import TFA

RATES = (0.05, 0.1, 0.2, 0.4)


def _s0() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    s0 = loadmat(DATA / "tfa" / "s0.mat")
    return s0["data"].T[:150], s0["data"].T[150:], s0["R"]


def _regression_r2(sources: np.ndarray, images: np.ndarray) -> str:
    residual = images - np.linalg.lstsq(sources.T, images.T)[0].T @ sources
    return f"R² {1 - np.square(residual).mean() / images.var():.3f}"


def _our_fit() -> tuple[float, str]:
    train, test, coordinates = _s0()
    seconds, fit = timed(lambda: vz.fit(TFA(10), vz.Images(train, coordinates)), repeats=5)
    return seconds, _regression_r2(vz.tfa.source_images(fit), test)


def _their_fit() -> tuple[float, str]:
    from brainiak.factoranalysis import tfa

    train, test, coordinates = _s0()
    model = tfa.TFA(K=10, max_num_voxel=train.shape[1] // 2, max_num_tr=len(train) // 2)
    seconds, _ = timed(lambda: model.fit(train.T, coordinates.astype(float)))
    return seconds, _regression_r2(model.F_.T, test)


def _real() -> tuple[TFA, vz.Images]:
    train, _, coordinates = _s0()
    return TFA(10), vz.Images(train, coordinates)


def _planted(subjects: int, images: int, locations: int) -> tuple[TFA, vz.Images]:
    return TFA(8), vz.simulate(TFA(8), subjects=subjects, images=images, locations=locations)[0]


def _iteration(subjects: int, locations: int) -> tuple[float, str]:
    images = vz.simulate(TFA(20), subjects=subjects, images=100, locations=locations)[0]
    fit = vz.fit(TFA(20), images, relocate=False, max_iter=5, tol=0)
    return fit.trace["seconds"].diff().median(), ""


def _growth(what: str, subjects: int, locations: int) -> Row:
    larger = partial(_iteration, subjects, locations)
    name = f"TFA iteration, 2 subjects of 4,000 locations, and more {what}"
    return Row(name, partial(_iteration, 2, 4000), f"ten times the {what}", larger, rounds=5)


ROWS = [
    Row("TFA fit on s0", _our_fit, "BrainIAK", _their_fit, peer="brainiak", data="tfa"),
    against_svi("TFA of s0", _real, RATES, "tfa"),
    against_svi("TFA of one planted subject", partial(_planted, 1, 100, 2744), RATES),
    against_svi("TFA of three planted subjects", partial(_planted, 3, 60, 1000), RATES),
    _growth("subjects", 20, 4000),
    _growth("locations", 2, 40_000),
    *tfa_accuracy.ROWS,
]
