"""The von Mises-Fisher emission, which looks only at the direction of a location's response."""

from collections.abc import Sequence
from typing import ClassVar, Self

import torch
from pyro.distributions import Distribution, constraints
from torch import Tensor
from torch.nn.functional import normalize

from voxelzoo.models import distributions
from voxelzoo.models.checks import InputError, require_choice
from voxelzoo.models.distributions.bessel import log_scaled_normaliser, solve_concentration
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parcellation.emissions import Emission, Evidence, Linear, Sums

_AXES = {"shared": (), "parcel": ("parcel",), "subject": ("subject",), "both": ("subject", "parcel")}

_FEWEST = 3.0
"""A κ of its own is updated only from this many directions. With fewer it would run to infinity."""


class VonMisesFisher(Emission):
    """Each partition's condition estimates, scaled to unit length, scatter around the parcel's direction.

    The strength of a location's response does not matter, only its profile.

    Attributes:
        kappa: Whether the concentration κ is "shared", or differs by "parcel", by "subject" or by "both".
    """

    words: ClassVar[str] = "von Mises-Fisher scatter of each partition's unit-length condition estimates"
    sample_space: ClassVar[str] = "directions"
    observation_axes: ClassVar[tuple[str, ...]] = ("partition", "condition")

    kappa: str = "shared"

    profile = Parameter("parcel", "condition", constraint=constraints.sphere, step=0.2)
    concentration = Parameter(constraint=constraints.positive)

    def __post_init__(self) -> None:
        require_choice("kappa", self.kappa, _AXES)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes of `concentration`."""
        return _AXES[self.kappa]

    def axes_of(self, parameter: str) -> tuple[str, ...]:
        return self.axes if parameter == "concentration" else super().axes_of(parameter)

    def check(self, design: Design, partitions: Sequence[str]) -> None:
        require_directions(design, partitions, "The von Mises-Fisher emission")

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        signal = profile.square().mean()
        cosine = (signal / (signal + spread**2)).sqrt().clamp(max=0.99)
        shape = [len(profile) if axis == "parcel" else 1 for axis in self.axes]
        concentration = solve_concentration(cosine, profile.shape[-1]).expand(shape).clone()
        direction = profile.where(profile.any(1, keepdim=True), 1)
        return self.replace(profile=normalize(direction, dim=-1, eps=1e-300), concentration=concentration)

    def for_subjects(self, n_subjects: int) -> Self:
        if "subject" not in self.axes:
            return self
        typical = self.concentration.quantile(0.5, dim=0)
        return self.replace(concentration=typical.expand(n_subjects, *typical.shape).clone())

    def distribution(self, label: Tensor, design: Design, subject: int) -> Distribution:
        single = distributions.VonMisesFisher(self.profile[label].unsqueeze(-2), self._kappa(label, subject))
        return single.expand((*label.shape, design.n_partitions))

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        direction, present = unit_estimates(values, design)
        direction[:, 0].masked_fill_(~present, 1)  # masked out, but it has to lie on the sphere
        return direction.permute(2, 0, 1), present.T

    def to_maps(self, observations: Tensor, design: Design) -> Tensor:
        return maps_of(observations, design)

    def estimates(self, values: Tensor, design: Design) -> Tensor:
        return mean_direction(values, design)

    def features(self, values: Tensor, design: Design) -> Tensor:
        """The sum of the partitions' directions, and their number."""
        direction, present = unit_estimates(values, design)
        return torch.cat([direction.sum(0), present.sum(0, keepdim=True)])

    def evidence(self, design: Design) -> Evidence:
        """ℓ = κ vᵀ Σŷ + n log C(κ), from the framework's eq. 57."""
        kappa = self._table().unsqueeze(-1)
        slope = kappa * self.profile
        constant = log_scaled_normaliser(kappa, slope.shape[-1]) - kappa
        coefficients = torch.cat([slope, constant.expand(*slope.shape[:-1], 1)], dim=-1)
        return Linear(coefficients if "subject" in self.axes else coefficients[0])

    def update(self, sums: Sums, design: Design) -> Self:
        """v ∝ Σ κ q ŷ, as the framework has it after eq. 57, then κ. An empty parcel keeps its direction."""
        total = self._stacked(sums)
        resultant = (self._table().unsqueeze(-1) * total[..., :-1]).sum(0)
        length = resultant.norm(dim=1, keepdim=True)
        profile = torch.where(length > 1e-12, resultant / length, self.profile)
        return self.replace(profile=profile, concentration=self._concentration(profile, total))

    def update_subjects(self, sums: Sums) -> Self:
        if "subject" not in self.axes:
            return self
        return self.replace(concentration=self._concentration(self.profile, self._stacked(sums)))

    def _concentration(self, profile: Tensor, total: Tensor) -> Tensor:
        """A(κ) is the mean of q vᵀŷ over the directions that share κ.

        The framework's eq. 58 and 59 approximate the root, and here only start Newton's method.
        """
        cosine, count = (total[..., :-1] * profile).sum(-1), total[..., -1]
        if "parcel" not in self.axes:
            cosine, count = cosine.sum(1), count.sum(1)
        return self._solved(cosine, count)

    def _solved(self, cosine: Tensor, count: Tensor) -> Tensor:
        """κ from the sums of q vᵀŷ and of q."""
        solved = solve_concentration(cosine / count.clamp(min=_FEWEST), self.profile.shape[1])
        before = self.concentration
        return solved.where(count >= _FEWEST, before.reshape(count.shape)).reshape(before.shape)

    def _kappa(self, label: Tensor, subject: int) -> Tensor:
        kappa = self.concentration[subject] if "subject" in self.axes else self.concentration
        return kappa[label].unsqueeze(-1) if "parcel" in self.axes else kappa

    def _table(self) -> Tensor:
        """κ as (subject or 1, parcel or 1)."""
        return self.concentration.reshape(-1, len(self.profile) if "parcel" in self.axes else 1)

    def _stacked(self, sums: Sums) -> Tensor:
        """(subject or 1, parcel, feature)"""
        if "subject" not in self.axes:
            return sums["total"].unsqueeze(0)
        return by_subject(sums, len(self.concentration))


