"""Factors as the engine holds them, with each source's centre and log widths in one row."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from voxelzoo.guides.tfa import ImageFactors, SourceFactors
from voxelzoo.models import TFA
from voxelzoo.models.records import Record
from voxelzoo.models.tfa.locations import Locations

FIRST_DAMPING = 0.05


class ReducedImages(NamedTuple):
    """A subject's images Y (image, location), their locations in float64, and ‖Y‖².

    Each of the `tiles` is a stretch of locations that lie close together.
    """

    values: Tensor
    locations: Locations
    energy: float
    tiles: Sequence[slice] = (slice(None),)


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
    """The point estimates of one subject: σ² of its noise, and the prior variance 1/τ of its weights."""

    noise: float
    weight: float

    @classmethod
    def of(cls, model: TFA) -> list[Self]:
        """Those that a model holds for each subject."""
        return [*map(cls, model.noise_variance.tolist(), model.weight_variance.tolist())]


class SubjectSources(Record):
    """One subject's local state.

    Attributes:
        sources: q(μ) q(λ). (source, parameter)
        weights: q(w). (image, source)
        fit: The terms of the subject's ELBO that do not involve the sources' prior.
        slope: The derivatives of `fit`, if they have been worked out.
        damping: That of the next Newton step.
        held: Whether the sources and variances come from an earlier fit, and are to stay as they are.
    """

    sources: IndependentNormals
    weights: IndependentNormals
    variances: SubjectVariances
    fit: float
    slope: Slope | None = None
    damping: float = FIRST_DAMPING
    held: bool = False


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


def image_factors(model: TFA, local: SubjectSources) -> ImageFactors:
    """The guide's factors that a local state stands for."""
    return ImageFactors().replace(
        **unpacked(model, local.sources),
        weight_mean=local.weights.mean.contiguous(),
        weight_log_precision=local.weights.log_precision.contiguous(),
    )
