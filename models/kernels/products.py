"""The two matrix products of the compiled E-step, for contiguous float32 blocks that are in the cache.

With few parcels, BLAS spends longer packing such blocks than multiplying them. These loops pack nothing.
Each keeps five rows of sums in registers, which is as many as AVX2 has room for. So `left` has a multiple
of `TILE` rows, and `right` a multiple of `WIDTH` columns.
"""

import numpy as np

from voxelzoo.models.kernels.compiling import INNER, compiled
from voxelzoo.models.kernels.lanes import WIDTH, load, prefetch, spread, store

TILE = 5


@compiled(**INNER)
def multiply(
    left: np.ndarray, right: np.ndarray, product: np.ndarray, coming: np.ndarray, first: int
) -> None:
    """product = left · right. Meanwhile the next `right` is fetched: `coming`, from column `first` on."""
    n_rows, size = right.shape
    for k in range(0, len(left), TILE):
        for i in range(0, size, WIDTH):
            a = b = c = d = e = spread(0.0)
            for f in range(n_rows):
                x = load(right, f * size + i)
                if k == 0:
                    prefetch(coming, f * coming.shape[1] + first + i)
                a = a + spread(left[k, f]) * x
                b = b + spread(left[k + 1, f]) * x
                c = c + spread(left[k + 2, f]) * x
                d = d + spread(left[k + 3, f]) * x
                e = e + spread(left[k + 4, f]) * x
            for row, own in enumerate((a, b, c, d, e)):
                store(product, (k + row) * size + i, own)


@compiled(**INNER)
def add_products(left: np.ndarray, right: np.ndarray, sums: np.ndarray) -> None:
    """Add left · rightᵀ to `sums`, which keeps the lanes apart. (row of left, row of right, lane)"""
    n_rows, size = right.shape
    for k in range(0, len(left), TILE):
        for f in range(n_rows):
            a = b = c = d = e = spread(0.0)
            for i in range(0, size, WIDTH):
                x, place = load(right, f * size + i), k * size + i
                a = a + load(left, place) * x
                b = b + load(left, place + size) * x
                c = c + load(left, place + 2 * size) * x
                d = d + load(left, place + 3 * size) * x
                e = e + load(left, place + 4 * size) * x
            for row, own in enumerate((a, b, c, d, e)):
                place = ((k + row) * n_rows + f) * WIDTH
                store(sums, place, load(sums, place) + own)