def by_subject(sums: Sums, n_subjects: int) -> Tensor:
    """Each subject's sums along a first axis, with 0 for one who is not in the data set."""
    absent = torch.zeros_like(next(iter(sums.values())))
    return torch.stack([sums.get(str(j), absent) for j in range(n_subjects)])


def maps_of(directions: Tensor, design: Design) -> Tensor:
    """The maps (map, location) whose estimates are these (location, partition, condition)."""
    return torch.einsum("poc,lpc->ol", design.blocks().to(directions.dtype), directions)


def mean_direction(values: Tensor, design: Design) -> Tensor:
    """The mean of the partitions' unit-length estimates, or NaN. (condition, location)"""
    direction, present = unit_estimates(values, design)
    return direction.sum(0) / present.sum(0)


def require_directions(design: Design, partitions: Sequence[str], emission: str) -> None:
    """Refuse a design in which some partition has no direction."""
    n_conditions = design.matrix.shape[1]
    if n_conditions < 2:
        raise InputError(f"{emission} needs at least 2 conditions, got 1.")
    if design.own_rows() is not None:
        return
    for name, rank in zip(partitions, torch.linalg.matrix_rank(design.blocks()).tolist(), strict=True):
        if rank < n_conditions:
            raise InputError(
                f"Partition {name} measures {rank} of the {n_conditions} conditions. {emission} needs all "
                "of them in each. Join partitions, or use the Gaussian emission."
            )


def unit_estimates(values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
    """Unit-length condition estimates (partition, condition, location), and where they exist."""
    values, _ = design.split_missing(values)
    low, high = values.aminmax()
    unit = max(-float(low), float(high)) or 1.0  # so that no square overflows, whatever the units
    if (rows := design.own_rows()) is None:
        estimate = (torch.linalg.pinv(design.blocks().double()) / unit).to(values.dtype) @ values
    else:
        estimate = values[rows].div_(unit)
    length = estimate.square().sum(1, keepdim=True).sqrt()
    return estimate.div_(length.where(length > 0, 1)), length.squeeze(1) > 0
