"""Designs: events as a convolution with the HRF, nuisance terms, and the filter that whitens a run."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import toeplitz

_INSTANT = 1e-4
"""An event that lasts fewer seconds is an impulse."""


def event_heights(tables: Sequence[pd.DataFrame]) -> dict[str, float]:
    """The height of each condition's boxcars: 1, unless they last less than 1 s on average.

    Those are raised to the area of a 1 s event. An impulse has that area too, so no regressor vanishes.
    """
    events = pd.concat(tables)
    lasting = events[events["duration"] >= _INSTANT].sort_values("duration")
    return (1 / lasting.groupby("condition")["duration"].mean()).clip(lower=1).to_dict()


def convolution(
    events: pd.DataFrame,
    conditions: Sequence[str],
    times: np.ndarray,
    lags: np.ndarray,
    heights: Mapping[str, float],
) -> sparse.csr_array:
    """Ξ (time, condition · lag), for an HRF that is linear between the evenly spaced `lags`.

    It is exact for any onset. An event's response is the HRF integrated over its duration in seconds.
    """
    events, spacing = events.sort_values(["onset", "duration", "condition"]), lags[1]
    onset, duration = (events[name].to_numpy(float) for name in ("onset", "duration"))
    first, end = times.searchsorted(onset), times.searchsorted(onset + duration + lags[-1], "right")
    event = np.repeat(np.arange(len(events)), end - first)
    time = np.arange(len(event)) + (end - (end - first).cumsum())[event]
    since, duration = (times[time] - onset[event])[:, None], duration[event, None]

    stop, start = ((np.clip(lag, 0, lags[-1]) - lags) / spacing for lag in (since, since - duration))
    height = np.array([heights.get(name, 1.0) for name in events["condition"]])[event, None]
    boxcar = height * spacing * (_hat_integral(stop) - _hat_integral(start))
    weight = np.where(duration < _INSTANT, np.maximum(1 - abs(stop), 0), boxcar)
    pair, lag = weight.nonzero()
    column = pd.Index(conditions).get_indexer(events["condition"])[event[pair]] * len(lags) + lag
    return sparse.csr_array(
        (weight[pair, lag], (time[pair], column)), (len(times), len(conditions) * len(lags))
    )


def _hat_integral(position: np.ndarray) -> np.ndarray:
    position = np.clip(position, -1, 1)
    return position - position * abs(position) / 2


def with_shapes(design: sparse.csr_array, shapes: np.ndarray) -> sparse.csr_array:
    """The regressors (time, condition · shape) of some HRFs (lag, shape)."""
    return design @ sparse.kron(sparse.eye_array(design.shape[1] // len(shapes)), shapes, "csr")


def nuisance_terms(
    times: np.ndarray, confounds: np.ndarray, drift_order: int, high_pass: float
) -> np.ndarray:
    """Polynomials, slow cosines, and those confounds that vary. (time, regressor)"""
    trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(times)), drift_order)
    confounds = confounds[:, np.ptp(confounds, axis=0) > 1e-10 * abs(confounds).max(0)]
    if high_pass:
        from nilearn.signal import create_cosine_drift  # slow to import

        trend = np.column_stack([trend, create_cosine_drift(high_pass, times)])
    return np.column_stack([trend, confounds - confounds.mean(0)])


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in the given order. A column that adds nothing to those before it is dropped."""
    basis = np.empty((len(columns), 0))
    for column in columns.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # a second pass removes what rounding left
        if np.linalg.norm(rest) > 1e-5 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return basis


def shared_noise(values: np.ndarray, regressors: np.ndarray, at_most: int) -> np.ndarray:
    """How much each map holds of the residuals' leading spatial patterns. (map, pattern)

    A pattern counts if it has twice the variance that it would have if what is left were independent noise.
    """
    values, basis = values / np.linalg.norm(values, axis=0), orthonormal(regressors)
    residual, freedom = values - basis @ (basis.T @ values), len(values) - basis.shape[1]
    variance, loading = (leading[..., ::-1] for leading in np.linalg.eigh(residual @ residual.T))
    n_patterns = 0
    while n_patterns < min(at_most, freedom // 4):
        by_chance = (
            variance[n_patterns:].sum() * ((freedom - n_patterns) ** -0.5 + values.shape[1] ** -0.5) ** 2
        )
        if variance[n_patterns] < max(2 * by_chance, 1e-6):
            break
        n_patterns += 1
    return values @ (residual.T @ loading[:, :n_patterns])


def autocorrelation(values: np.ndarray, regressors: np.ndarray, order: int, weight: np.ndarray) -> np.ndarray:
    """The noise's autocorrelation at lags 0 to `order`, as a weighted mean over locations.

    Residuals are less correlated than the noise. With R the residual-forming matrix and D_i the symmetric
    lag-i matrix, E[rᵀ D_j r] = Σ_i tr(R D_j R D_i) γ_i, which is solved for the autocovariances γ.
    """
    n_times, white = len(values), np.eye(order + 1)[0]
    basis = orthonormal(regressors)
    n_lags = min(order + 3, (n_times - basis.shape[1]) // 5)  # later lags leak into the earlier ones
    if not 0 < order < n_lags or not len(weight):
        return white
    residual = values - basis @ (basis.T @ values)
    shifts = [sparse.eye_array(n_times, k=lag, format="csr") for lag in range(n_lags)]
    shifts[1:] = [shift + shift.T for shift in shifts[1:]]
    lagged = np.array([np.einsum("tl,tl->l", residual[i:], residual[: n_times - i]) for i in range(n_lags)])
    lagged[1:] *= 2
    moved = np.array([shift @ basis for shift in shifts])
    within = basis.T @ moved
    traces = np.diag([shift.nnz for shift in shifts]) - 2 * np.einsum("itb,jtb->ij", moved, moved)
    covariance = np.linalg.solve(
        traces + np.einsum("iab,jab->ij", within, within), (lagged / lagged[0].clip(min=1e-300)) @ weight
    )
    if not covariance[0] > 0:
        return white
    correlation = covariance[: order + 1] / covariance[0]
    while np.linalg.eigvalsh(toeplitz(correlation))[0] < 0.01:  # so that the filter exists
        correlation[1:] *= 0.95
    return correlation


def whitener(correlation: np.ndarray, n_times: int) -> sparse.csr_array:
    """The filter (time, time) that leaves the innovations of an AR process with this autocorrelation."""
    order = len(correlation) - 1
    rows = np.linalg.inv(np.linalg.cholesky(toeplitz(correlation)))
    bands = []
    for lag in range(min(order + 1, n_times)):
        known = np.minimum(np.arange(lag, n_times), order)  # the first volumes have a shorter past
        bands.append(rows[known, known - lag] / rows[-1, -1])
    return sparse.diags_array(bands, offsets=-np.arange(len(bands)), shape=(n_times, n_times), format="csr")
