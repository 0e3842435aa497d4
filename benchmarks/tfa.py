"""The speed of topographic factor analysis: beside BrainIAK, beside SVI, and as the data grows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.io import loadmat

import voxelzoo as vz
from benchmarks import tfa_accuracy
from benchmarks.harness import DATA, Row, timed
from voxelzoo.models import TFA

Problem = Callable[[], tuple[TFA, vz.Images]]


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


def _race(problem: Problem, method: str) -> tuple[float, str]:
    """The seconds until the ELBO is within 0.1% of the closed-form fit's. SVI gets the best of four rates."""
    model, images = problem()
    vz.fit(model, images, method, max_iter=2)  # imports are not part of the race
    best = vz.fit(model, images)
    goal, fits = best.elbo - 1e-3 * abs(best.elbo), {"": best}
    if method == "svi":
        rates = (0.05, 0.1, 0.2, 0.4)
        fits = {f", rate {rate}": vz.fit(model, images, method, learning_rate=rate) for rate in rates}
    arrivals = {name: fit.trace["seconds"][fit.trace["elbo"] >= goal].min() for name, fit in fits.items()}
    if reached := {name: seconds for name, seconds in arrivals.items() if np.isfinite(seconds)}:
        name = min(reached, key=reached.__getitem__)
        return reached[name], f"ELBO {fits[name].elbo:,.0f}{name}"
    name = max(fits, key=lambda name: fits[name].elbo)
    return fits[name].trace["seconds"].iloc[-1], f"never gets there: ELBO {fits[name].elbo:,.0f}{name}"


def _iteration(subjects: int, locations: int) -> tuple[float, str]:
    images = vz.simulate(TFA(20), subjects=subjects, images=100, locations=locations)[0]
    fit = vz.fit(TFA(20), images, relocate=False, max_iter=5, tol=0)
    return fit.trace["seconds"].diff().median(), ""


def _growth(what: str, subjects: int, locations: int) -> Row:
    larger = partial(_iteration, subjects, locations)
    name = f"TFA iteration, 2 subjects of 4,000 locations, and more {what}"
    return Row(name, partial(_iteration, 2, 4000), f"ten times the {what}", larger, "at most 12")


def _against_svi(name: str, problem: Problem, data: str | None = None) -> Row:
    ours, theirs = (partial(_race, problem, method) for method in ("closed-form", "svi"))
    return Row(f"TFA to within 0.1% of the best ELBO, {name}", ours, "tuned SVI", theirs, "30", data=data)


ROWS = [
    Row("TFA fit on s0", _our_fit, "BrainIAK", _their_fit, "50", peer="brainiak", data="tfa"),
    _against_svi("s0", _real, "tfa"),
    _against_svi("one planted subject", partial(_planted, 1, 100, 2744)),
    _against_svi("three planted subjects", partial(_planted, 3, 60, 1000)),
    _growth("subjects", 20, 4000),
    _growth("locations", 2, 40_000),
    *tfa_accuracy.ROWS,
]
