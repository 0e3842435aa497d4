"""q = q(v) q(φ) [q(u) q(c)] Π_subjects q(h) Π_locations q(z, x) q(a) q(e) q(λ).

Lashkari et al. (2012) take q(z, x) = q(z) q(x). The structured guide takes q(z) q(x | z). There is no q(β),
since the model integrates the subjects' weights out. A subject's factors span only the systems in use,
which come first.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, field
from typing import Any

import pyro
import torch
from pyro.distributions import Beta, Categorical, Gamma, MultivariateNormal, Normal
from pyro.distributions.constraints import corr_cholesky, positive, simplex, unit_interval
from pyro.ops.indexing import Vindex
from torch import Tensor

from voxelzoo.guides.base import Factors, Guide
from voxelzoo.models.distributions import PositiveNormal, StraightThroughBernoulli
from voxelzoo.models.distributions.straight_through import StraightThroughOneHot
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
        """q(a). (session, location)"""
        return PositiveNormal(self.amplitude_loc, self.amplitude_scale, validate_args=False)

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
    def activation_given(self, system: Tensor) -> Tensor:
        """q(x = 1 | z). Takes (..., location) and gives (..., location, condition)."""

    @abstractmethod
    def marginals(self) -> tuple[Tensor, Tensor]:
        """q(z) as (location, system), and q(x = 1) as (location, condition)."""

    def sample(self, j: int) -> None:
        if self.signal is not None and self.signal.hrf is not None:
            pyro.sample(f"hrf_{j}", self.signal.hrf.distribution())
        labels = self.system()
        with pyro.plate(f"locations_{j}", labels.batch_shape[0], dim=-1):
            system = pyro.sample(f"system_{j}", labels)
            if self.latent or self.signal is not None:
                activation = StraightThroughBernoulli(self.activation_given(system))
                pyro.sample(f"activation_{j}", activation.to_event(1))
            if self.signal is not None:
                self.signal.sample(j)


class MeanFieldFactors(SystemFactors):
    """q(z) q(x)."""

    membership = Parameter("location", "system", constraint=simplex, step=5.0)
    activation = Parameter("location", "condition", constraint=unit_interval, step=5.0)

    def system(self) -> Categorical:
        return Categorical(self.membership)

    def activation_given(self, system: Tensor) -> Tensor:
        return self.activation

    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.membership, self.activation


class StructuredFactors(SystemFactors):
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


class StickFactors(Part):
    """The Beta factors of a stick-breaking prior."""

    taken = Parameter("stick", constraint=positive)
    left = Parameter("stick", constraint=positive)

    def distribution(self) -> Beta:
        """q(v) or q(u). (stick,)"""
        return Beta(self.taken, self.left, validate_args=False)

    def sample(self, name: str) -> None:
        """The Pyro site of that name."""
        stick = self.distribution()
        with pyro.plate(f"{name}s", stick.batch_shape[0], dim=-1):
            pyro.sample(name, stick)


class CategoryFactors(Part):
    """q(u) q(c), for co-clustering."""

    sticks: StickFactors

    membership = Parameter("condition", "category", constraint=simplex, step=5.0)

    def sample(self) -> None:
        """The Pyro sites of the categories."""
        self.sticks.sample("category_stick")
        membership = self.membership
        with pyro.plate("conditions", len(membership), dim=-1):
            pyro.sample("category", StraightThroughOneHot(membership))


class SystemsGuide(Guide[SystemFactors]):
    """The guide of `FunctionalSystems`. Without `categories`, each condition is a category of its own."""

    _: KW_ONLY
    sticks: StickFactors
    categories: CategoryFactors | None = None

    profile_active = Parameter("system", "category", constraint=positive)
    profile_inactive = Parameter("system", "category", constraint=positive)

    def profile(self) -> Beta:
        """q(φ). (system, category)"""
        return Beta(self.profile_active, self.profile_inactive, validate_args=False)

    def by_condition(self, values: Tensor) -> Tensor:
        """The mean under q(c) of values (..., category). (..., condition)"""
        return values if self.categories is None else values @ self.categories.membership.T

    def sample_group(self) -> None:
        if self.completion is None or "stick" not in self.completion.hidden:
            self.sticks.sample("stick")
        profile = self.profile()
        with pyro.plate("systems", profile.batch_shape[0], dim=-1):
            pyro.sample("profile", profile.to_event(1))
        if self.categories is not None:
            self.categories.sample()
