"""Topographic factor analysis beside BrainIAK."""

import numpy as np
from scipy.io import loadmat

import voxelzoo as vz
from benchmarks.harness import DATA, Row, timed
from voxelzoo.models import TFA


def _s0() -> tuple[np.ndarray, np.ndarray, vz.Images]:
    s0 = loadmat(DATA / "tfa" / "s0.mat")
    return s0["data"].T[:150], s0["R"], vz.Images(s0["data"].T[150:], s0["R"])


def regression_r2(sources: np.ndarray, images: vz.Images) -> float:
    """1 − residual over total sum of squares, regressing one subject on `sources` (source, location)."""
    values = images.values[0].astype(np.float64)
    weights = np.linalg.lstsq(sources.T, values.T)[0]
    return float(1 - np.square(values - weights.T @ sources).sum() / np.square(values - values.mean()).sum())


def _our_fit() -> tuple[float, str]:
    train, coordinates, test = _s0()
    seconds, fit = timed(lambda: vz.fit(TFA(10), vz.Images(train, coordinates)), repeats=3)
    return seconds, f"R² {regression_r2(vz.tfa.source_images(fit), test):.3f}"


def _their_fit() -> tuple[float, str]:
    from brainiak.factoranalysis import tfa

    train, coordinates, test = _s0()
    model = tfa.TFA(K=10, max_num_voxel=train.shape[1] // 2, max_num_tr=len(train) // 2)
    seconds, _ = timed(lambda: model.fit(train.T, coordinates.astype(float)))
    return seconds, f"R² {regression_r2(model.F_.T, test):.3f}"


ROWS = [Row("TFA fit on s0", _our_fit, "BrainIAK", _their_fit, "50", peer="brainiak", data="tfa")]
