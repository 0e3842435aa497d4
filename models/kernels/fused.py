"""The E-step of independent labels and a linear emission, compiled for float32 on a CPU.

It works through blocks of locations that stay in the cache from the first matrix product to the second, and
from one subject to the next. Done in torch, the softmax between the two costs more than both together.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numba
import numpy as np
import torch
from torch import Tensor

from voxelzoo.models.kernels.compiling import compiled
from voxelzoo.models.kernels.lanes import WIDTH, floats_at, larger, load, powers_of_two, spread, store
from voxelzoo.models.kernels.products import TILE, add_products, multiply
from voxelzoo.models.kernels.scans import LOG2_E

_BLOCK = 688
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
    size = WIDTH * (
        -(-n_locations // (WIDTH * n_blocks)) | 1
    )  # odd, so that rows do not collide in the cache
    responsibility = np.empty(log2_prior.shape, np.float32)
    log2_normaliser, total = np.zeros(n_spans), np.zeros((n_spans, n_parcels, n_features))
    arguments = (
        np.ascontiguousarray(log2_prior.numpy(), np.float32),
        (coefficients.numpy() * LOG2_E).astype(np.float32, order="C"),
        np.array([own.data_ptr() for own in features]),
        size,
        responsibility,
        log2_normaliser,
        total,
    )
    with _ONE_CALLER:
        if n_spans == 1 or torch.get_num_threads() == 1:
            for index in range(n_spans):
                _span(index, *arguments)
        else:
            with _torchs_threads():
                _spans(n_spans, arguments)
    elbo = float(log2_normaliser.sum()) / LOG2_E
    return torch.from_numpy(responsibility), elbo, torch.from_numpy(total.sum(0))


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
    padded = np.zeros((TILE * -(-n_parcels // TILE), n_features), np.float32)
    padded[:n_parcels] = coefficients
    block, weight = np.empty((n_features, size), np.float32), np.empty((len(padded), size), np.float32)
    own_prior, peak = np.empty((n_parcels, size), np.float32), np.empty(size, np.float32)
    both, scale = np.empty_like(own_prior), np.empty_like(peak)
    sums, shape = np.empty((*padded.shape, WIDTH), np.float32), (n_features, n_locations)
    for first in range(index * size, n_locations, len(total) * size):
        width = min(size, n_locations - first)
        block[:] = 0  # past the last location, features of 0 add nothing
        own_prior[:], both[:], sums[:] = 0, 0, 0
        _copy(prior, first, own_prior, 0, width)
        for j, address in enumerate(addresses):
            _copy(numba.carray(floats_at(address), shape), first, block, 0, width)
            coming = numba.carray(floats_at(addresses[(j + 1) % len(addresses)]), shape)
            multiply(padded, block, weight, coming, first)
            _softmax(weight[:n_parcels], own_prior, both, peak, scale)
            log2_normaliser[index] += _log2_sum(peak[:width], scale[:width])
            add_products(weight, block, sums)
        for k, f in np.ndindex(n_parcels, n_features):
            total[index, k, f] += sums[k, f].sum()
        _copy(both, 0, responsibility, first, width)


@compiled(inline="always")
def _copy(source: np.ndarray, first: int, target: np.ndarray, place: int, width: int) -> None:
    for row in range(len(source)):
        old, new = source[row, first:], target[row, place:]
        for i in range(width):
            new[i] = old[i]


@compiled()
def _softmax(
    weight: np.ndarray, prior: np.ndarray, both: np.ndarray, peak: np.ndarray, scale: np.ndarray
) -> None:
    """Turn log likelihoods into responsibilities, and add those to `both`. A normaliser is scale · 2^peak."""
    size = weight.shape[1]
    for i in range(0, size, WIDTH):
        highest, total = spread(-1e38), spread(0.0)
        for place in range(i, weight.size, size):
            highest = larger(highest, load(weight, place) + load(prior, place))
        for place in range(i, weight.size, size):
            own = powers_of_two(load(weight, place) + load(prior, place) - highest)
            store(weight, place, own)
            total = total + own
        inverse = spread(1.0) / total
        for place in range(i, weight.size, size):
            own = load(weight, place) * inverse
            store(weight, place, own)
            store(both, place, load(both, place) + own)
        store(peak, i, highest)
        store(scale, i, total)


@compiled()
def _log2_sum(peak: np.ndarray, scale: np.ndarray) -> float:
    """Each scale is from 1 to K, so 64 of them can share one logarithm."""
    result = 0.0
    for run in range(0, len(peak), 64):
        product, scales, peaks = 1.0, scale[run : run + 64], peak[run : run + 64]
        for i in range(len(scales)):
            product *= scales[i]
            result += peaks[i]
        result += np.log2(product)
    return result
