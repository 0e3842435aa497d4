"""The Potts model and the convolutional RBM, which is a Potts model between locations and hidden units.

"The framework" is the Diedrichsen lab's "Generative framework".
"""

from dataclasses import field
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from voxelzoo.models.checks import InputError, require_count
from voxelzoo.models.kernels import scans
from voxelzoo.models.kernels.lanes import WIDTH
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.arrangements import Independent
from voxelzoo.models.parcellation.coupled import Coupled, centred
from voxelzoo.models.parcellation.emissions import Sums
from voxelzoo.models.parcellation.graph import Graph
from voxelzoo.models.parts import unlearned

_MOST_PULL = 300.0
"""The largest sum of a node's edges that the sampler's products of exponentials can hold, in nats."""

_EDGE_SPREAD = 0.5
"""The prior SD of an edge's own θ w around that of its class."""


class Potts(Coupled):
    """Neighbours tend to share a label: the interaction is Σ_edges θ w [u_i = u_j], each edge counted once.

    Attributes:
        graph: The weights w, as a SciPy sparse matrix (location, location), or a list with one for each
            class of edges. Each class has its own θ. By default w is 1 between the data's neighbours.
        theta: A value for θ, or one for each class, which is then not learned.
        per_edge: Whether each edge learns its own θ, under a normal prior around the mean of its class.
        smoothing: How often the π of the first stage is averaged over neighbours, unless it is frozen.
    """

    words: ClassVar[str] = "a Potts model"

    graph: Any = field(default=None, repr=False)
    theta: Any = field(default=None, kw_only=True)
    per_edge: bool = field(default=False, kw_only=True)
    smoothing: int = field(default=0, kw_only=True)

    coupling = Parameter("edge_class", step=0.5)

    _first_pull: ClassVar[float] = 2.0
    """The sum of θ w over a typical node's edges at the start."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("smoothing", self.smoothing, minimum=0)
        if self.graph is not None and not isinstance(self.graph, Graph):
            self.graph = self._graph_of(self.graph)
        if self.theta is not None:
            try:
                theta = np.asarray(self.theta, float)
            except (TypeError, ValueError):
                theta = np.array(np.nan)
            if theta.ndim > 1 or not np.isfinite(theta).all() or self.per_edge:
                raise InputError(
                    f"theta must be a number, or one per class, without per_edge; got {self.theta!r}."
                )
            self.theta = theta.tolist()

    def on_neighbours(self, adjacency: sparse.sparray) -> Self:
        """A copy with the default graph, given the symmetric matrix of neighbouring locations."""
        return self.replace(graph=adjacency)

    @staticmethod
    def _graph_of(matrices: Any) -> Graph:
        return Graph.among_locations(matrices)

    @property
    def hidden_shape(self) -> tuple[int, int]:
        return self.graph.n_nodes - self.graph.n_locations, self.bias().shape[1]

    @property
    def is_learned(self) -> bool:
        return self.base_is_learned or (self.theta is None and not self.frozen)

    def start(self, n_locations: int, n_parcels: int) -> Self:
        graph = self.graph
        graph.require_locations(n_locations)
        n_classes = int(graph.group.max()) + 1
        theta = self._first_pull / graph.degree(graph.weight).mean() if self.theta is None else self.theta
        theta = torch.as_tensor(theta).to(graph.weight).flatten()
        if len(theta) not in (1, n_classes):
            raise InputError(
                f"The graph has {n_classes} classes of edges, but theta has {len(theta)} values."
            )
        theta = theta.expand(n_classes).clone()
        started = self.replace(coupling=theta[graph.group] if self.per_edge else theta, chains=None)
        if (pull := float(graph.degree(started.edge_weights()).max())) > _MOST_PULL:
            raise InputError(
                f"θ w sums to {pull:.0f} at one node, but may not exceed {_MOST_PULL:.0f}. Lower theta."
            )
        return started

    def around(self, base: Independent) -> Self:
        """Fitted alone, π takes up each subject's noise, and hands it back. Smoothing dilutes that."""
        if self.smoothing and not base.frozen:
            if "probability" not in base.parameters():
                raise InputError(f"{type(base).__name__} has no free probabilities. Leave out smoothing.")
            total = base.pool(self.graph.smoothed(base.atlas(), self.smoothing).T).contiguous()
            base = base.replace(probability=(total / total.sum(0)).T)
        return super().around(base)

    def edge_weights(self) -> Tensor:
        """θ w. (edge,)"""
        with unlearned(self.theta is not None):
            coupling = self.coupling
        return (coupling if self.per_edge else coupling.index_select(0, self.graph.group)) * self.graph.weight

    def interaction(self, label: Tensor, hidden: Tensor) -> Tensor:
        belief, (first, second) = label, self.graph.ends.T
        if hidden.shape[-2]:
            batch = torch.broadcast_shapes(label.shape[:-2], hidden.shape[:-2])
            belief = torch.cat([label.expand(*batch, -1, -1), hidden.expand(*batch, -1, -1)], dim=-2)
        agreement = (belief.index_select(-2, first) * belief.index_select(-2, second)).sum(-1)
        return (agreement * self.edge_weights()).sum(-1)

    def chain_interaction(self, chains: Tensor) -> Tensor:
        return (self._agreeing(chains).T * self.edge_weights()).sum(-1)

    def log_penalty(self) -> Tensor:
        if not self.per_edge:
            return super().log_penalty()
        return super().log_penalty() - self._deviation().square().sum() / 2

    def mean_field(self, own: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
        """The framework's eq. 15 at the neighbours' beliefs. With hidden units, its eq. 27 and 28."""
        (n_locations, n_parcels), (starts, neighbour, weight) = own.shape, self._rows(scans.LOG2_E)
        field = torch.zeros(
            self.graph.n_nodes, n_parcels + -n_parcels % WIDTH, dtype=torch.float32, device="cpu"
        )
        field[:n_locations, :n_parcels], field[:, n_parcels:] = own * scans.LOG2_E, -1e30
        belief = torch.empty_like(field)
        arrays = neighbour, weight.float().numpy(), field.numpy(), belief.numpy()
        scans.mean_field_scan(np.zeros_like(starts), *arrays)  # with no edges, each node goes by itself
        for _ in range(sweeps):
            scans.mean_field_scan(starts, *arrays)
        return self._split(belief[:, :n_parcels].contiguous().to(own.device))

    def gibbs(
        self, own: Tensor, chains: Tensor, sweeps: int, temper: float = 1.0, average: bool = False
    ) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """Draws from the framework's eq. 15. With hidden units, from its eq. 24 and 25."""
        relative = centred(own.detach()).clamp_(min=-2 * _MOST_PULL).cpu().numpy()
        field = np.ones((self.graph.n_nodes, own.shape[1]))
        np.exp(relative, out=field[: len(own)], dtype=float)
        starts, neighbour, weight = self._rows(temper)
        factor, state = (
            np.exp(weight.numpy(), dtype=float),
            chains.T.cpu().clone(memory_format=torch.contiguous_format),
        )
        total = torch.zeros(len(field) * average, own.shape[1], dtype=torch.float64, device="cpu")
        for _ in range(sweeps):
            uniform = torch.rand(state.shape, dtype=torch.float32, device="cpu").numpy()
            scans.gibbs_scan(starts, neighbour, factor, field, uniform, state.numpy(), total.numpy())
        beliefs = self._split((total / (sweeps * len(chains))).float().to(own.device)) if average else None
        return state.T.to(own.device), beliefs

    def moments(self, label: Tensor, hidden: Tensor) -> Sums:
        """Σ_edges w ⟨u_iᵀu_j⟩: the framework's eq. 16, or the gradient of its eq. 29."""
        belief = torch.cat([label, hidden]).float().cpu().contiguous().numpy()
        product = scans.edge_products(self.graph.ends.cpu().numpy(), belief)
        return {
            "coupling": self._by_parameter(torch.from_numpy(product).to(label.device) * self.graph.weight)
        }

    def chain_moments(self, chains: Tensor) -> Sums:
        return {"coupling": self._by_parameter(self._agreeing(chains).float().mean(1) * self.graph.weight)}

    def ascent(self, gradient: Sums, n_subjects: int) -> Sums:
        """Divides by Σw², to which the variance of the moments is proportional.

        The prior holds an edge's own θ close to its class's mean, but leaves that mean free to move.
        """
        if self.theta is not None:
            return {}
        weight, group, slope = self.graph.weight.double(), self.graph.group, gradient["coupling"]
        total = group.bincount(slope) if self.per_edge else slope
        by_class = total / group.bincount(weight**2).clamp(min=1e-30)
        if not self.per_edge:
            return {"coupling": 4 * by_class}
        stiffness = 1 / (n_subjects * _EDGE_SPREAD**2)
        own = slope / weight**2 - by_class[group] - self._deviation() * _EDGE_SPREAD * stiffness / weight
        return {"coupling": 4 * by_class[group] + own / (0.25 + stiffness)}

    def in_nats(self, change: Sums) -> Tensor:
        count = self._by_parameter(torch.ones_like(self.graph.weight)).clamp(min=1)
        return change["coupling"] * self._by_parameter(self.graph.weight.abs()) / count

    def _deviation(self) -> Tensor:
        """Each edge's θ w less that at its class's mean θ, in prior SDs."""
        coupling, weight, group = self.coupling, self.graph.weight, self.graph.group
        zeros = coupling.new_zeros(int(group.max()) + 1)
        square = weight.to(coupling.dtype) ** 2
        mean = zeros.index_add(0, group, coupling * square) / zeros.index_add(0, group, square).clamp(
            min=1e-30
        )
        return (coupling - mean[group]) * weight / _EDGE_SPREAD

    def _by_parameter(self, by_edge: Tensor) -> Tensor:
        return by_edge.double() if self.per_edge else self.graph.group.bincount(by_edge.double())

    def _agreeing(self, chains: Tensor) -> Tensor:
        """(edge, chain)"""
        first, second = self.graph.ends.T
        return chains.T.index_select(0, first) == chains.T.index_select(0, second)

    def _rows(self, scale: float) -> tuple[np.ndarray, np.ndarray, Tensor]:
        graph = self.graph
        weight = (scale * self.edge_weights().detach()).index_select(0, graph.edge).cpu()
        return graph.starts.cpu().numpy(), graph.neighbour.cpu().numpy(), weight

    def _split(self, belief: Tensor) -> tuple[Tensor, Tensor]:
        return belief[: self.graph.n_locations], belief[self.graph.n_locations :]


class ConvolutionalRBM(Potts):
    """Hidden units with K states each pull the locations they see to their state: tr(H W Uᵀ), W = Σ θ_c W_c.

    Attributes:
        graph: The kernels W_c, as a SciPy sparse matrix (hidden unit, location) or a list of them. By default
            there is a unit at each location, which sees that location and its neighbours.
        theta: A value for θ, or one for each kernel, which is then not learned.
        per_edge: Whether every entry of the kernels learns its own θ.
    """

    words: ClassVar[str] = "a convolutional restricted Boltzmann machine"
    _first_pull: ClassVar[float] = 4.0

    def on_neighbours(self, adjacency: sparse.sparray) -> Self:
        return self.replace(graph=adjacency + sparse.eye_array(adjacency.shape[0]))

    @staticmethod
    def _graph_of(matrices: Any) -> Graph:
        return Graph.to_hidden(matrices)

    def given_hidden(self, hidden: Tensor) -> Tensor:
        (unit, location), n_locations = self.graph.ends.T, self.graph.n_locations
        pull = hidden.index_select(-2, unit - n_locations) * self.edge_weights().unsqueeze(-1)
        return pull.new_zeros(*pull.shape[:-2], n_locations, pull.shape[-1]).index_add(-2, location, pull)
