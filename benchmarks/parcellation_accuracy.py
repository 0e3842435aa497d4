"""How well parcellations recover planted truth, and predict real maps."""

from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq

import voxelzoo as vz
from benchmarks.harness import DATA, Row, timed
from voxelzoo.models import (
    RBM,
    ConvolutionalRBM,
    Gaussian,
    GaussianExponential,
    GaussianGamma,
    Independent,
    Parcellation,
    Potts,
)
from voxelzoo.parcellation import compare_labels, held_out_error

SEEDS = range(3)


def mdtb() -> vz.Maps:
    """The Multi-Domain Task Battery."""
    folder = DATA / "mdtb"
    return vz.read_maps(sorted(folder.glob("*.nii")), folder / "info-CondHalf.tsv", "cond_name", "half")


def halves() -> tuple[vz.Maps, vz.Maps]:
    """Its two halves."""
    maps = mdtb()
    return maps.select(partitions=[1]), maps.select(partitions=[2])


def _ari(model: Parcellation, maps: vz.Maps, truth: xr.Dataset) -> float:
    return compare_labels(vz.fit(model, maps).posterior["label"], truth["label"])["ari"]


def _smooth(seed: int, noise: float) -> tuple[vz.Maps, xr.Dataset]:
    """Six subjects whose five parcels are the peaks of smooth fields, half shared and half their own."""
    fields = gaussian_filter(
        np.random.default_rng(seed).normal(size=(7, 5, 30, 30)), (0, 0, 3, 3), mode="wrap"
    )
    given = {f"label_{j}": (fields[6] + fields[j]).argmax(0).ravel() for j in range(6)}
    return vz.simulate(
        Parcellation(5, emission=Gaussian()), seed=seed, given=given, locations=(30, 30), noise=noise
    )


def _gains() -> str:
    models = {
        "independent": Parcellation(5),
        **{kind.__name__: Parcellation(5, kind()) for kind in (Potts, ConvolutionalRBM, RBM)},
        "Potts(smoothing=2)": Parcellation(5, Potts(smoothing=2)),
        **{
            kind.__name__: Parcellation(5, emission=kind())
            for kind in (Gaussian, GaussianExponential, GaussianGamma)
        },
    }
    studies = []
    for seed in range(10, 15):
        noise = brentq(lambda n, s=seed: _ari(Parcellation(5), *_smooth(s, n)) - 0.55, 1.5, 4, xtol=0.02)
        studies.append(_smooth(seed, noise))
    scores = {name: [_ari(model, *study) for study in studies] for name, model in models.items()}
    return "ARI " + ", ".join(
        f"{name} {np.mean(own):.2f} (least {min(own):.2f})" for name, own in scores.items()
    )


def _fusion() -> str:
    """Each data set confuses two pairs of the four parcels."""
    profile = np.random.default_rng(0).normal(size=(4, 8))
    emissions = [Gaussian().replace(profile=profile[rows]) for rows in ([0, 0, 1, 1], [2, 3, 2, 3])]
    data, truth = vz.simulate(Parcellation(4, emission=emissions), noise=1.5)
    each = {"first": data.datasets["1"], "second": data.datasets["2"], "fused": data}
    return "ARI " + ", ".join(f"{name} {_ari(Parcellation(4), own, truth):.2f}" for name, own in each.items())


def _potts() -> str:
    train, test = halves()
    errors = {
        kind.__name__: median(
            held_out_error(vz.fit(Parcellation(10, kind()), train, seed=seed).posterior["label"], train, test)
            for seed in SEEDS
        )
        for kind in (Independent, Potts)
    }
    return "held-out error " + ", ".join(f"{name} {error:.4f}" for name, error in errors.items())


def _individual() -> str:
    train, test = halves()
    atlas = vz.read_atlas(next((DATA / "atlas").glob("*.nii.gz")))
    fit = vz.fit(Parcellation(32, atlas), train)
    flat = Independent(shared=True, frozen=True).start(train.spaces[0].n_locations, 32)
    labels = {
        "atlas and data": fit.posterior["label"],
        "atlas alone": fit.posterior["atlas"].argmax("parcel"),
        "data alone": vz.fit(
            Parcellation(32, flat, fit.model.emission.replace(frozen=True)), train
        ).posterior["label"],
        "a new atlas from the data": vz.fit(Parcellation(32), train).posterior["label"],
    }
    return "held-out error " + ", ".join(
        f"{n} {held_out_error(own, train, test):.4f}" for n, own in labels.items()
    )


def _row(name: str, study: Callable[[], str], data: str | None = None) -> Row:
    return Row(name, partial(timed, study), data=data)


ROWS = [
    _row("Smooth planted parcels", _gains),
    _row("Fusion of two planted data sets", _fusion),
    _row("Potts on MDTB", _potts, "mdtb"),
    _row("Individual maps on MDTB", _individual, "atlas"),
]
