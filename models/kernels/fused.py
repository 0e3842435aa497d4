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

from voxelzoo.models.kernels.compiling import INNER, address_of, call_at, compiled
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
    padded = np.zeros((TILE * -(-n_parcels // TILE), n_features), np.float32)
    padded[:n_parcels] = coefficients.numpy() * LOG2_E
    arguments = (
        np.ascontiguousarray(log2_prior.numpy(), np.float32),
        padded,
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
                _spans(address_of(_span, 0, *arguments), n_spans, arguments)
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
def _spans(span: int, n_spans: int, arguments: tuple) -> None:
    prior, coefficients, addresses, size, responsibility, log2_normaliser, total = arguments
    for index in numba.prange(n_spans):
        own = (np.int64(index), prior, coefficients, addresses, size, responsibility, log2_normaliser, total)
        call_at(span, own)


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
    """Fill in the last three arguments for one span, whose blocks have `size` locations.

    Plain loops stand where NumPy's functions would, since each of those adds to the wait on first use.
    """
    (n_parcels, n_locations), (n_padded, n_features) = prior.shape, coefficients.shape
    block, weight = np.empty((n_features, size), np.float32), np.empty((n_padded, size), np.float32)
    own_prior, both = np.empty((n_parcels, size), np.float32), np.empty((n_parcels, size), np.float32)
    normaliser, sums = np.empty((2, size), np.float32), np.empty((n_padded, n_features * WIDTH), np.float32)
    peak, scale, shape = normaliser[0], normaliser[1], (n_features, n_locations)
    zero = np.intp(0)  # a literal would make a version of `_copy` for each place that it stands in
    for first in range(index * size, n_locations, len(total) * size):
        width = min(size, n_locations - first)
        for array in (block, own_prior, both, sums):  # past the last location, features of 0 add nothing
            for place in range(0, array.size, WIDTH):
                store(array, place, spread(0.0))
        _copy(prior, first, own_prior, zero, width)
        for j, address in enumerate(addresses):
            _copy(numba.carray(floats_at(address), shape), first, block, zero, width)
            coming = numba.carray(floats_at(addresses[(j + 1) % len(addresses)]), shape)
            multiply(coefficients, block, weight, coming, first)
            _softmax(weight[:n_parcels], own_prior, both, peak, scale)
            log2_normaliser[index] += _log2_sum(peak[:width], scale[:width])
            add_products(weight, block, sums)
        for k in range(n_parcels):
            for f in range(n_features):
                lanes = np.float32(0)
                for lane in range(WIDTH):
                    lanes += sums[k, f * WIDTH + lane]
                total[index, k, f] += lanes
        _copy(both, zero, responsibility, first, width)


@compiled(**INNER)
def _copy(source: np.ndarray, first: int, target: np.ndarray, place: int, width: int) -> None:
    for row in range(len(source)):
        old, new = source[row, first:], target[row, place:]
        for i in range(width):
            new[i] = old[i]


@compiled(**INNER)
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


@compiled(**INNER)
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
