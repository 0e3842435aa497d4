"""An atlas in which each location pools its counts with its neighbours'."""

from dataclasses import field
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.parcellation.arrangements import Independent
from voxelzoo.models.parcellation.base import AUTO
from voxelzoo.models.parcellation.graph import Graph
from voxelzoo.models.records import Record

_PATCH = 150
"""The locations in each patch of a sample."""


class Averaging(Record):
    """One step of averaging each location with its neighbours, as the rows of a sparse matrix."""

    starts: Tensor
    neighbour: Tensor
    weight: Tensor

    @classmethod
    def over(cls, graph: Graph) -> Self:
        """With Metropolis's weights, which make the matrix symmetric and each row sum to 1."""
        if (graph.weight < 0).any():
            raise InputError("The weights of a pooled atlas's graph cannot be negative.")
        weight = graph.weight / graph.weight.mean()
        weight = weight / (1 + graph.degree(weight)[graph.ends].amax(1))
        upper = sparse.coo_array((weight.numpy(), graph.ends.T.numpy()), shape=(graph.n_locations,) * 2)
        whole = sparse.csr_array(upper + upper.T + sparse.diags_array(1 - graph.degree(weight).numpy()))
        return cls(
            torch.tensor(whole.indptr).int(), torch.tensor(whole.indices).int(), torch.tensor(whole.data)
        )

    @property
    def n_locations(self) -> int:
        """The number of locations."""
        return len(self.starts) - 1

    def matrix(self) -> sparse.csr_array:
        """(location, location)"""
        return sparse.csr_array((self.weight.numpy(), self.neighbour.numpy(), self.starts.numpy()))

    def step(self, values: Tensor) -> Tensor:
        """The averages of values (location, parcel)."""
        weight = self.weight.to(values.dtype)
        return embedding_bag(self.neighbour, values, self.starts[:-1], mode="sum", per_sample_weights=weight)


class Pooled(Independent):
    """A label answers to the probabilities π of all locations near it, so each π is fitted to many labels.

    With an averaging kernel A, the label k at location i has the log weight Σ_j A_ij log π_jk. Normalised,
    those weights are the atlas. Their total Z_i is 1 where neighbours agree and less elsewhere, and the
    program keeps it as a penalty on roughness, so that the M-step is π ∝ A Σ q + pseudocount/K.

    A free atlas takes up each subject's noise and hands it back as a prior. Pooling dilutes that noise.

    Attributes:
        pseudocount: It is smaller than a free atlas's, since the neighbours' counts keep π from 0.
        smoothing: How many steps of averaging with the neighbours make up A. It may be a fraction, or "auto"
            for the number that best predicts held-out data.
        graph: The neighbours' weights, as a SciPy sparse matrix. By default they are the data's neighbours.
    """

    words: ClassVar[str] = "label probabilities for each location, pooled with those of its neighbours"

    smoothing: float | str = AUTO
    graph: Any = field(default=None, repr=False)
    pseudocount: float = field(default=0.02, kw_only=True)
    n_subjects: int = field(default=0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shared:
            raise InputError("A shared arrangement has nothing to pool. Use Independent(shared=True).")
        if self.smoothing != AUTO:
            require_positive(f'smoothing, unless it is "{AUTO}",', self.smoothing, or_zero=True)
        if self.graph is not None and not isinstance(self.graph, Averaging):
            self.graph = Averaging.over(Graph.among_locations(self.graph))

    def on_neighbours(self, adjacency: sparse.sparray) -> Self:
        """A copy with the default graph, given the symmetric matrix of neighbouring locations."""
        return self.replace(graph=adjacency)

    def for_subjects(self, n_subjects: int) -> Self:
        return self.replace(n_subjects=n_subjects)

    def start(self, n_locations: int, n_parcels: int) -> Self:
        if self.graph is not None and self.graph.n_locations != n_locations:
            raise InputError(f"The graph has {self.graph.n_locations} locations, but the data {n_locations}.")
        return super().start(n_locations, n_parcels)

    def on_sample(self, seeds: Tensor, size: int) -> tuple[Self, Tensor] | None:
        """Patches around some of the seeds, so that most locations keep their neighbours."""
        if self.frozen or self.overrides():
            return None
        if self.graph is None:
            return self, seeds[:: -(-len(seeds) // size)]
        matrix, chosen = self.graph.matrix(), np.zeros(self.graph.n_locations, np.float32)
        chosen[seeds[:: -(-len(seeds) * _PATCH // size)]] = 1
        while (count := chosen.sum()) < size:
            new = np.flatnonzero((matrix @ chosen > 0) > chosen)
            if not len(new):
                return None
            chosen[new[:: -(-len(new) // int(size - count))]] = 1
        index = np.flatnonzero(chosen)
        return self.replace(graph=matrix[index][:, index]), torch.from_numpy(index)

    def atlas(self) -> Tensor:
        return self._normalised()[0]

    def log_penalty(self) -> Tensor:
        """The pseudocount's, and Σ_i log Z_i for each subject."""
        return super().log_penalty() + self.n_subjects * self._normalised()[1]

    def pool(self, total: Tensor) -> Tensor:
        return self._averaged(total.T).T.contiguous()

    def _normalised(self) -> tuple[Tensor, Tensor]:
        """The atlas, and Σ log Z. A pass asks for them several times, so the last are kept."""
        probability = self.probability
        if (last := vars(self).get("_last")) and last[0] is probability:
            return last[1]
        weight = self._averaged(probability.log2()).exp2().T.contiguous()
        total = weight.sum(0)
        result = (weight / total).T, total.log().sum(dtype=torch.float64)
        if not probability.requires_grad:
            self._last = probability, result
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in super().__getstate__().items() if name != "_last"}

    def _averaged(self, values: Tensor) -> Tensor:
        """A times values (location, parcel)."""
        steps = 1.0 if self.smoothing == AUTO else float(self.smoothing)
        while self.graph is not None and steps > 0:
            stepped = self.graph.step(values := values.contiguous())
            values, steps = stepped if steps >= 1 else values.lerp(stepped, steps), steps - 1
        return values
