"""Arrangements that tie locations together: p(u, h) = Π_i π_i[u_i] · exp(interaction(u, h)) / Z.

Z is unknown, so the Pyro program leaves it out, and adds a factor that is 0 but has its gradient.

A belief is a row of probabilities for each node, and a draw is a belief of zeros and ones. Chains are
integers (chain, node), with the labels first and then the hidden units h, if there are any.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import field
from functools import partial
from typing import Any, ClassVar, Self

import pyro
import torch
from pyro.distributions import Categorical, constraints
from torch import Tensor
from torch.nn.functional import one_hot

from voxelzoo.models.checks import InputError, require_count, require_instance
from voxelzoo.models.coupling import CoupledLabels, sample_belief, sample_coupled
from voxelzoo.models.parcellation.arrangements import Independent
from voxelzoo.models.parcellation.base import Arrangement
from voxelzoo.models.parcellation.emissions import Sums
from voxelzoo.models.parts import unlearned
from voxelzoo.models.records import built_in

N_CHAINS = 16
"""The number of chains that estimate an expectation under the prior."""


class Coupled(Arrangement):
    """What Potts models and restricted Boltzmann machines share.

    The interaction must be linear in the belief of each node, so that its mean under a factorised guide
    is its value at the guide's probabilities.

    Attributes:
        base: Gives π. A fit starts by fitting the model with this arrangement alone.
        learn_base: Whether π is then learned further, together with the interaction.
        learn_emission: The same for the emissions. By default both stay as the first fit left them.
        burn_in: The Gibbs sweeps from independent labels to a draw from the prior.
        chains: The persistent chains of a fit.
        first_atlas: The π of the first fit, if π is learned further. The pseudocount then draws π towards
            it. Drawn towards even probabilities, π would flatten and leave a shared map for θ to explain.
    """

    base: Independent = field(default_factory=Independent, kw_only=True)
    learn_base: bool = field(default=False, kw_only=True)
    learn_emission: bool = field(default=False, kw_only=True)
    burn_in: int = field(default=100, kw_only=True, repr=False)
    chains: Tensor | None = field(default=None, kw_only=True, repr=False)
    first_atlas: Tensor | None = field(default=None, kw_only=True, repr=False)

    learns_from_chains: ClassVar[bool] = True
    """Whether mean field misjudges the interaction's moments, so that by default they are sampled."""

    def __post_init__(self) -> None:
        require_instance("base", self.base, Independent)
        require_count("burn_in", self.burn_in)
        if self.learn_base and built_in(type(self.base)) and not self.base.closed_form:
            raise InputError(
                f"{type(self.base).__name__} is learned before the coupling. Leave out learn_base."
            )

    @property
    @abstractmethod
    def hidden_shape(self) -> tuple[int, int]:
        """The number of hidden units, and of the states of each."""

    @abstractmethod
    def interaction(self, label: Tensor, hidden: Tensor) -> Tensor:
        """The log weight of beliefs (..., location, parcel) and (..., unit, state). Gives (...)."""

    @abstractmethod
    def mean_field(self, own: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
        """The beliefs about labels and hidden units, given each location's log weights (location, parcel)."""

    @abstractmethod
    def gibbs(
        self, own: Tensor, chains: Tensor, sweeps: int, temper: float = 1.0, average: bool = False
    ) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """Advance chains, with the interaction times `temper`. Hidden units are drawn first.

        With `average`, it also gives beliefs: the conditionals, averaged over sweeps and chains.
        """

    def given_hidden(self, hidden: Tensor) -> Tensor:
        """What hidden units (..., unit, state) add to the labels' log weights. (..., location, parcel)"""
        return hidden.new_zeros(())

    @abstractmethod
    def moments(self, label: Tensor, hidden: Tensor) -> Sums:
        """The gradient of `interaction` in each parameter, at one subject's beliefs."""

    @abstractmethod
    def chain_moments(self, chains: Tensor) -> Sums:
        """The mean of `moments` over chains."""

    @abstractmethod
    def ascent(self, gradient: Sums, n_subjects: int) -> Sums:
        """A change for each learned parameter, scaled so that one step size suits models of all sizes.

        `gradient` is the data's moments minus the prior's, per subject.
        """

    @abstractmethod
    def in_nats(self, change: Sums) -> Tensor:
        """What a change of the parameters does to the log weights that they stand for."""

    def chain_interaction(self, chains: Tensor) -> Tensor:
        """The interaction of each chain."""
        return torch.stack([self.interaction(*self.beliefs(chain)) for chain in chains])

    @property
    def is_learned(self) -> bool:
        """Whether the interaction or π is learned once the interaction is there."""
        return not self.frozen

    @property
    def base_is_learned(self) -> bool:
        """Whether π changes once the interaction is there."""
        return self.learn_base and not (self.frozen or self.base.frozen)

    def bias(self) -> Tensor:
        """η = log π. (location, parcel)"""
        with unlearned(not self.base_is_learned):
            return self.base.atlas().log()

    def log_penalty(self) -> Tensor:
        with unlearned(not self.base_is_learned):
            penalty, peak = self.base.log_penalty(), self.first_atlas
            if peak is None or "probability" not in vars(self.base):
                return penalty
            moved = (peak - 1 / peak.shape[1]) * (self.base.probability / peak).log()
            return penalty + self.base.pseudocount * moved.sum()

    def beliefs(self, chains: Tensor) -> tuple[Tensor, Tensor]:
        """The labels and hidden units of chains, one-hot."""
        atlas, (n_hidden, n_states) = self.bias(), self.hidden_shape
        label, hidden = chains.long().split([len(atlas), n_hidden], dim=-1)
        return one_hot(label, atlas.shape[1]).to(atlas), one_hot(hidden, n_states).to(atlas)

    def fresh_chains(self, probability: Tensor, n_chains: int) -> Tensor:
        """Chains with independent labels of some `probability` (location, parcel), and even hidden units."""
        bounds = probability.cumsum(1)[:, :-1].contiguous()
        uniform = torch.rand(len(bounds), n_chains, dtype=bounds.dtype, device=bounds.device)
        n_hidden, n_states = self.hidden_shape
        hidden = torch.randint(n_states, (n_chains, n_hidden), device=bounds.device)
        return torch.cat([torch.searchsorted(bounds, uniform, right=True).T, hidden], dim=1).int()

    @torch.no_grad()
    def draw(self, n_chains: int) -> Tensor:
        """Chains from the prior."""
        bias = self.bias()
        return self.gibbs(bias, self.fresh_chains(bias.exp(), n_chains), self.burn_in)[0]

    @torch.no_grad()
    def advanced(self, sweeps: int, n_chains: int = N_CHAINS) -> Tensor:
        """The persistent chains after some more sweeps."""
        bias = self.bias()
        chains = self.fresh_chains(bias.exp(), n_chains) if self.chains is None else self.chains
        return self.gibbs(bias, chains, sweeps)[0]

    def atlas(self) -> Tensor:
        """An estimate from chains, since the interaction makes the marginal differ from π."""
        beliefs = self.gibbs(self.bias(), self.advanced(20), 20, average=True)[1]
        assert beliefs is not None
        return beliefs[0]

    @abstractmethod
    def start(self, n_locations: int, n_parcels: int) -> Self:
        """A copy whose interaction has start values. `base` must have its own already."""

    def around(self, base: Independent) -> Self:
        """A copy that builds on `base`, as it was fitted alone."""
        learned = self.replace(base=base).base_is_learned
        return self.replace(base=base, first_atlas=base.parameters().get("probability") if learned else None)

    def sample_group(self, n_subjects: int) -> None:
        super().sample_group(n_subjects)
        if self.chains is not None and torch.is_grad_enabled() and not self.frozen:
            chains, bias = self.advanced(1), self.bias()
            own = bias.gather(1, chains[:, : len(bias)].T.long()).sum(0)
            log_z = n_subjects * (own + self.chain_interaction(chains)).mean()
            pyro.factor("log_z_gradient", log_z.detach() - log_z)

    def sample(self, j: int, locations: pyro.plate) -> Tensor:
        bias, (n_hidden, n_states) = self.bias(), self.hidden_shape
        hidden, draw = bias.new_zeros(0, n_states), partial(self._draw_nodes, slice(len(bias)))
        if n_hidden:
            prior = _Nodes(
                bias.new_zeros(n_hidden, n_states), partial(self._draw_nodes, slice(len(bias), None))
            )
            units = pyro.plate(f"units_{j}", n_hidden, dim=-1)
            hidden = sample_belief(f"hidden_{j}", prior, units, n_states).to(bias.dtype)
            draw = partial(self._draw_labels, hidden)
        return sample_coupled(
            f"label_{j}", _Nodes(bias, draw, partial(self.interaction, hidden=hidden)), locations
        )

    def _draw_nodes(self, nodes: slice, shape: torch.Size) -> Tensor:
        return self.draw(shape.numel())[:, nodes].reshape(*shape, -1).long()

    def _draw_labels(self, hidden: Tensor, shape: torch.Size) -> Tensor:
        logits = self.bias() + self.given_hidden(hidden)
        return Categorical(logits=logits.expand(*shape, -1, -1)).sample()


def centred(own: Tensor) -> Tensor:
    """Log weights (location, parcel) in float32, which loses nothing once each location's largest is 0."""
    return (own.T - own.T.amax(0)).float().T


class _Nodes(CoupledLabels):
    """Nodes with log weights (node, state) of their own, a joint sampler, and an interaction."""

    def __init__(self, own: Tensor, draw: Callable, interaction: Callable | None = None) -> None:
        self.own, self.draw, self.interaction = own, draw, interaction
        super().__init__(own.shape[:1], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, self.own.shape[1] - 1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "_Nodes":
        expanded = _Nodes(self.own, self.draw, self.interaction)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.draw(torch.Size((*sample_shape, *self.batch_shape[:-1])))

    def log_prob(self, value: Tensor) -> Tensor:
        result = self.own[torch.arange(len(self.own), device=value.device), value]
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def coupling(self, labels: Tensor) -> Tensor:
        labels = labels.expand(*labels.shape[:-1], len(self.own))
        return self.expected_coupling(one_hot(labels, self.own.shape[1]).to(self.own.dtype))

    def expected_coupling(self, responsibility: Tensor) -> Tensor:
        assert self.interaction is not None
        return self.interaction(responsibility).unsqueeze(-1)
