"""Which of a subject's locations are used, and how its images are cleaned, centred and scaled."""

from collections.abc import Iterator
from dataclasses import field
from typing import NamedTuple

import numpy as np

from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record
from voxelzoo.tfa.nuisance import SHORTEST_RUN, Nuisance, drifts

_BLOCK = 250_000
"""Values that are worked on at a time, so that no copy of a subject is made, and they stay in the cache."""


class Raw(NamedTuple):
    """One subject as it was given. `values` is (image, location), with the runs joined."""

    label: str
    values: np.ndarray
    run_lengths: list[int]
    nuisance: list[Nuisance]

    def runs(self, locations: np.ndarray) -> list[np.ndarray]:
        """Each run at some locations, in float64."""
        stretch = len(locations) > 0 and bool((np.diff(locations) == 1).all())
        values = self.values[:, slice(locations[0], locations[-1] + 1) if stretch else locations]
        return np.split(values.astype(np.float64), np.cumsum(self.run_lengths)[:-1])

    def blocks(self, locations: np.ndarray) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Each stretch of `locations`, with the runs there."""
        size = _BLOCK // len(self.values) + 64
        for first in range(0, len(locations), size):
            yield slice(first, first + size), self.runs(locations[first : first + size])

    def finite(self) -> np.ndarray:
        """Which locations have a value in every image."""
        finite = np.ones(self.values.shape[1], bool)
        for number, image in enumerate(self.values, 1):
            if not (own := np.isfinite(image)).any():
                raise InputError(f"Subject {self.label}: image {number} has no finite value. Leave it out.")
            finite &= own
        return finite

    def bases(self, untimed_too: bool) -> list[np.ndarray]:
        """What is regressed out of each run. (image, term)"""
        bases = [own.basis(untimed_too) for own in self.nuisance]
        for number, (n_images, n_terms) in enumerate((basis.shape for basis in bases), 1):
            if n_terms and n_terms > n_images - 2:
                raise InputError(
                    f"Subject {self.label}: the {n_terms} drift terms and confounds of run {number} leave "
                    f"nothing of its {n_images} images. Use fewer confounds, or a lower high_pass."
                )
        return bases


class ImageScaling(Record):
    """How one subject's study values are made: (values − nuisance − baseline) / scale, at the kept locations.

    Attributes:
        offset: The baseline of the runs that are not centred on their own mean. (location,)
        scale: (location,)
        own_mean: For each run, whether its baseline is its own mean.
        nuisance: For each run, an orthonormal basis (image, term) of what is regressed out.
        drifts: Whether drift is removed from runs that have no TR.
    """

    offset: np.ndarray
    scale: np.ndarray
    own_mean: list[bool]
    nuisance: list[np.ndarray] = field(default_factory=list)
    drifts: bool = False

    @property
    def unit(self) -> float:
        """What 1 in the scaled data stands for. Data that was z-scored by location stays in z."""
        return float(self.scale[0]) if np.ptp(self.scale) == 0 else 1.0

    def apply(self, raw: Raw, kept: np.ndarray, some: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The scaled images (image, location) at the `kept` locations, or at `some` of those."""
        kept, offset, scale = kept[some], self.offset[some], self.scale[some]
        scaled = np.empty((len(raw.values), len(kept)), np.float32)
        targets = np.split(scaled, np.cumsum(raw.run_lengths)[:-1])
        for block, runs in raw.blocks(kept):
            for run, own, target in zip(_cleaned(runs, self.nuisance), self.own_mean, targets, strict=True):
                run -= run.mean(0) if own else offset[block]
                np.multiply(run, 1 / scale[block], out=target[:, block])
        return scaled


class Survey(NamedTuple):
    """A subject's kept locations, its scaling, and the mean square of its scaled images.

    Attributes:
        fitted_at: For new images of a fitted subject, the index of each kept location among the fit's.
    """

    kept: np.ndarray
    scaling: ImageScaling
    mean_square: float
    fitted_at: np.ndarray | None = None


def survey(kind: str, raw: Raw) -> Survey:
    """Look over a subject that has not been fitted. `kind` is the model's `scaling`."""
    own_mean = [kind != "none" and len(raw.run_lengths) > 1 and n >= SHORTEST_RUN for n in raw.run_lengths]
    finite = np.flatnonzero(raw.finite())
    drifting = drifts(raw.runs(finite[:: len(finite) // 1000 + 1]), raw.nuisance)
    bases, (varies, variance, offset) = raw.bases(drifting), np.zeros((3, len(finite)))
    for block, runs in raw.blocks(finite):
        varies[block] = np.any([(group != group[0]).any(0) for group in _by_baseline(runs, own_mean)], 0)
        groups = _by_baseline(_cleaned(runs, bases), own_mean)
        means = [group.mean(0) for group in groups]
        offset[block] = np.mean(means, 0) if all(own_mean) else means[-1]
        for group, mean in zip(groups, means, strict=True):
            group -= mean
            variance[block] += np.einsum("ij,ij->j", group, group) / len(raw.values)
    usable = varies * variance > 0
    kept, variance, offset = finite[usable], variance[usable], offset[usable]
    if not len(kept):
        raise InputError(f"Subject {raw.label}: no location is finite and varies from image to image.")
    if kind == "none":
        scaling = ImageScaling(np.zeros(len(kept)), np.ones(len(kept)), own_mean, bases, drifting)
        return Survey(kept, scaling, float(np.mean(variance + offset**2)))
    scale = np.sqrt(variance if kind == "location" else np.full(len(kept), np.mean(variance)))
    return Survey(kept, ImageScaling(offset, scale, own_mean, bases, drifting), 1.0)


def survey_again(kind: str, raw: Raw, position: np.ndarray, before: ImageScaling) -> Survey:
    """Look over new images of a fitted subject. `position` is each location's among the fit's, or −1.

    They keep the fit's scale and baseline. A run takes its own mean if the fit's runs did, or if that mean
    is farther from the fit's baseline than a typical image was. A run that loses its drift loses its mean.
    """
    kept = np.flatnonzero(raw.finite() & (position >= 0))
    if not len(kept):
        raise InputError(f"Subject {raw.label}: the new images have no finite location that the fit used.")
    offset, scale = before.offset[position[kept]], before.scale[position[kept]]
    bases = raw.bases(before.drifts)

    def has_own_baseline(run: np.ndarray, basis: np.ndarray) -> bool:
        if kind == "none" or len(run) < SHORTEST_RUN:
            return False
        if any(before.own_mean) or basis.size:
            return True
        return bool(np.square((run[:, kept].mean(0, np.float64) - offset) / scale).mean() > 1)

    own_mean = [*map(has_own_baseline, np.split(raw.values, np.cumsum(raw.run_lengths)[:-1]), bases)]
    return Survey(kept, ImageScaling(offset, scale, own_mean, bases, before.drifts), 1.0, position[kept])


def _cleaned(runs: list[np.ndarray], bases: list[np.ndarray]) -> list[np.ndarray]:
    """The runs, from which their nuisance is taken in place."""
    for run, basis in zip(runs, bases, strict=False):
        if basis.size:
            run -= basis @ (basis.T @ run)
    return runs


def _by_baseline(runs: list[np.ndarray], own_mean: list[bool]) -> list[np.ndarray]:
    """Each run that has its own baseline, and then the rest joined."""
    alone, rest = ([run for run, own in zip(runs, own_mean, strict=True) if own == side] for side in (1, 0))
    return alone + (rest if len(rest) < 2 else [np.concatenate(rest)])
