"""Sparse weighted graphs whose edges fall into classes."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record


class Graph(Record):
    """Edges, each listed once, and for each node the edges that meet it.

    Attributes:
        n_locations: The first nodes are locations. Any others are hidden units.
        ends: (edge, 2)
        weight: (edge,)
        group: Each edge's class, from 0. (edge,)
        starts: Node i has the entries `starts[i]` to `starts[i + 1]` of `neighbour` and `edge`.
    """

    n_locations: int
    ends: Tensor
    weight: Tensor
    group: Tensor
    starts: Tensor
    neighbour: Tensor
    edge: Tensor

    @classmethod
    def among_locations(cls, matrices: Any) -> Self:
        """From weights (location, location), symmetric or one triangle; or a list with one per class."""
        classes = [_upper_triangle(matrix) for matrix in _checked(matrices)]
        return cls._joined(classes, classes[0].shape[0], 0)

    @classmethod
    def to_hidden(cls, matrices: Any) -> Self:
        """From weights (hidden unit, location), or a list with one per class."""
        classes = _checked(matrices)
        return cls._joined(classes, classes[0].shape[1], classes[0].shape[0])

    @classmethod
    def _joined(cls, classes: Sequence[sparse.coo_array], n_locations: int, n_hidden: int) -> Self:
        offset = n_locations if n_hidden else 0
        pairs = np.concatenate([np.column_stack([own.row + offset, own.col]) for own in classes])
        ends = torch.tensor(pairs, dtype=torch.int64)
        weight = torch.tensor(np.concatenate([own.data for own in classes]), dtype=torch.float32)
        group = torch.arange(len(classes)).repeat_interleave(torch.tensor([own.nnz for own in classes]))
        node, order = ends.flatten().sort(stable=True)
        starts = torch.searchsorted(node, torch.arange(n_locations + n_hidden + 1))
        return cls(n_locations, ends, weight, group, starts, ends.flip(1).flatten()[order].int(), order // 2)

    @property
    def n_nodes(self) -> int:
        """The number of locations and hidden units."""
        return len(self.starts) - 1

    def require_locations(self, n_locations: int) -> None:
        """Refuse data with another number of locations, and a graph that joins none."""
        if self.n_locations != n_locations:
            raise InputError(
                f"The graph has {self.n_locations} locations, but the data has {n_locations}. "
                "Its rows must be the data's locations, in their order."
            )
        if not len(self.ends):
            raise InputError("The graph has no edges. Use the independent arrangement.")

    def smoothed(self, values: Tensor, steps: int) -> Tensor:
        """Values (location, feature) after some steps of averaging each node with its neighbours."""
        nodes = values.new_zeros(self.n_nodes, values.shape[1] + 1)
        nodes[: len(values)] = torch.cat([values, torch.ones_like(values[:, :1])], dim=1)
        weight = (self.weight / self.weight.abs().mean()).clamp(min=0)[self.edge].to(values.dtype)
        for _ in range(steps):
            nodes = nodes + embedding_bag(
                self.neighbour.long(), nodes, self.starts[:-1], mode="sum", per_sample_weights=weight
            )
        return nodes[: len(values), :-1] / nodes[: len(values), -1:]

    def degree(self, weight: Tensor) -> Tensor:
        """Each node's sum of the size of its edges' `weight`. (node,)"""
        return weight.new_zeros(self.n_nodes).index_add_(
            0, self.ends.flatten(), weight.abs().repeat_interleave(2)
        )


def _checked(matrices: Any) -> list[sparse.coo_array]:
    given = list(matrices) if isinstance(matrices, list | tuple) else [matrices]
    if not given or not all(sparse.issparse(matrix) and matrix.ndim == 2 for matrix in given):
        raise InputError(
            f"A graph is a SciPy sparse matrix, or a list of them, got {type(matrices).__name__}. "
            "Wrap an array in scipy.sparse.csr_array."
        )
    classes = [sparse.coo_array(matrix, dtype=float, copy=True) for matrix in given]
    for own in classes:
        if own.shape != classes[0].shape or not np.isfinite(own.data).all():
            raise InputError(f"A graph's weights must be finite, and all of shape {classes[0].shape}.")
        own.sum_duplicates()
        own.eliminate_zeros()
    return classes


def _upper_triangle(matrix: sparse.coo_array) -> sparse.coo_array:
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"A graph of locations must be square, got shape {matrix.shape}.")
    upper, lower = sparse.triu(matrix, 1, "coo"), sparse.triu(matrix.T, 1, "coo")
    if upper.nnz and lower.nnz and abs(upper - lower).max() > 1e-6 * abs(upper).max():
        raise InputError("The graph's weights are not symmetric. Pass (W + W.T) / 2, or one triangle.")
    return upper if upper.nnz else lower
