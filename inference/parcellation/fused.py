"""The E-step of independent labels and a linear emission, compiled for float32 on a CPU.

It works through blocks of locations that stay in the cache from the first matrix product to the second, and
from one subject to the next. Done in torch, the softmax between the two costs more than both together.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numba
import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from voxelzoo.models.parcellation.lanes import WIDTH, floats_at
from voxelzoo.models.parcellation.scans import LOG2_E, compiled, exp2

_BLOCK = 768
_SPANS = 64
"""The most stretches that locations are summed in. Sums then do not depend on the number of threads."""
_ONE_CALLER = threading.Lock()  # Numba's plainest threading layer allows no more


def can_fuse(features: Tensor) -> bool:
    """Whether `fused_pass` takes these features."""
    return features.dtype == torch.float32 and features.is_cpu and features.is_contiguous()


def fused_pass(
    log2_prior: Tensor, coefficients: Tensor, features: Sequence[Tensor]
) -> tuple[Tensor, float, Tensor]:
    """The sums, over subjects, of responsibilities, of their ELBO, and of features weighted by them.

    Args:
        log2_prior: (parcel, location)
        coefficients: Those of the log likelihood. (parcel, feature)
        features: Each subject's. (feature, location)
    """
    (n_parcels, n_features), n_locations = coefficients.shape, log2_prior.shape[1]
    assert all(can_fuse(own) and own.shape == (n_features, n_locations) for own in features)
    n_blocks = -(-n_locations // _BLOCK)
    n_spans = min(n_blocks, _SPANS)
    responsibility = np.empty(log2_prior.shape, np.float32)
    log2_normaliser, total = np.zeros(n_spans), np.zeros((n_spans, n_parcels, n_features))
    arguments = (
        np.ascontiguousarray(log2_prior.numpy(), np.float32),
        (coefficients.numpy() * LOG2_E).astype(np.float32, order="C"),
        np.array([own.data_ptr() for own in features]),
        WIDTH * -(-n_locations // (WIDTH * n_blocks)),
        responsibility,
        log2_normaliser,
        total,
    )
    with _ONE_CALLER, _blas().limit(limits=1):
        if n_spans == 1 or torch.get_num_threads() == 1:
            for index in range(n_spans):
                _span(index, *arguments)
        else:
            with _torchs_threads():
                _spans(n_spans, arguments)
    elbo = float(log2_normaliser.sum()) / LOG2_E
    return torch.from_numpy(responsibility), elbo, torch.from_numpy(total.sum(0))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _torchs_threads() -> Iterator[None]:
    """Let Numba use as many threads as torch does. With OpenMP they are the same ones, so none compete."""
    wanted = torch.get_num_threads()
    before = numba.get_num_threads()
    if torch.get_num_threads() != wanted:  # starting Numba's threads resets OpenMP's number
        torch.set_num_threads(wanted)
    numba.set_num_threads(min(wanted, numba.config.NUMBA_NUM_THREADS))
    try:
        yield
    finally:
        numba.set_num_threads(before)


@compiled(parallel=True)
def _spans(n_spans: int, arguments: tuple) -> None:
    prior, coefficients, addresses, size, responsibility, log2_normaliser, total = arguments
    for index in numba.prange(n_spans):
        _span(np.int64(index), prior, coefficients, addresses, size, responsibility, log2_normaliser, total)


@compiled()
def _span(
    index: int,
    prior: np.ndarray,
    coefficients: np.ndarray,
    addresses: np.ndarray,
    size: int,
    responsibility: np.ndarray,
    log2_normaliser: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill in the last three arguments for one span, whose blocks have `size` locations."""
    (n_parcels, n_features), n_locations = coefficients.shape, prior.shape[1]
    for first in range(index * size, n_locations, len(total) * size):
        width = min(size, n_locations - first)
        block, weight = np.empty((n_features, width), np.float32), np.empty((n_parcels, width), np.float32)
        responsibility[:, first : first + width] = 0
        for address in addresses:
            features = numba.carray(floats_at(address), (n_features, n_locations))
            for feature in range(n_features):
                row, copy = features[feature, first:], block[feature]
                for i in range(width):
                    copy[i] = row[i]
            np.dot(coefficients, block, weight)
            log2_normaliser[index] += _softmax(weight, prior, responsibility, first)
            summed = np.dot(weight, block.T)
            for k in range(n_parcels):
                for feature in range(n_features):
                    total[index, k, feature] += summed[k, feature]


@compiled()
def _softmax(weight: np.ndarray, prior: np.ndarray, responsibility: np.ndarray, first: int) -> float:
    """Turn a block's log likelihoods into responsibilities, and add those to `responsibility`."""
    n_parcels, width = weight.shape
    peak, total = np.full(width, np.float32(-1e38)), np.zeros(width, np.float32)
    for k in range(n_parcels):
        row, own = weight[k], prior[k, first:]
        for i in range(width):
            row[i] += own[i]
            peak[i] = max(peak[i], row[i])
    for k in range(n_parcels):
        row = weight[k]
        for i in range(width):
            row[i] = exp2(row[i] - peak[i])
            total[i] += row[i]
    log2_normaliser = 0.0
    for run in range(0, width, 64):  # each total is from 1 to K, so 64 of them can share one logarithm
        product, totals, peaks = 1.0, total[run : run + 64], peak[run : run + 64]
        for i in range(len(totals)):
            product *= totals[i]
            log2_normaliser += peaks[i]
            totals[i] = np.float32(1) / totals[i]
        log2_normaliser += np.log2(product)
    for k in range(n_parcels):
        row, out = weight[k], responsibility[k, first:]
        for i in range(width):
            row[i] *= total[i]
            out[i] += row[i]
    return log2_normaliser
