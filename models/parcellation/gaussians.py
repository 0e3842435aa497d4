"""Gaussian emissions: with a fixed response, or with one whose strength differs from place to place."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import torch
from pyro.distributions import Distribution, Normal, constraints
from torch import Tensor

from voxelzoo.models.distributions.scaled_normal import ScaledNormal, Strength
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parcellation.emissions import Emission, Evidence, Linear, Sums

_SHAPES = (0.05, 1e3)
"""Where a fitted α stops. A strength that does not vary would send it to infinity."""


class Gaussian(Emission):
    """A location's maps are X v plus white noise, with one noise variance σ² for all parcels."""

    words: ClassVar[str] = "the parcel's profile plus Gaussian noise"

    noise_variance = Parameter(constraint=constraints.positive)

    def bytes_per_location(self, n_conditions: int, n_partitions: int) -> int:
        return 2 * super().bytes_per_location(n_conditions, n_partitions)

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        return self.replace(profile=profile, noise_variance=spread**2)

    def distribution(self, label: Tensor, design: Design, subject: int) -> Distribution:
        return Normal((self.profile @ design.matrix.T)[label], self.noise_variance.sqrt())

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        values, present = design.split_missing(values)
        return values.T, present[design.partition].T

    def features(self, values: Tensor, design: Design) -> Tensor:
        """Xᵀy, which partitions are present, and yᵀy. In float64, since a large mean makes them cancel."""
        values, present = design.split_missing(values.double())
        return torch.cat([design.matrix.double().T @ values, present, values.square().sum(0, keepdim=True)])

    def evidence(self, design: Design) -> Evidence:
        """ℓ = (vᵀXᵀy − ½ yᵀy − ½ ‖X v‖²)/σ² − ½ N log 2πσ², over the partitions present (eq. 35)."""
        slope, energy, noise = self._terms(design)
        return Linear(torch.cat([slope, noise[:-1] - energy / 2, noise[-1:].expand(len(slope), 1)], dim=1))

    def update(self, sums: Sums, design: Design) -> Self:
        projection, count, square = sums["total"].split(
            [self.profile.shape[1], design.n_partitions, 1], dim=1
        )
        return self._regress(projection, count, count.sum(0), square.sum(), design)

    def _terms(self, design: Design) -> tuple[Tensor, Tensor, Tensor]:
        """v/σ², ‖X v‖²/σ² (parcel, partition), and the noise's coefficients of the last features."""
        profile, variance = self.profile.double(), self.noise_variance.double()
        energy = design.by_partition((design.matrix.double() @ profile.T).square()).T
        noise = torch.cat([design.partition.bincount() * (2 * math.pi * variance).log(), 1 / variance[None]])
        return profile / variance, energy / variance, -noise / 2

    def _regress(
        self, projection: Tensor, weight: Tensor, count: Tensor, square: Tensor, design: Design
    ) -> Self:
        """v by weighted least squares, and σ² the mean squared residual: the framework's eq. 37 and 39."""
        if design.matrix.count_nonzero(1).max() <= 1:  # then XᵀX is diagonal
            diagonal = weight @ design.by_partition(design.matrix.double().square())
            profile = (projection / diagonal).nan_to_num(0.0, 0.0, 0.0)
        else:
            blocks = design.blocks().double()
            gram = torch.einsum("kp,pcd->kcd", weight, blocks.mT @ blocks)
            profile = (torch.linalg.pinv(gram, hermitian=True) @ projection.unsqueeze(-1)).squeeze(-1)
        residual = (square - (profile * projection).sum()).clamp(min=1e-13 * square)
        n_values = (count * design.partition.bincount()).sum()
        return self.replace(profile=profile, noise_variance=residual / n_values)


class GaussianExponential(Gaussian):
    """A location's maps are s X v plus white noise. Its strength s is exponential, and is integrated out.

    The scale of s trades off against that of v, so s has mean 1.
    """

    words: ClassVar[str] = "the parcel's profile times an exponential strength, plus Gaussian noise"
    observation_axes: ClassVar[tuple[str, ...]] = ("repeat", "map")

    def strength(self) -> Strength:
        """The prior of s."""
        return Strength()

    def distribution(self, label: Tensor, design: Design, subject: int) -> Distribution:
        loc = (self.profile @ design.matrix.T)[label].unsqueeze(-2)
        return ScaledNormal(loc, self.noise_variance.sqrt(), self.strength())

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        """All maps are one repeat, since they share s. What is missing stays NaN."""
        values, present = super().observations(values, design)
        return values.where(present, torch.nan).unsqueeze(1), present.any(1, keepdim=True)

    def to_maps(self, observations: Tensor, design: Design) -> Tensor:
        return observations.squeeze(1).T

    def evidence(self, design: Design) -> Evidence:
        return partial(_scaled_evidence, self.strength(), *self._terms(design))

    def update(self, sums: Sums, design: Design) -> Self:
        """The regression on s X v (the framework's eq. 44 and 46). Then v takes up the mean of s (eq. 47)."""
        noise = sums["noise"]
        fitted = self._regress(sums["projection"], sums["weight"], noise[:-1], noise[-1], design)
        return fitted.replace(profile=fitted.profile * sums["strength"] / sums["count"])


class GaussianGamma(GaussianExponential):
    """A location's maps are s X v plus white noise. Its strength s is gamma, with mean 1 and shape α."""

    words: ClassVar[str] = "the parcel's profile times a gamma-distributed strength, plus Gaussian noise"

    strength_shape = Parameter(constraint=constraints.positive)

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        return super().start(profile, spread).replace(strength_shape=spread.new_tensor(2.0))

    def strength(self) -> Strength:
        return Strength(self.strength_shape)

    def update(self, sums: Sums, design: Design) -> Self:
        """Newton's method on log α − ψ(α) = log mean⟨s⟩ − mean⟨log s⟩, which is nearly linear in 1/α.

        It starts from the framework's eq. 56, with both sums as means.
        """
        gap = ((sums["strength"] / sums["count"]).log() - sums["log_strength"] / sums["count"]).clamp(
            min=1e-9
        )
        shape = 0.5 / gap
        for _ in range(6):
            slope = shape**2 * (shape.polygamma(1) - 1 / shape)
            shape = (1 / (1 / shape + (gap - shape.log() + shape.digamma()) / slope)).clamp(*_SHAPES)
        return super().update(sums, design).replace(strength_shape=shape)


def _scaled_evidence(
    strength: Strength, slope: Tensor, energy: Tensor, noise: Tensor, features: Tensor, subject: int
) -> tuple[Tensor, Callable[[Tensor], Sums]]:
    projection, rest = features.split([slope.shape[1], len(noise)])
    present = rest[:-1]
    seen = present.any(0)
    log_mean, mean, square, log = strength.posterior(slope @ projection, energy @ present)

    def summarise(responsibility: Tensor) -> Sums:
        share = responsibility * seen
        scaled = share * mean
        sums = {"projection": scaled @ projection.T, "weight": (share * square) @ present.T}
        sums |= {"noise": rest.sum(1), "strength": scaled.sum(), "count": seen.sum(dtype=torch.float64)}
        return sums if log is None else sums | {"log_strength": (share * log).sum()}

    return (log_mean + noise @ rest).where(seen, 0), summarise
