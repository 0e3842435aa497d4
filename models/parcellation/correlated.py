"""An emission whose noise is correlated between conditions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from pyro.distributions import Distribution, MultivariateNormal
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parcellation.directions import (
    maps_of,
    mean_direction,
    require_directions,
    unit_estimates,
)
from voxelzoo.models.parcellation.emissions import Emission, Evidence, Linear, Sums

_LEAST = 0.01
"""The least variance along any direction, as a share of the mean. Centred maps have none along one."""

_SCATTERS = WeakTensorKeyDictionary()
"""Σ ŷŷᵀ of each subject's features, for as long as those live. It is the same in every pass."""


class Correlated(Emission):
    """Each partition's unit-length condition estimates are normal around the parcel's profile.

    All parcels and subjects share one covariance Σ = R Rᵀ + εI. So a pattern of noise over conditions that
    recurs from run to run is discounted, and is not taken for a parcel.
    """

    words: ClassVar[str] = "Gaussian scatter, with a full covariance, of unit-length condition estimates"
    sample_space: ClassVar[str] = "directions, taken as free vectors"
    observation_axes: ClassVar[tuple[str, ...]] = ("partition", "condition")

    noise_root = Parameter("noise_row", "noise_column")

    def check(self, design: Design, partitions: Sequence[str]) -> None:
        require_directions(design, partitions, "The correlated emission")

    def bytes_per_location(self, n_conditions: int, n_partitions: int) -> int:
        return 4 * (n_partitions + 1) * (n_conditions + 1)

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        length = (profile.square().sum(1).mean() + profile.shape[1] * spread**2).sqrt()
        root = torch.eye(profile.shape[1]).to(profile) * spread / length
        return self.replace(profile=profile / length, noise_root=root)

    def covariance(self) -> Tensor:
        """Σ. (condition, condition)"""
        root = self.noise_root
        return root @ root.T + torch.eye(len(root)).to(root) * _LEAST / len(root)

    def distribution(self, label: Tensor, design: Design, subject: int) -> Distribution:
        factor = torch.linalg.cholesky(self.covariance())
        single = MultivariateNormal(self.profile[label].unsqueeze(-2), scale_tril=factor)
        return single.expand((*label.shape, design.n_partitions))

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        direction, present = unit_estimates(values, design)
        return direction.permute(2, 0, 1), present.T

    def to_maps(self, observations: Tensor, design: Design) -> Tensor:
        return maps_of(observations, design)

    def estimates(self, values: Tensor, design: Design) -> Tensor:
        return mean_direction(values, design)

    def features(self, values: Tensor, design: Design) -> Tensor:
        """The sum of the partitions' directions, their number, and then each of them."""
        direction, present = unit_estimates(values, design)
        return torch.cat([direction.sum(0), present.sum(0, keepdim=True), direction.flatten(0, 1)])

    def evidence(self, design: Design) -> Evidence:
        """ℓ = Σ_partitions vᵀΣ⁻¹ŷ − ½ (vᵀΣ⁻¹v + ŷᵀΣ⁻¹ŷ + log |2πΣ|)"""
        covariance, profile = self.to(torch.float64).covariance(), self.profile.double()
        precision = covariance.inverse()
        slope = profile @ precision
        constant = -((slope * profile).sum(1, keepdim=True) + (2 * math.pi * covariance).logdet()) / 2
        return _Quadratic(torch.cat([slope, constant], dim=1), precision)

    def update(self, sums: Sums, design: Design) -> Self:
        """The weighted means and their residual covariance, whose eigenvalues are raised to ε.

        These are eq. 37 and 39 of the framework, for a full covariance.
        """
        total, count = sums["total"][:, :-1], sums["total"][:, -1:]
        profile = torch.where(count > 1e-12, total / count, self.profile)
        variance, axes = torch.linalg.eigh((sums["scatter"] - profile.T @ total) / count.sum())
        root = axes * (variance - _LEAST / len(axes)).clamp(min=0).sqrt() @ axes.T
        return self.replace(profile=profile, noise_root=root)


@dataclass
class _Quadratic(Linear):
    """Linear evidence less ½ Σ ŷᵀΣ⁻¹ŷ, which is the same for every parcel."""

    precision: Tensor

    def __call__(self, features: Tensor, subject: int) -> tuple[Tensor, Callable[[Tensor], Sums]]:
        linear, summarise = super().__call__(self.linear_features(features), subject)
        direction = self._directions(features)
        square = (self.precision.to(features.dtype) @ direction * direction).sum((0, 1))
        return linear - square / 2, lambda weights: summarise(weights) | self.remainder([features])[1]

    def remainder(self, features: Sequence[Tensor]) -> tuple[float, Sums]:
        scatter = torch.stack(list(map(self._scatter, features))).sum(0)
        return -float((self.precision * scatter).sum()) / 2, {"scatter": scatter}

    def _scatter(self, features: Tensor) -> Tensor:
        if features not in _SCATTERS:
            direction = self._directions(features)
            _SCATTERS[features] = (direction @ direction.mT).double().sum(0)
        return _SCATTERS[features]

    def _directions(self, features: Tensor) -> Tensor:
        """(partition, condition, location)"""
        return features[len(self.precision) + 1 :].unflatten(0, (-1, len(self.precision)))
