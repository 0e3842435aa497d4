"""A run's design: its events as a convolution with the HRF, and its nuisance terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from nilearn.signal import create_cosine_drift


def convolution(
    events: pd.DataFrame, conditions: Sequence[str], times: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Ξ (time, condition, lag), for an HRF that is linear between the evenly spaced `lags`.

    It is exact for any onset. An event's response is the HRF integrated over its duration in seconds, and
    an event of duration 0 has the HRF itself.
    """
    design, spacing = np.zeros((len(times), len(conditions), len(lags))), lags[1]
    column = {name: index for index, name in enumerate(conditions)}
    for onset, duration, condition in events[["onset", "duration", "condition"]].itertuples(index=False):
        during = (times >= onset) & (times <= onset + duration + lags[-1])
        since = times[during, None] - onset
        if duration == 0:
            weight = np.maximum(1 - abs(since - lags) / spacing, 0)
        else:
            ends = [(np.clip(end, 0, lags[-1]) - lags) / spacing for end in (since, since - duration)]
            weight = spacing * (_hat_integral(ends[0]) - _hat_integral(ends[1]))
        design[during, column[condition]] += weight
    return design


def _hat_integral(position: np.ndarray) -> np.ndarray:
    position = np.clip(position, -1, 1)
    return position - position * abs(position) / 2


def nuisance_basis(
    times: np.ndarray, confounds: np.ndarray, drift_order: int, high_pass: float
) -> np.ndarray:
    """F (time, regressor): polynomials, slow cosines and the confounds, made orthonormal in that order.

    A column that adds nothing to those before it is dropped.
    """
    drift = create_cosine_drift(high_pass, times)
    trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(times)), drift_order)
    basis = np.empty((len(times), 0))
    for column in np.column_stack([trend, drift, confounds]).T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # a second pass removes what rounding left
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return basis
