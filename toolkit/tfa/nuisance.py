"""The drift and the confounds that are regressed out of each run."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from voxelzoo.data import Images
from voxelzoo.models import TFA

SHORTEST_RUN = 5
"""Fewer images than this are not a run with a baseline of its own, but maps that came in separate files."""

_USUAL_TR = 2.0

_SHORTEST_SERIES = 40
"""Fewer images without a TR are taken for maps, among which a slow change can come by chance."""

_DRIFT_RATIO = 2.0
"""Images without a TR drift if a slow term explains this many times what any other term does."""


class Nuisance(NamedTuple):
    """One run's regressors, each (image, term), and whether a TR says that it is a time series."""

    drift: np.ndarray
    confounds: np.ndarray
    timed: bool

    def basis(self, untimed_too: bool) -> np.ndarray:
        """Orthonormal columns that span the regressors less their means, so that the baseline stays."""
        return _basis(
            np.hstack([self.drift, self.confounds]) if self.timed or untimed_too else self.confounds
        )


def nuisance_of(model: TFA, data: Images, j: int) -> list[Nuisance]:
    """The regressors that a model asks for, for each run of subject `j`."""
    found = []
    for run, volumes in enumerate(np.split(data.volumes[j], np.cumsum(data.run_lengths[j])[:-1])):
        drift = confounds = np.empty((len(volumes), 0))
        if len(volumes) >= SHORTEST_RUN and model.high_pass is not None:
            drift = _slow_terms(volumes - volumes[0], (data.tr[j][run] or _USUAL_TR) * model.high_pass)
        if len(volumes) >= SHORTEST_RUN and model.remove_confounds and data.confounds:
            confounds = data.confounds[j][run]
        found.append(Nuisance(drift, confounds, data.tr[j][run] is not None))
    return found


def drifts(runs: list[np.ndarray], nuisance: list[Nuisance]) -> bool:
    """Whether the runs (image, location) that have no TR, and so may be maps, plainly drift."""
    slow, rest = np.zeros((2, 2))
    for values, own in zip(runs, nuisance, strict=True):
        if not own.timed and len(values) >= _SHORTEST_SERIES and 0 < own.drift.shape[1] < len(values) - 1:
            centred, basis = values - values.mean(0, dtype=np.float64), _basis(own.drift)
            explained = np.square(basis.T @ centred).sum()
            slow += explained, basis.shape[1]
            rest += np.square(centred).sum() - explained, len(values) - 1 - basis.shape[1]
    return bool(slow[0] * rest[1] > _DRIFT_RATIO * rest[0] * slow[1])


def _slow_terms(volumes: np.ndarray, cycles_per_volume: float) -> np.ndarray:
    """A quadratic trend, and the cosines up to a frequency. `volumes` count from 0, and may have gaps."""
    span = volumes[-1] + 1
    time, orders = (volumes + 0.5) / span, np.arange(1, min(int(2 * span * cycles_per_volume), span) + 1)
    return np.column_stack([time, time**2, np.cos(np.pi * np.outer(time, orders))])


def _basis(regressors: np.ndarray) -> np.ndarray:
    varying = regressors[:, np.ptp(regressors, axis=0) > 0]
    centred = varying - varying.mean(0)
    return orth(centred / np.linalg.norm(centred, axis=0), rcond=1e-6) if centred.size else centred
