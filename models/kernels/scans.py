"""Compiled scans of a graph's nodes, each of which sees the newest state of its neighbours.

A scan runs from the last node to the first, so hidden units come before locations. Arrays have a row per
node. Numba keeps the machine code on disk, so each function is compiled once. An unsigned index
spares the test for a negative one.
"""

import numpy as np

from voxelzoo.models.kernels.compiling import compiled
from voxelzoo.models.kernels.lanes import (
    WIDTH,
    larger,
    largest,
    load,
    powers_of_two,
    spread,
    store,
    summed,
)

LOG2_E = 1.4426950408889634


@compiled()
def gibbs_scan(
    starts: np.ndarray,
    neighbour: np.ndarray,
    factor: np.ndarray,
    own: np.ndarray,
    uniform: np.ndarray,
    chains: np.ndarray,
    marginal: np.ndarray,
) -> None:
    """Redraw every node of `chains` (node, chain), and add the conditionals to `marginal` if it has rows.

    p(u_i = k | rest) ∝ own[i, k] Π_j factor[ij]^[u_j = k], so the loop takes no exponential.
    """
    n_states = own.shape[1]
    weight = np.empty(n_states)
    for node in range(len(chains) - 1, -1, -1):
        for chain in range(chains.shape[1]):
            for k in range(n_states):
                weight[k] = own[node, k]
            for entry in range(starts[node], starts[node + 1]):
                weight[np.uint32(chains[np.uint32(neighbour[entry]), chain])] *= factor[entry]
            total = 0.0
            for k in range(n_states):
                total += weight[k]
            left, state = uniform[node, chain] * total, 0
            for k in range(n_states - 1):
                left -= weight[k]
                state += left >= 0
            chains[node, chain] = state
            if len(marginal):
                for k in range(n_states):
                    marginal[node, k] += weight[k] / total


@compiled()
def mean_field_scan(
    starts: np.ndarray, neighbour: np.ndarray, weight: np.ndarray, own: np.ndarray, belief: np.ndarray
) -> None:
    """q_i ∝ 2^(own_i + Σ_j weight_ij q_j) at every node, each of which raises the bound.

    Rows are padded to a multiple of `WIDTH` with states that `own` rules out.
    """
    n_nodes, width = own.shape
    for node in range(n_nodes - 1, -1, -1):
        row, peak, total = node * width, spread(-1e38), spread(0.0)
        for k in range(0, width, WIDTH):
            field = load(own, row + k)
            for entry in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
                field = field + spread(weight[entry]) * load(belief, neighbour[entry] * width + k)
            store(belief, row + k, field)
            peak = larger(peak, field)
        peak = largest(peak)
        for k in range(row, row + width, WIDTH):
            field = powers_of_two(load(belief, k) - peak)
            store(belief, k, field)
            total = total + field
        scale = spread(1.0) / summed(total)
        for k in range(row, row + width, WIDTH):
            store(belief, k, load(belief, k) * scale)


@compiled()
def edge_products(ends: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """q_iᵀq_j for every edge."""
    product = np.zeros(len(ends), np.float32)
    for edge in range(len(ends)):
        first, second, total = ends[edge, 0], ends[edge, 1], np.float32(0)
        for k in range(belief.shape[1]):
            total += belief[first, k] * belief[second, k]
        product[edge] = total
    return product
