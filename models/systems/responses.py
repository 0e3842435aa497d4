"""Responses: what a system's profile is, and how it sets the activations of the system's locations."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import Beta, TorchDistribution, constraints
from pyro.ops.indexing import Vindex
from torch import Tensor

from voxelzoo.models.parts import Part


class Activations(TorchDistribution):
    """The prior of a location's activations x (..., condition), given its system."""

    arg_constraints: ClassVar[dict] = {}

    @abstractmethod
    def drive(self, activation: Tensor) -> tuple[Tensor, Tensor]:
        """What multiplies each condition's regressor, and a term to add to its square.

        That term is 0 at every draw. It makes the square linear in each discrete choice behind the draw.
        """


class Responses(Part):
    """A kind of profile."""

    signed: ClassVar[bool] = False
    """Whether a response may be negative."""

    @abstractmethod
    def profile_prior(self, counts: Tensor) -> TorchDistribution:
        """The prior of one entry of a profile. `counts` is the model's (ω1, ω2)."""

    @abstractmethod
    def activations(self, profile: Tensor, category: Tensor | None, system: Tensor) -> Activations:
        """The prior of each location's activations.

        Args:
            profile: (..., system, category)
            category: Each condition's, one-hot, if the model co-clusters. (..., condition, category)
            system: (..., location)
        """


class Binary(Responses):
    """φ ~ Beta(ω1, ω2) and x ~ Bernoulli(φ), as in Lashkari et al. (2012), equations 12 and 13."""

    def profile_prior(self, counts: Tensor) -> Beta:
        return Beta(*counts)

    def activations(self, profile: Tensor, category: Tensor | None, system: Tensor) -> Activations:
        logs = (share.clamp(min=torch.finfo(profile.dtype).tiny).log() for share in (profile, 1 - profile))
        return BinaryActivations(*(at_locations(log, category, system) for log in logs))


class BinaryActivations(Activations):
    """Independent Bernoulli variables, from the logarithms of both of their probabilities.

    The log density is linear in those, and so in a one-hot choice between profiles.
    """

    support: Any = constraints.independent(constraints.boolean, 1)

    def __init__(self, log_active: Tensor, log_inactive: Tensor) -> None:
        self.log_active, self.log_inactive = log_active, log_inactive
        super().__init__(log_active.shape[:-1], log_active.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.log_active.detach().exp().expand(self.shape(torch.Size(sample_shape))).bernoulli()

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.log_active + (1 - value) * self.log_inactive).sum(-1)

    def drive(self, activation: Tensor) -> tuple[Tensor, Tensor]:
        return activation, activation * (1 - activation)


def at_locations(values: Tensor, category: Tensor | None, system: Tensor) -> Tensor:
    """Values by (..., system, category) as (..., location, condition)."""
    values = values if category is None else values @ category.mT
    return Vindex(values.unsqueeze(-3))[..., system, :]
