"""Emissions: the distribution of a location's data given its label."""

import math
from typing import Self

import torch
from pyro.distributions import Distribution, Normal, constraints
from torch import Tensor
from torch.nn.functional import normalize

from voxelzoo.models import distributions
from voxelzoo.models.distributions.bessel import log_scaled_normaliser, solve_concentration
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parts import Parameter, Part


class Emission(Part):
    """The likelihood of one location's data, given its parcel.

    `start` and `distribution` define it. The closed-form engine uses the log likelihood in the form
    `coefficients() @ features()`, so that a pass over a subject is two matrix products.
    """

    profile = Parameter("parcel", "condition")

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        """A copy with start values, given rough means (parcel, condition) and the data's SD around them."""
        raise NotImplementedError

    def distribution(self, label: Tensor, design: Design) -> Distribution:
        """The distribution of `observations`, with batch shape (*label.shape, repeat)."""
        raise NotImplementedError

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        """What `distribution` scores, (location, repeat, ...), and which of it is present.

        `values` is (observation, location). By default each observation is a repeat.
        """
        values, present = design.split_missing(values)
        return values.T, present[design.partition].T

    def to_maps(self, observations: Tensor, design: Design) -> Tensor:
        """Maps (observation, location) that have these `observations`."""
        return observations.T

    def features(self, values: Tensor, design: Design) -> Tensor:
        """All that the likelihood needs of one subject's maps, and 0 where missing. (feature, location)"""
        raise NotImplementedError

    def coefficients(self, design: Design) -> Tensor:
        """Each feature's weight in the log likelihood. (parcel, feature)"""
        raise NotImplementedError

    def update(self, total: Tensor, design: Design) -> Self:
        """The M-step, from features summed with their responsibilities. (parcel, feature)"""
        raise NotImplementedError


class VonMisesFisher(Emission):
    """Each partition's condition estimates, scaled to unit length, scatter around the parcel's direction.

    The strength of a location's response does not matter, only its profile.
    """

    profile = Parameter("parcel", "condition", constraint=constraints.sphere, step=0.2)
    concentration = Parameter(constraint=constraints.positive)

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        signal = profile.square().mean()
        cosine = (signal / (signal + spread**2)).sqrt().clamp(max=0.99)
        concentration = solve_concentration(cosine, profile.shape[-1])
        return self.replace(profile=normalize(profile, dim=-1), concentration=concentration)

    def distribution(self, label: Tensor, design: Design) -> Distribution:
        single = distributions.VonMisesFisher(self.profile[label].unsqueeze(-2), self.concentration)
        return single.expand((*label.shape, design.n_partitions))

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        direction, present = _directions(values, design)
        direction[:, 0].masked_fill_(~present, 1)  # masked out, but it has to lie on the sphere
        return direction.permute(2, 0, 1), present.T

    def to_maps(self, observations: Tensor, design: Design) -> Tensor:
        return torch.einsum("poc,lpc->ol", design.blocks().to(observations.dtype), observations)

    def features(self, values: Tensor, design: Design) -> Tensor:
        """The sum of the partitions' directions, and their number."""
        direction, present = _directions(values, design)
        return torch.cat([direction.sum(0), present.sum(0, keepdim=True)])

    def coefficients(self, design: Design) -> Tensor:
        """ℓ = κ vᵀ Σŷ + n log C(κ)"""
        kappa, (n_parcels, n_conditions) = self.concentration, self.profile.shape
        log_normaliser = log_scaled_normaliser(kappa, n_conditions) - kappa
        return torch.cat([kappa * self.profile, log_normaliser.expand(n_parcels, 1)], dim=1)

    def update(self, total: Tensor, design: Design) -> Self:
        """v ∝ Σ q ŷ, and A(κ) is the mean cosine between v and ŷ. An empty parcel keeps its direction."""
        resultant, count = total[:, :-1], total[:, -1]
        length = resultant.norm(dim=1, keepdim=True)
        return self.replace(
            profile=torch.where(length > 1e-12, resultant / length, self.profile),
            concentration=solve_concentration(length.sum() / count.sum(), resultant.shape[1]),
        )


def _directions(values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
    """Unit-length condition estimates (partition, condition, location), and where they exist."""
    values, _ = design.split_missing(values)
    estimate = torch.linalg.pinv(design.blocks().double()) @ values.double()
    length = estimate.square().sum(1, keepdim=True).sqrt()
    return torch.where(length > 0, estimate / length, 0).to(values.dtype), length.squeeze(1) > 0


class Gaussian(Emission):
    """A location's maps are X v plus white noise, with one noise variance σ² for all parcels."""

    noise_variance = Parameter(constraint=constraints.positive)

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        return self.replace(profile=profile, noise_variance=spread**2)

    def distribution(self, label: Tensor, design: Design) -> Distribution:
        return Normal((self.profile @ design.matrix.T)[label], self.noise_variance.sqrt())

    def features(self, values: Tensor, design: Design) -> Tensor:
        """Xᵀy, which partitions are present, and yᵀy. In float64, since a large mean makes them cancel."""
        values, present = design.split_missing(values.double())
        return torch.cat([design.matrix.double().T @ values, present, values.square().sum(0, keepdim=True)])

    def coefficients(self, design: Design) -> Tensor:
        """ℓ = (vᵀXᵀy − ½ yᵀy − ½ ‖X v‖²)/σ² − ½ N log 2πσ², over the partitions present"""
        profile, variance = self.profile.double(), self.noise_variance.double()
        energy = (design.blocks().double() @ profile.T).square().sum(1).T
        constant = -(energy / variance + design.partition.bincount() * (2 * math.pi * variance).log()) / 2
        return torch.cat([profile / variance, constant, (-0.5 / variance).expand(len(profile), 1)], dim=1)

    def update(self, total: Tensor, design: Design) -> Self:
        """v by weighted least squares, and σ² the mean squared residual."""
        projection, count, square = total.split([self.profile.shape[1], design.n_partitions, 1], dim=1)
        blocks = design.blocks().double()
        gram = torch.einsum("kp,pcd->kcd", count, blocks.mT @ blocks)
        profile = (torch.linalg.pinv(gram, hermitian=True) @ projection.unsqueeze(-1)).squeeze(-1)
        residual = (square.sum() - (profile * projection).sum()).clamp(min=1e-13 * square.sum())
        n_values = (count * design.partition.bincount()).sum()
        return self.replace(profile=profile, noise_variance=residual / n_values)
