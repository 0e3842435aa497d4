"""One subject's factors in the guide of `FunctionalSystems`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import pyro
import torch
from pyro.distributions import Categorical, Gamma, MultivariateNormal, Normal
from pyro.distributions.constraints import corr_cholesky, positive, simplex, unit_interval
from pyro.ops.indexing import Vindex
from torch import Tensor

from voxelzoo.guides.base import Factors
from voxelzoo.models.distributions import PositiveNormal, StraightThroughBernoulli
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parts import Part


class HRFFactors(Part):
    """One subject's q(h)."""

    mean = Parameter("lag", step=0.1)
    sd = Parameter("lag", constraint=positive)
    correlation = Parameter("lag", "other_lag", constraint=corr_cholesky, step=0.1)

    def distribution(self) -> MultivariateNormal:
        """q(h). (lag,)"""
        root = self.sd.unsqueeze(-1) * self.correlation
        return MultivariateNormal(self.mean, scale_tril=root, validate_args=False)


class SignalFactors(Part):
    """One subject's factors below the activations: q(a) q(e) q(λ), and q(h) if the HRF is estimated."""

    hrf: HRFFactors | None = None

    amplitude_loc = Parameter("session", "location")
    amplitude_scale = Parameter("session", "location", constraint=positive)
    nuisance_mean = Parameter("regressor", "location")
    nuisance_sd = Parameter("regressor", "location", constraint=positive)
    noise_shape = Parameter("session", "location", constraint=positive, step=0.3)
    noise_rate = Parameter("session", "location", constraint=positive, step=0.3)

    def amplitude(self) -> PositiveNormal:
        """q(a). It is kept while its parameters are, since its moments are costly. (session, location)"""
        loc, scale, kept = self.amplitude_loc, self.amplitude_scale, vars(self).get("_amplitude")
        if kept is None or kept.loc is not loc or kept.scale is not scale or loc.requires_grad:
            kept = self._amplitude = PositiveNormal(loc, scale, validate_args=False)
        return kept

    def noise_precision(self) -> Tensor:
        """⟨λ⟩. (session, location)"""
        return self.noise_shape / self.noise_rate

    def sample(self, j: int) -> None:
        """The sites that follow the activations, inside the plate over locations."""
        pyro.sample(
            f"amplitude_{j}", PositiveNormal(self.amplitude_loc.T, self.amplitude_scale.T).to_event(1)
        )
        pyro.sample(f"nuisance_{j}", Normal(self.nuisance_mean.T, self.nuisance_sd.T).to_event(1))
        pyro.sample(f"noise_precision_{j}", Gamma(self.noise_shape.T, self.noise_rate.T).to_event(1))


class SystemFactors(Factors):
    """One subject's q(z, x), and the factors of its signal layer.

    Attributes:
        signal: None unless the layer is a regression.
        latent: Whether the activations are latent although it is not.
    """

    signal: SignalFactors | None
    latent: bool = field(default=False, kw_only=True)

    @abstractmethod
    def system(self) -> Categorical:
        """q(z). (location,)"""

    @abstractmethod
    def memberships(self) -> Tensor:
        """q(z). (location, system)"""

    def sample_activations(self, j: int, system: Tensor) -> None:
        """The site of the activations, if they are latent."""

    def sample(self, j: int) -> None:
        if self.signal is not None and self.signal.hrf is not None:
            pyro.sample(f"hrf_{j}", self.signal.hrf.distribution())
        labels = self.system()
        with pyro.plate(f"locations_{j}", labels.batch_shape[0], dim=-1):
            self.sample_activations(j, pyro.sample(f"system_{j}", labels))
            if self.signal is not None:
                self.signal.sample(j)


class GradedFactors(SystemFactors):
    """q(z) alone, since graded activations follow from the system."""

    membership = Parameter("location", "system", constraint=simplex, step=5.0)

    def system(self) -> Categorical:
        return Categorical(self.membership)

    def memberships(self) -> Tensor:
        return self.membership


class BinaryFactors(SystemFactors):
    """q(z) q(x | z) for binary activations."""

    @abstractmethod
    def activation_given(self, system: Tensor) -> Tensor:
        """q(x = 1 | z). Takes (..., location) and gives (..., location, condition)."""

    @abstractmethod
    def marginals(self) -> tuple[Tensor, Tensor]:
        """q(z) as (location, system), and q(x = 1) as (location, condition)."""

    def memberships(self) -> Tensor:
        return self.marginals()[0]

    def sample_activations(self, j: int, system: Tensor) -> None:
        if self.latent or self.signal is not None:
            pyro.sample(
                f"activation_{j}", StraightThroughBernoulli(self.activation_given(system)).to_event(1)
            )


class MeanFieldFactors(BinaryFactors):
    """q(z) q(x)."""

    membership = Parameter("location", "system", constraint=simplex, step=5.0)
    activation = Parameter("location", "condition", constraint=unit_interval, step=5.0)

    def system(self) -> Categorical:
        return Categorical(self.membership)

    def activation_given(self, system: Tensor) -> Tensor:
        return self.activation

    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.membership, self.activation


class StructuredFactors(BinaryFactors):
    """q(z) q(x | z), where each location's q(z) is confined to a few likely systems.

    Attributes:
        candidate: Those systems. (location, choice)
        n_systems: How many systems are in use.
    """

    candidate: Tensor
    n_systems: int

    membership = Parameter("location", "choice", constraint=simplex, step=5.0)
    activation = Parameter("location", "choice", "condition", constraint=unit_interval, step=5.0)

    def system(self) -> Categorical:
        logits = self.membership.log()
        ruled_out = logits.new_full((len(logits), self.n_systems), -torch.inf)
        return Shortlist(ruled_out.scatter(1, self.candidate, logits), self.candidate)

    def activation_given(self, system: Tensor) -> Tensor:
        place = (self.candidate == system.unsqueeze(-1)).int().argmax(-1)
        return Vindex(self.activation)[torch.arange(len(self.candidate), device=place.device), place, :]

    def marginals(self) -> tuple[Tensor, Tensor]:
        own = self.membership
        membership = own.new_zeros(len(own), self.n_systems).scatter(1, self.candidate, own)
        return membership, (own.unsqueeze(-1) * self.activation).contiguous().sum(1)


class Shortlist(Categorical):
    """A categorical whose mass lies on `candidate` (location, choice). Only those are enumerated."""

    def __init__(self, logits: Tensor, candidate: Tensor) -> None:
        super().__init__(logits=logits, validate_args=False)
        self.candidate = candidate

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Shortlist":
        return Shortlist(self.logits.expand(*batch_shape, -1), self.candidate)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        values = self.candidate.T.reshape(-1, *[1] * (len(self.batch_shape) - 1), len(self.candidate))
        return values.expand(-1, *self.batch_shape) if expand else values
