"""What the engine does to one subject. Each step gives a local state and its statistics."""

import torch
from torch import Tensor

from voxelzoo.guides.tfa import ImageFactors
from voxelzoo.inference.tfa import bound, precisions
from voxelzoo.inference.tfa.newton import improve_sources
from voxelzoo.inference.tfa.sketch import Cells, Sketch, sketched
from voxelzoo.inference.tfa.state import (
    FIRST_DAMPING,
    IndependentNormals,
    ReducedImages,
    Shared,
    SubjectSources,
    SubjectVariances,
    packed,
)
from voxelzoo.inference.tfa.template import SourceStatistics

Result = tuple[SubjectSources, SourceStatistics]


def measure(shared: Shared, subject: ReducedImages, given: tuple[ImageFactors, SubjectVariances]) -> Result:
    """Score a guide's factors and a subject's variances as they are."""
    q, variances = given
    sources, weights = packed(q), IndependentNormals(q.weight_mean, q.weight_log_precision)
    variances = variances.replace(precision=q.noise)
    moments = bound.products(shared.model, subject, sources, variances.location_weights)
    error = float(bound.squared_error(weights, moments))
    local = bound.scored(shared.model, subject, sources, weights, error, variances, refit=False)
    return _result(shared, subject, local)


def begin(
    sources: IndependentNormals,
    shared: Shared,
    subject: ReducedImages,
    variances: SubjectVariances,
    held: bool = False,
) -> Result:
    """Take up some sources. The variances are a first guess, unless the subject is `held`."""
    if variances.precision is None:
        variances = variances.replace(precision=precisions.even(shared.model, subject))
    moments = bound.products(shared.model, subject, sources, variances.location_weights)
    weights = bound.best_weights(shared.model, subject, moments, variances)
    error = float(bound.squared_error(weights, moments))
    local = bound.scored(shared.model, subject, sources, weights, error, variances, refit=not held)
    return _result(shared, subject, local.replace(held=held))


def extend(
    template: IndependentNormals | None,
    shared: Shared,
    subject: ReducedImages,
    earlier: tuple[ImageFactors | None, SubjectVariances],
) -> Result:
    """Weights for new images of a fitted subject. A new subject begins at the template."""
    factors, variances = earlier
    sources = template if factors is None else packed(factors)
    assert sources is not None
    if factors is not None and factors.noise is not None:
        variances = variances.replace(precision=factors.noise.at(subject.design.fitted_at))
    return begin(sources, shared, subject, variances, held=factors is not None)


def refine(shared: Shared, subject: ReducedImages, coarse: SubjectSources) -> Result:
    """Take up what was fitted to the coarse copy of a subject."""
    local, statistics = begin(coarse.sources, shared, subject, coarse.variances)
    return local.replace(damping=coarse.damping, far=False), statistics


def improve(shared: Shared, subject: ReducedImages, local: SubjectSources) -> Result:
    """Update the sources, the weights and the variances."""
    if local.held:
        return _result(shared, subject, local)
    if local.variances.precision is not None:
        variances = precisions.updated(shared.model, subject, local, _errors(shared, subject, local))
        local = local.replace(variances=variances, slope=None)
    return _result(shared, subject, improve_sources(shared, subject, local))


def move(
    index: int, source: IndependentNormals, shared: Shared, subject: ReducedImages, local: SubjectSources
) -> Result:
    """Put `source` in the place of one of the sources, and take a step from there."""
    moved = local.replace(
        sources=local.sources.with_row(index, source), slope=None, damping=FIRST_DAMPING, far=True
    )
    return _result(shared, subject, improve_sources(shared, subject, moved))


def leftover(
    cells: Cells, shared: Shared, subject: ReducedImages, local: SubjectSources
) -> tuple[Sketch, Tensor]:
    """A sketch of what the sources do not explain, and how useful each of them is."""
    moments = bound.products(shared.model, subject, local.sources, local.variances.location_weights)
    residual = sketched(cells, subject, (local.weights.mean, moments.images))
    return residual, bound.usefulness(local, moments)


def _errors(shared: Shared, subject: ReducedImages, local: SubjectSources) -> Tensor:
    """Each location's ⟨Σ_images (y − wF)²⟩, which is the slope of the weighted error by its weight."""
    precision = torch.ones_like(subject.energy, requires_grad=True)
    with torch.enable_grad():
        moments = bound.products(shared.model, subject, local.sources, precision)
        return torch.autograd.grad(bound.squared_error(local.weights, moments), precision)[0].clamp(min=0)


def _result(shared: Shared, subject: ReducedImages, local: SubjectSources) -> Result:
    q = local.sources
    return local, SourceStatistics(bound.elbo(shared, local), subject.size, q.mean, q.mean**2 + q.variance)
