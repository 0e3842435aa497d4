"""Which of a subject's locations are used, and how its images are centred and scaled."""

from typing import NamedTuple

import numpy as np

from voxelzoo.data.base import usable
from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record

_SHORTEST_RUN = 5
"""Fewer images than this are not a run with a baseline of its own, but maps that came in separate files."""


class Raw(NamedTuple):
    """One subject as it was given. `values` is (image, location), with the runs joined."""

    label: str
    values: np.ndarray
    run_lengths: list[int]

    def runs(self, kept: np.ndarray) -> list[np.ndarray]:
        """Each run at the `kept` locations."""
        values = self.values if len(kept) == self.values.shape[1] else self.values[:, kept]
        return np.split(values, np.cumsum(self.run_lengths)[:-1])

    def finite(self) -> np.ndarray:
        """Which locations have a value in every image."""
        finite = np.isfinite(self.values)
        if len(empty := np.flatnonzero(~finite.any(1))):
            raise InputError(f"Subject {self.label}: image {empty[0] + 1} has no finite value. Leave it out.")
        return finite.all(0)


class ImageScaling(Record):
    """How one subject's study values are made: (values − baseline) / scale, at the kept locations.

    Attributes:
        offset: The baseline of the runs that are not centred on their own mean. (location,)
        scale: (location,)
        own_mean: For each run, whether its baseline is its own mean.
    """

    offset: np.ndarray
    scale: np.ndarray
    own_mean: list[bool]

    @property
    def unit(self) -> float:
        """What 1 in the scaled data stands for. Data that was z-scored by location stays in z."""
        return float(self.scale[0]) if np.ptp(self.scale) == 0 else 1.0

    def apply(self, runs: list[np.ndarray]) -> np.ndarray:
        """The scaled images (image, location) of runs at the kept locations."""
        pairs = zip(runs, self.own_mean, strict=True)
        scaled = [(run - (_mean(run) if own else self.offset)) / self.scale for run, own in pairs]
        return np.ascontiguousarray(np.concatenate(scaled, dtype=np.float32))


class Survey(NamedTuple):
    """A subject's kept locations, its scaling, and the mean square of its scaled images."""

    kept: np.ndarray
    scaling: ImageScaling
    mean_square: float


def survey(kind: str, raw: Raw) -> Survey:
    """Look over a subject that has not been fitted. `kind` is the model's `scaling`."""
    own_mean = [kind != "none" and len(raw.run_lengths) > 1 and n >= _SHORTEST_RUN for n in raw.run_lengths]
    finite = raw.finite()
    groups = _baseline_groups(raw.runs(np.arange(len(finite))), own_mean)
    kept = np.flatnonzero(finite & np.any([usable([group]) for group in groups], 0))
    if not len(kept):
        raise InputError(f"Subject {raw.label}: no location is finite and varies from image to image.")
    groups = _baseline_groups(raw.runs(kept), own_mean)
    if kind == "none":
        mean_square = float(np.square(groups[0], dtype=np.float64).mean())
        return Survey(kept, ImageScaling(np.zeros(len(kept)), np.ones(len(kept)), own_mean), mean_square)
    variance = sum(len(group) * group.var(0, dtype=np.float64) for group in groups) / len(raw.values)
    offset = np.mean([_mean(group) for group in groups], 0) if all(own_mean) else _mean(groups[-1])
    scale = np.sqrt(variance if kind == "location" else np.full(len(kept), np.mean(variance)))
    return Survey(kept, ImageScaling(offset, scale, own_mean), 1.0)


def survey_again(kind: str, raw: Raw, position: np.ndarray, before: ImageScaling) -> Survey:
    """Look over new images of a fitted subject. `position` is each location's among the fit's, or −1.

    They keep the fit's scale and baseline. A run takes its own mean if the fit's runs did, or if that mean
    is farther from the fit's baseline than a typical image was.
    """
    kept = np.flatnonzero(raw.finite() & (position >= 0))
    if not len(kept):
        raise InputError(f"Subject {raw.label}: the new images have no finite location that the fit used.")
    offset, scale = before.offset[position[kept]], before.scale[position[kept]]

    def has_own_baseline(run: np.ndarray) -> bool:
        if kind == "none" or len(run) < _SHORTEST_RUN:
            return False
        return any(before.own_mean) or bool(np.square((_mean(run) - offset) / scale).mean() > 1)

    return Survey(kept, ImageScaling(offset, scale, [*map(has_own_baseline, raw.runs(kept))]), 1.0)


def _baseline_groups(runs: list[np.ndarray], own_mean: list[bool]) -> list[np.ndarray]:
    """Each run that has its own baseline, and then the rest joined."""
    alone, rest = ([run for run, own in zip(runs, own_mean, strict=True) if own == side] for side in (1, 0))
    return alone + (rest if len(rest) < 2 else [np.concatenate(rest)])


def _mean(run: np.ndarray) -> np.ndarray:
    return run.mean(0, dtype=np.float64)
