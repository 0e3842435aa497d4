"""The E-step of independent labels and a linear emission, compiled for float32 on a CPU.

It works through blocks of locations that stay in the cache from the first matrix product to the second.
Done in torch, the softmax between the two costs more than both together.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from operator import add

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from voxelzoo.models.parcellation.scans import LOG2_E, compiled, exp2

_BLOCK = 256
_SPAN = 64 * _BLOCK
"""A thread's share of locations. It is fixed, so that sums do not depend on the number of threads."""


_thread_pools = cache(ThreadpoolController)


def can_fuse(features: Tensor) -> bool:
    """Whether `fused_pass` takes these features."""
    return features.dtype == torch.float32 and features.is_cpu


def fused_pass(log2_prior: Tensor, coefficients: Tensor, features: Tensor) -> tuple[Tensor, float, Tensor]:
    """Responsibilities (parcel, location), their ELBO, and the features summed with them."""
    responsibility = torch.empty(log2_prior.shape, dtype=torch.float32, device="cpu")
    work = partial(
        _blocks,
        np.ascontiguousarray(log2_prior.numpy(), np.float32),
        (coefficients.numpy() * LOG2_E).astype(np.float32, order="C"),
        np.ascontiguousarray(features.numpy()),
        responsibility.numpy(),
    )
    spans = range(0, features.shape[1], _SPAN)
    if (n_threads := min(torch.get_num_threads(), len(spans))) == 1:
        results = list(map(work, spans))
    else:
        with _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(n_threads) as pool:
            results = list(pool.map(work, spans))
    log2_normaliser, total = (reduce(add, each) for each in zip(*results, strict=True))
    return responsibility, log2_normaliser / LOG2_E, torch.from_numpy(total)


@compiled()
def _blocks(
    prior: np.ndarray, coefficients: np.ndarray, features: np.ndarray, responsibility: np.ndarray, start: int
) -> tuple[float, np.ndarray]:
    n_features, n_locations = features.shape
    total, log2_normaliser = np.zeros(coefficients.shape), 0.0
    for first in range(start, min(start + _SPAN, n_locations), _BLOCK):
        block = np.empty((n_features, min(_BLOCK, n_locations - first)), np.float32)
        for feature in range(n_features):
            row, copy = features[feature, first:], block[feature]
            for i in range(len(copy)):
                copy[i] = row[i]
        weight = np.dot(coefficients, block)
        log2_normaliser += _softmax(weight, prior, responsibility, first)
        summed = np.dot(weight, block.T)
        for k in range(len(total)):
            for feature in range(n_features):
                total[k, feature] += summed[k, feature]
    return log2_normaliser, total


@compiled()
def _softmax(weight: np.ndarray, prior: np.ndarray, responsibility: np.ndarray, first: int) -> float:
    """Turn a block's log likelihoods into responsibilities, both in place and in `responsibility`."""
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
            out[i] = row[i]
    return log2_normaliser
