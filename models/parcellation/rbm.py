"""The multinomial restricted Boltzmann machine of the Diedrichsen lab's "Generative framework"."""

from typing import ClassVar, Self

import torch
from torch import Tensor

from voxelzoo.models.checks import require_count, require_positive
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.coupled import Coupled
from voxelzoo.models.parcellation.emissions import Sums


class RBM(Coupled):
    """Binary hidden units each switch a whole pattern of labels on: Σ_h h (vec(U)ᵀW_h + b_h).

    It learns the ways in which subjects differ, and knows nothing of neighbours.

    Attributes:
        n_hidden: The number of hidden units.
        weight_scale: The SD of the normal prior on each weight.
    """

    words: ClassVar[str] = "a restricted Boltzmann machine"

    n_hidden: int = 8
    weight_scale: float = 1.0

    hidden_weight = Parameter("unit", "location", "parcel", step=0.1)
    hidden_bias = Parameter("unit", step=1.0)

    learns_from_chains: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("n_hidden", self.n_hidden)
        require_positive("weight_scale", self.weight_scale)

    @property
    def hidden_shape(self) -> tuple[int, int]:
        return self.n_hidden, 2

    def start(self, n_locations: int, n_parcels: int) -> Self:
        atlas = self.base.atlas()
        weight = torch.randn(self.n_hidden, *atlas.shape).to(atlas) * min(
            self.weight_scale, n_locations**-0.5
        )
        return self.replace(hidden_weight=weight, hidden_bias=-(weight * atlas).sum((1, 2)), chains=None)

    def interaction(self, label: Tensor, hidden: Tensor) -> Tensor:
        return (hidden[..., 1] * self._input(label)).sum(-1)

    def given_hidden(self, hidden: Tensor) -> Tensor:
        weight = self.hidden_weight
        return torch.tensordot(hidden[..., 1].to(weight.dtype), weight, dims=1)

    def log_penalty(self) -> Tensor:
        return super().log_penalty() - (self.hidden_weight / self.weight_scale).square().sum() / 2

    def mean_field(self, own: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
        """The framework's eq. 22 and 23 in turn, from hidden units that are off (eq. 21)."""
        label = _softmax(own)
        hidden = _two_states(self._input(label).sigmoid())
        for _ in range(sweeps):
            label = _softmax(own + self.given_hidden(hidden))
            before, hidden = hidden, _two_states(self._input(label).sigmoid())
            if (hidden - before).abs().max() < 1e-4:
                break
        return label, hidden

    def gibbs(
        self, own: Tensor, chains: Tensor, sweeps: int, temper: float = 1.0, average: bool = False
    ) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """Draws from the framework's eq. 19 and 20 in turn."""
        label, state = chains.long().split([len(own), self.n_hidden], dim=1)
        weight = self.hidden_weight.mT.contiguous()
        labels, units = torch.zeros_like(own), own.new_zeros(self.n_hidden)
        for _ in range(sweeps):
            chosen = weight.gather(1, label.expand(self.n_hidden, -1, -1))
            on = (temper * (chosen.sum(-1).T + self.hidden_bias)).sigmoid()
            state = on.bernoulli()
            probability = (own.T + torch.tensordot(temper * state, weight, dims=1)).softmax(1)
            label = (probability.cumsum(1)[:, :-1] <= torch.rand_like(probability[:, :1])).sum(1)
            if average:
                labels, units = labels + probability.mean(0).T, units + on.mean(0)
        beliefs = (labels / sweeps, _two_states(units / sweeps)) if average else None
        return torch.cat([label, state.long()], dim=1).int(), beliefs

    def moments(self, label: Tensor, hidden: Tensor) -> Sums:
        """⟨h⟩ vec(⟨U⟩) and ⟨h⟩, as in the framework's gradients after eq. 23."""
        on = hidden[:, 1].contiguous()
        return {"hidden_weight": on[:, None, None] * label, "hidden_bias": on}

    def chain_moments(self, chains: Tensor) -> Sums:
        label, hidden = self.beliefs(chains)
        on = hidden[..., 1].T / len(chains)
        return {"hidden_weight": torch.tensordot(on, label, dims=1), "hidden_bias": on.sum(1)}

    def ascent(self, gradient: Sums, n_subjects: int) -> Sums:
        """Centres the labels on π, so that a change of W does not shift the units' mean input."""
        atlas, stiffness = self.base.atlas(), 1 / (n_subjects * self.weight_scale**2)
        slope = gradient["hidden_weight"] - gradient["hidden_bias"][:, None, None] * atlas
        change = (slope - stiffness * self.hidden_weight) / (self.n_hidden / 4 + stiffness)
        return {
            "hidden_weight": change,
            "hidden_bias": gradient["hidden_bias"] - (change * atlas).sum((1, 2)),
        }

    def in_nats(self, change: Sums) -> Tensor:
        return change["hidden_weight"].flatten()

    def _input(self, label: Tensor) -> Tensor:
        weight = self.hidden_weight
        return label.flatten(-2).to(weight.dtype) @ weight.flatten(1).T + self.hidden_bias


def _softmax(logits: Tensor) -> Tensor:
    """Over the last axis, but computed along the first, which is several times faster for short rows."""
    return logits.T.softmax(0).T.clamp(min=1e-21)


def _two_states(on: Tensor) -> Tensor:
    return torch.stack([1 - on, on], dim=-1)
