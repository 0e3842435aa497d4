"""What real noise has and the emissions' programs lack: smoothness, and patterns over conditions."""

from typing import NamedTuple

import numpy as np
import torch

from voxelzoo.files.spaces import Space
from voxelzoo.fitting.artefacts import correlated
from voxelzoo.models.checks import InputError, require_choice, require_count, require_positive
from voxelzoo.models.parcellation.data import Design


class Artefacts(NamedTuple):
    """The options of a simulation that change its noise."""

    fwhm: float
    noise_patterns: int
    patterns_by: str

    def check(self, space: Space) -> None:
        """Refuse options that make no sense."""
        require_positive("fwhm", self.fwhm, or_zero=True)
        require_count("noise_patterns", self.noise_patterns, minimum=0)
        require_choice("patterns_by", self.patterns_by, ("partition", "subject", "study"))
        if self.fwhm and space.coordinates is None:
            raise InputError("Smooth noise needs locations that have coordinates.")

    def applied(self, maps: np.ndarray, labels: np.ndarray, design: Design, space: Space) -> np.ndarray:
        """Maps (subject, observation, location) with their noise changed, at the same variance.

        The noise is whatever differs from the mean of a parcel's maps, so this suits any emission.
        """
        n_subjects, (_, n_conditions), matrix = len(maps), design.matrix.shape, design.matrix.numpy()
        by_location = maps.swapaxes(1, 2)
        signal = np.empty_like(by_location)
        for label in np.unique(labels):
            signal[labels == label] = by_location[labels == label].mean(0)
        noise = maps - signal.swapaxes(1, 2)
        if self.noise_patterns:
            sizes = (n_subjects, design.n_partitions)
            distinct = {"partition": sizes, "subject": (n_subjects, 1), "study": (1, 1)}[self.patterns_by]
            patterns = torch.randn(*distinct, n_conditions, self.noise_patterns).numpy()
            patterns /= np.sqrt(np.square(patterns).mean(-2, keepdims=True) * self.noise_patterns)
            shared = patterns @ torch.randn(*sizes, self.noise_patterns, space.n_locations).numpy()
            shared = np.einsum("oc,socl->sol", matrix, shared[:, design.partition.numpy()])
            noise = (noise + noise.std() * shared) / np.sqrt(2)
        if self.fwhm and (places := space.coordinates) is not None:
            noise = correlated(np.concatenate(noise), places, self.fwhm, 0).reshape(maps.shape)
        return (signal.swapaxes(1, 2) + noise).astype(maps.dtype)
