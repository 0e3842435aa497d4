"""What the engine does to one subject. Each step gives a local state and its statistics."""

from torch import Tensor

from voxelzoo.guides.tfa import ImageFactors
from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.bound import Products
from voxelzoo.inference.tfa.newton import improve_sources
from voxelzoo.inference.tfa.sketch import Cells, Sketch, sketched
from voxelzoo.inference.tfa.state import IndependentNormals, ReducedImages, Shared, SubjectSources, packed
from voxelzoo.inference.tfa.template import SourceStatistics

Result = tuple[SubjectSources, SourceStatistics]


def measure(shared: Shared, subject: ReducedImages, local: SubjectSources) -> Result:
    """Score a local state as it is."""
    return _scored(shared, subject, local, bound.products(shared, subject, local.sources))


def begin(
    sources: IndependentNormals, shared: Shared, subject: ReducedImages, noise_variance: float
) -> Result:
    """Take up some sources, with a first guess at the noise."""
    moments = bound.products(shared, subject, sources)
    local = SubjectSources(sources, bound.best_weights(shared, moments, noise_variance), noise_variance)
    return _with_best_noise(shared, subject, local, moments)


def extend(
    template: IndependentNormals | None,
    shared: Shared,
    subject: ReducedImages,
    earlier: tuple[ImageFactors | None, float],
) -> Result:
    """Weights for new images of a fitted subject. A new subject begins at the template."""
    factors, noise_variance = earlier
    if factors is None:
        assert template is not None
        return begin(template, shared, subject, noise_variance)
    sources = packed(factors)
    moments = bound.products(shared, subject, sources)
    weights = bound.best_weights(shared, moments, noise_variance)
    return _scored(shared, subject, SubjectSources(sources, weights, noise_variance, held=True), moments)


def improve(shared: Shared, subject: ReducedImages, local: SubjectSources) -> Result:
    """Update the sources, the noise and the weights."""
    if local.held:
        return measure(shared, subject, local)
    return _with_best_noise(shared, subject, *improve_sources(shared, subject, local))


def move(
    index: int, source: IndependentNormals, shared: Shared, subject: ReducedImages, local: SubjectSources
) -> Result:
    """Put `source` in the place of one of the sources, and take a step from there."""
    return improve(shared, subject, local.replace(sources=local.sources.with_row(index, source)))


def leftover(
    cells: Cells, shared: Shared, subject: ReducedImages, local: SubjectSources
) -> tuple[Sketch, Tensor]:
    """A sketch of what the sources do not explain, and how useful each of them is."""
    moments = bound.products(shared, subject, local.sources)
    return sketched(cells, subject, (local.weights.mean, moments.images)), bound.usefulness(
        shared, local, moments
    )


def _with_best_noise(
    shared: Shared, subject: ReducedImages, local: SubjectSources, moments: Products
) -> Result:
    if shared.model.noise_sd is None:
        variance = bound.best_noise_variance(
            subject, float(bound.squared_error(subject, local.weights, moments))
        )
        local = SubjectSources(local.sources, bound.best_weights(shared, moments, variance), variance)
    return _scored(shared, subject, local, moments)


def _scored(shared: Shared, subject: ReducedImages, local: SubjectSources, moments: Products) -> Result:
    elbo, sources = float(bound.elbo(shared, subject, local, moments)), local.sources
    return local, SourceStatistics(
        elbo, subject.values.numel(), sources.mean, sources.mean**2 + sources.variance
    )
