"""An atlas in which each location pools its counts with its neighbours'."""

from dataclasses import field
from typing import Any, ClassVar, Self

import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.parcellation.arrangements import AUTO, Independent
from voxelzoo.models.parcellation.graph import Graph


class Pooled(Independent):
    """A label answers to the probabilities π of all locations near it, so each π is fitted to many labels.

    With an averaging kernel A, the label k at location i has the log weight Σ_j A_ij log π_jk. Normalised,
    those weights are the atlas. Their total Z_i is 1 where neighbours agree and less elsewhere, and the
    program keeps it as a penalty on roughness, so that the M-step is π ∝ A Σ q + pseudocount/K.

    A free atlas takes up each subject's noise and hands it back as a prior. Pooling dilutes that noise.

    Attributes:
        smoothing: How many steps of averaging with the neighbours make up A. It may be a fraction, or "auto"
            for the number that best predicts held-out data.
        graph: The neighbours' weights, as a SciPy sparse matrix. By default they are the data's neighbours.
    """

    words: ClassVar[str] = "label probabilities for each location, pooled with those of its neighbours"

    smoothing: float | str = AUTO
    graph: Any = field(default=None, repr=False)
    pseudocount: float = field(default=0.25, kw_only=True)
    n_subjects: int = field(default=0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shared:
            raise InputError("A shared arrangement has nothing to pool. Use Independent(shared=True).")
        if self.smoothing != AUTO:
            require_positive(f'smoothing, unless it is "{AUTO}",', self.smoothing, or_zero=True)
        if self.graph is not None and not isinstance(self.graph, Graph):
            self.graph = _averaging(Graph.among_locations(self.graph))

    def on_neighbours(self, adjacency: sparse.sparray) -> Self:
        """A copy with the default graph, given the symmetric matrix of neighbouring locations."""
        return self.replace(graph=adjacency)

    def for_subjects(self, n_subjects: int) -> Self:
        return self.replace(n_subjects=n_subjects)

    def start(self, n_locations: int, n_parcels: int) -> Self:
        if self.graph is not None and self.graph.n_locations != n_locations:
            raise InputError(f"The graph has {self.graph.n_locations} locations, but the data {n_locations}.")
        return super().start(n_locations, n_parcels)

    def atlas(self) -> Tensor:
        weight = self._weights()
        return (weight / weight.sum(0)).T

    def log_penalty(self) -> Tensor:
        """The pseudocount's, and Σ_i log Z_i for each subject."""
        roughness = self._weights().sum(0).log().sum(dtype=torch.float64)
        return super().log_penalty() + self.n_subjects * roughness

    def pool(self, total: Tensor) -> Tensor:
        return self._averaged(total)

    def _weights(self) -> Tensor:
        return self._averaged(self.probability.T.log()).exp()

    def _averaged(self, values: Tensor) -> Tensor:
        """A times values (parcel, location)."""
        steps, graph = 1.0 if self.smoothing == AUTO else float(self.smoothing), self.graph
        if graph is None or not steps:
            return values
        weight, nodes = graph.weight.to(values.dtype), values.T.contiguous()
        bags = graph.neighbour, graph.starts[:-1].int(), weight[graph.edge]
        kept = 1 - graph.degree(weight).unsqueeze(1)
        while steps > 0:
            near = embedding_bag(bags[0], nodes, bags[1], mode="sum", per_sample_weights=bags[2])
            nodes, steps = nodes.lerp(near.addcmul(kept, nodes), min(steps, 1)), steps - 1
        return nodes.T.contiguous()


def _averaging(graph: Graph) -> Graph:
    """Metropolis's weights, with which one step is symmetric and each location's weights sum to 1."""
    if (graph.weight < 0).any():
        raise InputError("The weights of a pooled atlas's graph cannot be negative.")
    weight = graph.weight / graph.weight.mean()
    return graph.replace(weight=weight / (1 + graph.degree(weight)[graph.ends].amax(1)))
