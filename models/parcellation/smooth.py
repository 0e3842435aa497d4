"""An atlas whose logits vary smoothly in space. It has no update of its own, so EM takes gradient steps."""

from dataclasses import field
from typing import Any, ClassVar, Self

import torch
from scipy import sparse
from torch import Tensor

from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.arrangements import Independent
from voxelzoo.models.parcellation.graph import Graph


class SmoothAtlas(Independent):
    """π = softmax(η), and η has a Gaussian Markov random field for its prior.

    Each location's probabilities borrow from its neighbours', which helps most in a small group. Given π,
    a subject's labels are still independent.

    Attributes:
        roughness: The prior SD of the difference between neighbours' logits.
        graph: The neighbours' weights w, as a SciPy sparse matrix. By default w is 1 between the data's.
    """

    words: ClassVar[str] = "label probabilities whose logits vary smoothly from place to place"

    roughness: float = 1.0
    graph: Any = field(default=None, repr=False)

    logit = Parameter("location", "parcel", step=2.0)

    def __post_init__(self) -> None:
        require_positive("roughness", self.roughness)
        if self.shared or self.pseudocount != 1:
            raise InputError("A smooth atlas takes neither `shared` nor `pseudocount`. Set its `roughness`.")
        if self.graph is not None and not isinstance(self.graph, Graph):
            self.graph = Graph.among_locations(self.graph)
            if (self.graph.weight < 0).any():
                raise InputError("The weights of a smooth atlas's graph cannot be negative.")

    def on_neighbours(self, adjacency: sparse.sparray) -> Self:
        """A copy with the default graph, given the symmetric matrix of neighbouring locations."""
        return self.replace(graph=adjacency)

    def start(self, n_locations: int, n_parcels: int) -> Self:
        self.graph.require_locations(n_locations)
        return self.replace(logit=torch.zeros(n_locations, n_parcels))

    def atlas(self) -> Tensor:
        return self.logit.softmax(-1)

    def log_penalty(self) -> Tensor:
        """−½ Σ_edges w ‖η_i − η_j‖²/roughness² − ½ ‖η‖²/10², whose last term keeps lone locations finite."""
        logit, (first, second) = self.logit, self.graph.ends.T
        difference = (logit.index_select(0, first) - logit.index_select(0, second)) / self.roughness
        return -((self.graph.weight[:, None] * difference**2).sum() + (logit / 10).square().sum()) / 2
