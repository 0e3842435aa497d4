"""Factors as the engine holds them, with each source's centre and log widths in one row."""

from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple, Self

import torch
from torch import Tensor

from voxelzoo.guides.tfa import ImageFactors, PrecisionFactors, SourceFactors, TFAGuide
from voxelzoo.models import TFA
from voxelzoo.models.axes import of_subject
from voxelzoo.models.records import Record
from voxelzoo.models.tfa.data import SubjectImages
from voxelzoo.models.tfa.locations import Locations
from voxelzoo.models.tfa.weights import Weights

FIRST_DAMPING = 0.05


class ReducedImages(NamedTuple):
    """A subject as the engine keeps it.

    Attributes:
        values: Y (image, location)
        locations: In float64.
        energy: Σ_images Y² (location,)
        design: The subject without its values.
        tiles: Groups of locations that lie close together.
        coarse: For large images, their averages within cells. Each cell's weight is its number of locations.
    """

    values: Tensor
    locations: Locations
    energy: Tensor
    design: SubjectImages
    tiles: Sequence[Tensor | slice] = (slice(None),)
    coarse: "ReducedImages | None" = None

    @property
    def size(self) -> int:
        """The number of values that the images stand for."""
        counts = self.locations.weights
        return len(self.values) * (self.values.shape[1] if counts is None else int(counts.sum()))

    @classmethod
    def of(cls, subject: SubjectImages, dtype: torch.dtype) -> Self:
        """The reduced form of a subject, in one tile. It shares the values if they have the dtype."""
        assert subject.values is not None
        values = subject.values.to(dtype)
        energy = sum(block.square().sum(0).double() for block in values.split(32))
        locations = Locations.of(subject.coordinates.double())
        return cls(values, locations, torch.as_tensor(energy), subject.without_values())


class IndependentNormals(Record):
    """Independent normal distributions. The two tensors broadcast."""

    mean: Tensor
    log_precision: Tensor

    @property
    def variance(self) -> Tensor:
        """The variances, in the shape of `log_precision`."""
        return (-self.log_precision).exp()

    def divergence(self, other: Self) -> Tensor:
        """KL(self ‖ other), summed."""
        log_ratio = other.log_precision - self.log_precision
        distance = (self.mean - other.mean).square() * other.log_precision.exp()
        return (distance + (log_ratio.expm1() - log_ratio)).sum() / 2

    def with_row(self, index: int, row: Self) -> Self:
        """A copy in which `row` (1, column) takes the place of one row."""
        mean, log_precision = self.mean.clone(), self.log_precision.clone()
        mean[index], log_precision[index] = row.mean[0], row.log_precision[0]
        return type(self)(mean, log_precision)


class Slope(Record):
    """Derivatives of a subject's `fit` by its sources. All but the gradients take the means as one vector.

    Attributes:
        by_mean: The gradient. (source, parameter)
        by_log_precision: Likewise.
        curvature: Minus the Hessian by the means.
        stiffness: A positive scale for the diagonal of that.
    """

    by_mean: Tensor
    by_log_precision: Tensor
    curvature: Tensor
    stiffness: Tensor


class SubjectVariances(Record):
    """How one subject's noise and weights vary.

    Attributes:
        noise: σ².
        weight: The weights' prior variance 1/τ.
        weights: The model's part of that name, with this subject's parameters alone.
        precision: The factors of the noise's relative precisions, if each location has its own.
    """

    noise: float
    weight: float
    weights: Weights = field(default_factory=Weights)
    precision: PrecisionFactors | None = None

    @classmethod
    def of(cls, model: TFA) -> list[Self]:
        """Those that a model holds for each subject."""
        pairs = zip(model.noise_variance.tolist(), model.weight_variance.tolist(), strict=True)
        return [cls(*pair, of_subject(model.weights, j)) for j, pair in enumerate(pairs)]

    @property
    def location_weights(self) -> Tensor | None:
        """⟨ρ⟩ (location,)"""
        return None if self.precision is None else self.precision.log_mean.exp()


class SubjectSources(Record):
    """One subject's local state.

    Attributes:
        sources: q(μ) q(λ). (source, parameter)
        weights: q(w). (image, source)
        fit: The terms of the subject's ELBO that do not involve the sources' prior.
        slope: The derivatives of `fit`, if they have been worked out.
        damping: That of the next Newton step.
        far: Whether the last step gained so much that the optimum seems far away.
        held: Whether the sources and variances come from an earlier fit, and are to stay as they are.
    """

    sources: IndependentNormals
    weights: IndependentNormals
    variances: SubjectVariances
    fit: float
    slope: Slope | None = None
    damping: float = FIRST_DAMPING
    held: bool = False
    far: bool = True


class Shared(NamedTuple):
    """What a subject needs of the group: the model, and the prior of its sources."""

    model: TFA
    sources: IndependentNormals


def by_parameter(model: TFA, centre: Tensor, log_width: Tensor) -> Tensor:
    """A value for each parameter of a source, from the centre's (one, or one per axis) and the widths'."""
    axes = n_axes(model)
    return torch.cat([centre.expand(axes), log_width.expand(model.shape.widths(axes)).flatten()])


def n_axes(model: TFA) -> int:
    """The number of coordinates of a centre."""
    assert model.prior.centre_mean is not None
    return len(model.prior.centre_mean)


def source_prior(model: TFA) -> IndependentNormals:
    """The model's prior of a source's parameters."""
    prior, tensor = model.prior, model.noise_variance.new_tensor
    mean = by_parameter(model, tensor(prior.centre_mean), tensor(prior.log_width_mean))
    sd = by_parameter(model, tensor(prior.centre_sd), tensor(prior.log_width_sd))
    return IndependentNormals(mean, -2 * sd.log())


def packed(q: SourceFactors) -> IndependentNormals:
    """A guide's sources as (source, parameter)."""
    return IndependentNormals(
        torch.column_stack([q.centre_mean, q.log_width_mean]),
        torch.column_stack([q.centre_log_precision, q.log_width_log_precision]),
    )


def unpacked(model: TFA, sources: IndependentNormals) -> dict[str, Tensor]:
    """The parameters of the `SourceFactors` that stand for packed sources."""
    return {
        f"{site}_{name}": part.contiguous()
        for name, value in sources.contents().items()
        for site, part in zip(("centre", "log_width"), model.shape.split(value, n_axes(model)), strict=True)
    }


def guide_with(model: TFA, template: IndependentNormals) -> TFAGuide:
    """A guide with a template, and no subjects."""
    return TFAGuide(template=SourceFactors().replace(**unpacked(model, template)))


def image_factors(model: TFA, local: SubjectSources) -> ImageFactors:
    """The guide's factors that a local state stands for."""
    return ImageFactors(noise=local.variances.precision).replace(
        **unpacked(model, local.sources),
        weight_mean=local.weights.mean.contiguous(),
        weight_log_precision=local.weights.log_precision.contiguous(),
    )
