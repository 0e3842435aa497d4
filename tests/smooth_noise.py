"""Planted studies whose noise is smooth and autocorrelated, and how often intervals cover their truth."""

import dataclasses

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

import voxelzoo as vz
from voxelzoo.models import TFA, EstimatedHRF, FixedDesign, FunctionalSystems, Parcellation
from voxelzoo.results.intervals import interval

FWHM, AUTOCORRELATION = 2.5, 0.4


def noise(rng, n_times, shape):
    """(time, location), with an SD of 1."""
    smooth = gaussian_filter(
        rng.normal(size=(n_times, *shape)), [0] + [FWHM / 2.355] * len(shape), mode="wrap"
    )
    values = lfilter([1], [1, -AUTOCORRELATION], smooth.reshape(n_times, -1), axis=0)
    return (values / values.std()).astype(np.float32)


def noisy_maps(maps, rng, shape, sd):
    values = [own + sd * noise(rng, len(own), shape) for own in maps.raw]
    names = np.array(maps.conditions)[maps.matrix.argmax(1)]
    return vz.Maps(values, condition=names, partition=maps.partition, space=maps.spaces[0])


def sources(seed, subjects=1):
    rng = np.random.default_rng(seed)
    clean, truth = vz.simulate(TFA(4), subjects=subjects, images=100, locations=1000, noise=1e-3, seed=seed)
    values = [own + 0.5 * noise(rng, len(own), (10, 10, 10)) for own in clean.values]
    return TFA(4), vz.Images(values, space=clean.spaces), truth


def parcels(seed, subjects=8):
    clean, truth = vz.simulate(Parcellation(4), subjects=subjects, locations=(20, 20), noise=1e-2, seed=seed)
    return Parcellation(4), noisy_maps(clean, np.random.default_rng(seed), (20, 20), 0.45), truth


def systems_of_maps(seed, subjects=8):
    model = FunctionalSystems(signal=FixedDesign())
    sizes = {"subjects": subjects, "locations": 400, "systems": 4, "runs": 4}
    clean, truth = vz.simulate(model, **sizes, noise=1e-2, seed=seed)
    return model, noisy_maps(clean, np.random.default_rng(seed), (20, 20), 0.5), truth


def systems_of_runs(seed, subjects=4, recommended=False):
    """The plain prior's HRFs are jagged. The recommended model reports smooth ones, so it is given such."""
    rng, sizes = np.random.default_rng(seed), {"subjects": subjects, "locations": 256, "systems": 3}
    given = {f"hrf_{j}": EstimatedHRF().canonical(rng.normal()) for j in range(subjects * recommended)}
    runs, truth = vz.simulate(FunctionalSystems(), given=given, **sizes, noise=1e-2, seed=seed)
    runs.runs = [
        [
            dataclasses.replace(run, read=(run.values + 0.5 * noise(rng, run.n_volumes, (16, 16))).copy)
            for run in own
        ]
        for own in runs.runs
    ]
    return FunctionalSystems.recommended() if recommended else FunctionalSystems(), runs, truth


def planted_values(fit, truth, name):
    """The truth under the labels of the fit that match it."""
    label = next((dim for dim in ("source", "parcel", "system") if dim in truth[name].dims), None)
    if label is None:
        return truth[name]
    key = "centre" if label == "source" else "profile"
    distance = np.square(truth[key].to_numpy()[:, None] - fit.posterior[key].to_numpy()).sum(-1)
    planted, found = linear_sum_assignment(distance)
    return truth[name].isel({label: planted}).assign_coords({label: found + 1})


def coverage(plant, names, seeds):
    """For each variable, the share of planted values within its intervals: before resampling, and after."""
    hits = {name: ([], []) for name in names}
    for seed in seeds:
        model, data, truth = plant(seed)
        fit = vz.fit(model, data)
        for side in (0, 1):
            if side:
                vz.resample(fit, data)
            for name in (name for name in names if side or f"{name}_sd" in fit.posterior):
                planted, (low, high, _) = planted_values(fit, truth, name), interval(fit, name)
                hits[name][side].extend(((low <= planted) & (planted <= high)).to_numpy().ravel())
    return {name: [np.mean(own or np.nan) for own in both] for name, both in hits.items()}
