"""Simulated resting runs."""

from typing import Any

import numpy as np
import scipy

from voxelzoo.data import Runs
from voxelzoo.data.base import Stored
from voxelzoo.models.checks import InputError, require_count, require_positive

_MEMORY = 0.5
"""The correlation of a network's successive volumes."""


def simulate_rest(
    labels: Any, runs: int = 2, volumes: int = 200, noise: float = 3.0, *, seed: int = 0, space: Any = None
) -> Runs:
    """Resting runs in which each location follows the time course of its network, with a TR of 2 s.

    The networks are correlated with each other, in a way that differs somewhat between subjects. A global
    signal is added to every location. Values are drawn when they are read, and are the same each time.

    Args:
        labels: Each subject's networks, from 1. (subject, location)
        runs: How many runs each subject has.
        volumes: The length of a run.
        noise: The standard deviation of each location's white noise, as a multiple of its signal's.
        seed: The same seed gives the same runs.
        space: Where the locations are.
    """
    require_count("runs", runs)
    require_count("volumes", volumes)
    require_positive("noise", noise)
    labels = np.asarray(labels)
    if labels.ndim != 2 or labels.dtype.kind not in "iu" or labels.min() < 1:
        raise InputError("labels must be whole numbers from 1, of shape (subject, location).")
    random, size = np.random.default_rng(seed), int(labels.max())
    group = np.eye(size) + random.normal(0, 0.4 / size**0.5, (size, size))
    values = []
    for own in labels:
        mixing = group + random.normal(0, 0.3 / size**0.5, (size, size))
        values.append([_Drawn(own, mixing, volumes, noise, int(random.integers(2**63))) for _ in range(runs)])
    return Runs(values, tr=2.0, space=space)


class _Drawn(Stored):
    def __init__(self, labels: np.ndarray, mixing: np.ndarray, volumes: int, noise: float, seed: int) -> None:
        self.labels, self.mixing, self.noise, self.seed = labels, mixing, noise, seed
        self.shape = (volumes, len(labels))

    def read(self) -> np.ndarray:
        random = np.random.default_rng(self.seed)
        shocks = random.standard_normal((self.shape[0], len(self.mixing) + 1))
        courses = scipy.signal.lfilter([(1 - _MEMORY**2) ** 0.5], [1, -_MEMORY], shocks, axis=0)
        networks = courses[:, 1:] @ (self.mixing / np.linalg.norm(self.mixing, axis=0)) + courses[:, :1]
        values = random.standard_normal(self.shape, np.float32)
        values *= self.noise
        values += networks.astype(np.float32)[:, self.labels - 1]
        return values
