"""A subject's system labels, with the subject's weights integrated out."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import Categorical, Dirichlet, constraints
from torch import Tensor
from torch.nn.functional import one_hot, pad

from voxelzoo.models.coupling import CoupledLabels


class PolyaUrn(CoupledLabels):
    """β ~ Dirichlet(concentration), then every label ~ Categorical(β).

    Sampling draws β. Scoring integrates it out, which leaves a Dirichlet-multinomial factor on the
    counts, without the multinomial coefficient.

    Args:
        concentration: απ. (..., 1, system)
        n_locations: The number of labels.
    """

    def __init__(self, concentration: Tensor, n_locations: int) -> None:
        self.concentration = concentration.double().clamp(min=1e-100)
        self.dtype = concentration.dtype
        super().__init__(torch.Size((*concentration.shape[:-2], n_locations)), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, self.concentration.shape[-1] - 1)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        weight = Dirichlet(self.concentration).sample(sample_shape)
        return Categorical(weight).expand((*sample_shape, *self.batch_shape)).sample()

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(torch.broadcast_shapes(value.shape, self.batch_shape), dtype=self.dtype)

    def coupling(self, labels: Tensor) -> Tensor:
        count = one_hot(labels, self.concentration.shape[-1]).sum(-2, keepdim=True)
        by_system = log_rising(self.concentration, count).sum(-1)
        return (by_system - log_rising(self.concentration.sum(-1), count.sum(-1))).to(self.dtype)

    def expected_coupling(self, responsibility: Tensor) -> Tensor:
        """The factor at one draw. Its gradient sums each label out exactly, given the others' draws."""
        responsibility = pad(responsibility, (0, self.concentration.shape[-1] - responsibility.shape[-1]))
        labels = Categorical(responsibility).sample()
        own = one_hot(labels, responsibility.shape[-1])
        conditional = (self.concentration.detach() + (own.sum(-2, keepdim=True) - own)).log().to(self.dtype)
        slope = ((responsibility - responsibility.detach()) * conditional).sum((-1, -2))
        return self.coupling(labels) + slope.unsqueeze(-1)


def log_rising(start: Tensor, count: Tensor) -> Tensor:
    """log Γ(start + count) − log Γ(start)"""
    return (start + count).lgamma() - start.lgamma()
