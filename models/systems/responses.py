"""Responses: what a system's profile is, and how it sets the activations of the system's locations."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import Beta, Normal, TorchDistribution, constraints
from pyro.ops.indexing import Vindex
from pyro.poutine.messenger import Messenger
from torch import Tensor

from voxelzoo.models.checks import require_positive
from voxelzoo.models.parts import Part
from voxelzoo.models.systems.flips import observe_with_flips


class Activations(TorchDistribution):
    """The prior of a location's activations x (..., condition), given its system.

    Attributes:
        offset: The subject's δ, which a regression adds to the activations. (condition,)
    """

    arg_constraints: ClassVar[dict] = {}
    offset: Tensor | float = 0.0

    def drive(self, activation: Tensor) -> tuple[Tensor, Tensor]:
        """What multiplies each condition's regressor, and the `excess` of its square."""
        return activation + self.offset, self.excess(activation)

    @abstractmethod
    def excess(self, activation: Tensor) -> Tensor:
        """A term that is 0 at every draw. Added to x², it makes that linear in each discrete choice."""

    def observed_by(self, observe: Callable[[], None], site: str, linear: bool) -> None:
        """Run a signal layer that draws these at `site`, and may be known to be `linear` in them."""
        observe()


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


class Graded(Responses):
    """μ ~ Normal(0, `profile_sd`²) and x = μ: a response may have any size and either sign.

    A location's amplitude scales the whole profile, so a profile's root mean square is about 1.
    """

    signed: ClassVar[bool] = True

    profile_sd: float = 1.0

    def __post_init__(self) -> None:
        require_positive("profile_sd", self.profile_sd)

    def profile_prior(self, counts: Tensor) -> Normal:
        return Normal(counts.new_zeros(()), counts.new_tensor(self.profile_sd))

    def activations(self, profile: Tensor, category: Tensor | None, system: Tensor) -> Activations:
        return GradedActivations(*(at_locations(own, category, system) for own in (profile, profile**2)))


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

    def excess(self, activation: Tensor) -> Tensor:
        return activation * (1 - activation)

    def observed_by(self, observe: Callable[[], None], site: str, linear: bool) -> None:
        return observe() if linear else observe_with_flips(site, self, observe)


class GradedActivations(Activations):
    """Activations that are settled once the system is, so that drawing them makes no site."""

    support: Any = constraints.real_vector

    def __init__(self, value: Tensor, square: Tensor) -> None:
        self.value, self.square = value, square
        super().__init__(value.shape[:-1], value.shape[-1:], validate_args=False)

    def excess(self, activation: Tensor) -> Tensor:
        return self.square - self.value**2

    def observed_by(self, observe: Callable[[], None], site: str, linear: bool) -> None:
        with _Settle(self):
            observe()


class _Settle(Messenger):
    def __init__(self, activations: GradedActivations) -> None:
        super().__init__()
        self.activations = activations

    def _pyro_sample(self, msg: dict) -> None:
        if msg["fn"] is self.activations:
            msg.update(value=self.activations.value, done=True, stop=True)


def at_locations(values: Tensor, category: Tensor | None, system: Tensor) -> Tensor:
    """Values by (..., system, category) as (..., location, condition)."""
    values = values if category is None else values @ category.mT
    return Vindex(values.unsqueeze(-3))[..., system, :]
